"""How often 90% intervals cover planted values, when noise is smooth and autocorrelated."""

from collections.abc import Callable
from functools import partial

from benchmarks.harness import Row, timed
from tests import smooth_noise


def _coverage(plant: Callable, names: list[str], n_studies: int) -> str:
    found = smooth_noise.coverage(plant, names, range(n_studies))
    return "; ".join(f"{name}: guide {own[0]:.0%}, resampled {own[1]:.0%}" for name, own in found.items())


def _row(title: str, plant: Callable, names: list[str], n_studies: int) -> Row:
    work = partial(timed, partial(_coverage, plant, names, n_studies))
    return Row(f"Coverage, {title}", work)


ROWS = [
    _row("one subject's sources", smooth_noise.sources, ["centre", "width"], 20),
    _row(
        "five subjects' sources", partial(smooth_noise.sources, subjects=5), ["centre", "subject_centre"], 8
    ),
    _row("parcels", smooth_noise.parcels, ["profile"], 10),
    _row("systems from maps", smooth_noise.systems_of_maps, ["profile"], 6),
    _row("systems from runs", smooth_noise.systems_of_runs, ["profile", "hrf"], 5),
    _row(
        "recommended systems", partial(smooth_noise.systems_of_runs, recommended=True), ["profile", "hrf"], 3
    ),
]
