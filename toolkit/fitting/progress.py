"""What a fit shows while it runs: an overview of its data, and then a progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

from voxelzoo.data import Data
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.inference.loop import Observer, Search
from voxelzoo.results.layout import Layout


def overview(data: Data, layout: Layout) -> list[dict[str, Any]]:
    """For each subject, what it has, and how many of its file's locations are kept and dropped."""
    return [
        {
            "subject": subject,
            **data.facts(j),
            "locations kept": len(kept),
            "dropped": space.grid.size - len(kept),
        }
        for j, (subject, space, kept) in enumerate(
            zip(layout.subjects, layout.spaces, layout.kept, strict=True)
        )
    ]


def show_overview(data: Data, layout: Layout) -> None:
    """Print what was found."""
    lines = [
        f"Found {len(layout.subjects)} subject(s) on {layout.spaces[0].grid.describe().partition(' with')[0]}"
    ]
    lines.append(pd.DataFrame(overview(data, layout)).to_string(index=False, max_rows=30))
    if conditions := layout.conditions:
        lines.append(
            f"{len(conditions)} conditions: {', '.join(conditions[:40])}{', ...' * (len(conditions) > 40)}"
        )
    print("\n".join(lines), flush=True)


@contextmanager
def progress_bar(settings: Settings) -> Iterator[Observer]:
    """An observer that moves a bar on standard error."""
    columns = (
        "{task.description}",
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        "{task.fields[elbo]}",
    )
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task("Starting", total=settings.max_iter, elbo="")

        def observe(engine: Engine, search: Search) -> None:
            elbos = search.attempts[search.current].elbos
            stage = (
                "Second stage" if search.promoted else f"Start {search.current + 1} of {settings.restarts}"
            )
            bar.update(task, description=stage, completed=len(elbos) - 1, elbo=f"ELBO {elbos[-1]:,.1f}")

        yield observe
