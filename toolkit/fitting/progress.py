"""What a fit shows while it runs: an overview of its data, and then a progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from voxelzoo.data import Data
from voxelzoo.files.names import number_of
from voxelzoo.files.stages import stage
from voxelzoo.files.tables import listed
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.inference.loop import Observer, Search
from voxelzoo.results.layout import Layout


def overview(data: Data, layout: Layout) -> list[dict[str, Any]]:
    """For each subject, what it has, and how many of its file's locations are kept and dropped."""
    return [
        {
            "subject": subject,
            **data.facts(data.subjects.index(subject)),
            "locations kept": len(kept),
            "dropped": space.grid.size - len(kept),
        }
        for subject, space, kept in zip(layout.subjects, layout.spaces, layout.kept, strict=True)
    ]


def show_overview(data: Data, layout: Layout) -> None:
    """Print what was found."""
    grid = layout.spaces[0].grid.describe().partition(" with")[0]
    lines = [f"Found {number_of(len(layout.subjects), 'subject')} on {grid}"]
    lines.append(pd.DataFrame(overview(data, layout)).to_string(index=False, max_rows=30))
    if conditions := layout.conditions:
        lines.append(f"{len(conditions)} conditions: {listed(conditions, most=40)}")
    print("\n".join(lines), flush=True)


@contextmanager
def fitting_stage(settings: Settings) -> Iterator[Observer]:
    """The stage of fitting, and an observer that keeps its progress up to date."""
    with stage("fitting", settings.max_iter) as own:

        def observe(engine: Engine, search: Search) -> None:
            elbos = search.attempts[search.current].elbos
            start = (
                "second stage" if search.promoted else f"start {search.current + 1} of {settings.restarts}"
            )
            own.detail = f"{start}, ELBO {elbos[-1]:,.1f}"
            own.advance(len(elbos) - 1 - own.done)

        yield observe
