"""Systems' profiles are resampled over subjects, and each subject's HRF over runs or blocks of volumes."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from typing import Any, ClassVar

import numpy as np
import torch
import xarray as xr
from pyro.distributions.constraints import Constraint

from voxelzoo.data import Maps, Run, Runs
from voxelzoo.resampling.jackknife import LINEAR, PROBABILITY, Scale, groups
from voxelzoo.resampling.scheme import Round, Scheme, over_partitions
from voxelzoo.results import Fit

_ENOUGH_RUNS = 5
"""With fewer runs than this, runs are cut into blocks."""


class SystemsScheme(Scheme):
    """The systems' profiles and weights, and the HRFs."""

    label = "system"
    signature = "profile"
    options: ClassVar[dict[str, Any]] = {"moves": False}

    def rounds(self, fit: Fit, data: Runs | Maps, refits: int) -> Iterator[Round]:
        shared, own = ["profile", "weight"], ["hrf"] * ("hrf" in fit.posterior)
        if len(data.subjects) > 1:
            yield self.over_subjects(data, shared, refits)
        else:
            own += shared
        if own and isinstance(data, Maps):
            yield from over_partitions(data, own, refits)
        elif own and isinstance(data, Runs):
            fewest = min(map(len, data.runs))
            over, count = (
                ("runs", min(fewest, refits)) if fewest >= _ENOUGH_RUNS else ("blocks of volumes", refits)
            )
            yield Round(over, own, [partial(_without_block, block, count) for block in range(count)])

    def select(self, data: Runs | Maps, subjects: Sequence[str]) -> Runs | Maps:
        from voxelzoo.systems.regions import of_subjects  # the other families need none of that package

        return of_subjects(data, subjects)

    def scale(self, fit: Fit, name: str, supports: Mapping[str, Constraint]) -> Scale:
        is_signed = name == "hrf" or (name == "profile" and fit.model.responses.signed)
        return LINEAR if is_signed else PROBABILITY

    def unseen(self, fit: Fit, name: str) -> xr.DataArray | float:
        """An HRF's size trades off against the amplitudes, so it is only as certain as its prior makes it."""
        if name != "hrf":
            return 0.0
        hrf = fit.posterior["hrf"].to_numpy()
        covariance = fit.model.signal.prior(torch.tensor(hrf[0])).covariance_matrix.numpy()
        relative = np.sqrt(((hrf @ covariance) * hrf).sum(1)) / np.square(hrf).sum(1)
        return abs(fit.posterior["hrf"]) * relative[:, None]


def _without_block(block: int, n_blocks: int, data: Runs) -> Runs:
    rest = copy.copy(data)
    rest.runs = [list(_remaining(own, block, n_blocks)) for own in data.runs]
    return rest


def _remaining(runs: Sequence[Run], block: int, n_blocks: int) -> Iterator[Run]:
    """A subject's runs without one block. What comes before it and after it are runs of their own."""
    n_parts = math.ceil(n_blocks / len(runs))
    gone = np.zeros(len(runs) * n_parts, bool)
    gone[groups(len(gone), n_blocks)[block]] = True
    for run, parts in zip(runs, gone.reshape(-1, n_parts), strict=True):
        edges = np.linspace(0, run.n_volumes, n_parts + 1).round().astype(int)
        for is_gone, stretch in groupby(range(n_parts), parts.__getitem__):
            if not is_gone:
                indices = list(stretch)
                yield _cut(run, int(edges[indices[0]]), int(edges[indices[-1] + 1]))


def _cut(run: Run, first: int, end: int) -> Run:
    """Earlier events stay, with negative onsets, since their responses reach into the stretch."""
    if end - first == run.n_volumes:
        return run
    events = run.events[run.events["onset"] < end * run.tr]
    return dataclasses.replace(
        run,
        read=partial(_volumes, run.read, slice(first, end)),
        n_volumes=end - first,
        events=events.assign(onset=events["onset"] - first * run.tr),
        confounds=run.confounds[first:end],
        displacement=None if run.displacement is None else run.displacement[first:end],
    )


def _volumes(read: Callable[[], np.ndarray], rows: slice) -> np.ndarray:
    return read()[rows]
