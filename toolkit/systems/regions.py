"""Parts of the data: without a region, of some subjects, or half of the runs or partitions."""

import copy
import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from voxelzoo.data import Maps, Run, Runs
from voxelzoo.data.base import for_each, positions
from voxelzoo.data.locations import inside, run_at_columns
from voxelzoo.data.maps import partitions_of
from voxelzoo.files.spaces import Space
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError, require_instance
from voxelzoo.results import Fit


def without_region(runs: Runs, region: Any) -> Runs:
    """The runs without a region's locations, and with its mean time course as one more confound.

    The paper does this with early visual cortex, whose response to every image would dominate the rest.

    Args:
        runs: They must include the region.
        region: A mask image, or a boolean array with a value per location: for all subjects, or for each.
    """
    require_instance("runs", runs, Runs)
    regions = for_each(region, len(runs.subjects), "regions", "subjects")
    excluded = list(map(_excluded, runs.subjects, runs.spaces, regions))
    rest = copy.copy(runs)
    rest.provenance = runs.provenance | {"excluded": True}
    rest.spaces = [
        space.replace(index=space.index[~own]) for space, own in zip(runs.spaces, excluded, strict=True)
    ]
    rest.runs = list(map(_runs_without, runs.runs, excluded))
    return rest


def of_subjects(data: Runs | Maps, labels: Sequence[str]) -> Runs | Maps:
    """The data of some subjects."""
    if isinstance(data, Maps):
        return data.select(subjects=labels)
    some, people = copy.copy(data), positions(data.subjects, labels, "subject")
    some.subjects, some.spaces = list(labels), [data.spaces[j] for j in people]
    some.runs = [data.runs[j] for j in people]
    return some


def fitted_part(fit: Fit, data: Runs | Maps) -> Runs | Maps:
    """The data that a fit was made from, without the subjects that it left out."""
    if set(fit.layout.subjects) <= set(data.subjects):
        some = of_subjects(data, fit.layout.subjects)
        if all(map(Space.matches, some.spaces, fit.layout.spaces)):
            return some
    raise InputError("The data must have the fit's subjects and locations.")


def halves(data: Runs | Maps) -> tuple[Runs | Maps, Runs | Maps]:
    """Alternate partitions, or alternate runs of each session."""
    if isinstance(data, Maps):
        partitions = partitions_of(data)
        if len(partitions) < 2:
            raise InputError("Holding maps out needs at least 2 partitions (--partition).")
        even, odd = (data.select(partitions=partitions[parity::2]) for parity in (0, 1))
        for j in np.flatnonzero(~(even.present.any(1) & odd.present.any(1))):
            raise InputError(
                f"Holding maps out needs some of partitions {', '.join(partitions[::2])} and some of "
                f"{', '.join(partitions[1::2])}, which subject {data.subjects[j]} lacks."
            )
        return even, odd
    first, second = copy.copy(data), copy.copy(data)
    first.runs, second.runs = ([_alternate(own, parity) for own in data.runs] for parity in (0, 1))
    for label in (label for label, own in zip(data.subjects, second.runs, strict=True) if not own):
        raise InputError(f"Holding runs out needs 2 runs in a session, which subject {label} lacks.")
    return first, second


def _alternate(runs: Sequence[Run], parity: int) -> list[Run]:
    sessions = [run.session for run in runs]
    return [run for index, run in enumerate(runs) if sessions[:index].count(run.session) % 2 == parity]


def _excluded(label: str, space: Space, region: Any) -> np.ndarray:
    excluded = inside(region, f"Subject {label}: the region", space, f"subject {label}")
    if excluded.all() or not excluded.any():
        raise InputError(
            f"Subject {label}: the region holds {excluded.sum()} of the {len(excluded)} locations. "
            "The mask must cover some of the region, and something else."
        )
    return excluded


def _runs_without(runs: Sequence[Run], excluded: np.ndarray) -> list[Run]:
    kept, means = np.flatnonzero(~excluded), workers().map(partial(_mean_course, excluded), runs)
    return [
        dataclasses.replace(run_at_columns(kept, run), confounds=np.column_stack([run.confounds, mean]))
        for run, mean in zip(runs, means, strict=True)
    ]


def _mean_course(region: np.ndarray, run: Run) -> np.ndarray:
    values = run.values[:, region]
    finite = np.isfinite(values).all(0)
    return values[:, finite].sum(1, dtype=np.float64) / max(finite.sum(), 1)
