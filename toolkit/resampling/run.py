"""`resample`: from a fit and its data to intervals."""

import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from operator import call
from typing import Any

import xarray as xr
from pyro.distributions.constraints import Constraint

from voxelzoo.data import Data, gathered
from voxelzoo.files.stages import stage, timed
from voxelzoo.fitting.family import family_of
from voxelzoo.inference.cluster import Cluster
from voxelzoo.inference.subjects import Workers
from voxelzoo.models import TFA, FunctionalSystems, Parcellation
from voxelzoo.models.checks import (
    ConvergenceWarning,
    InputError,
    NumericalError,
    require_count,
    require_instance,
)
from voxelzoo.models.study import Study
from voxelzoo.resampling import jackknife
from voxelzoo.resampling.parcellation import ParcellationScheme
from voxelzoo.resampling.refit import Refit, refit
from voxelzoo.resampling.scheme import Round, Scheme
from voxelzoo.resampling.supports import supports_of
from voxelzoo.resampling.systems import SystemsScheme
from voxelzoo.resampling.tfa import TFAScheme
from voxelzoo.results import Fit
from voxelzoo.results.intervals import as_plain

_SCHEMES = {Parcellation: ParcellationScheme(), FunctionalSystems: SystemsScheme(), TFA: TFAScheme()}


def resample(
    fit: Fit, data: Data | Sequence[Data], *, refits: int = 10, progress: bool = False, client: Any = None
) -> xr.Dataset:
    """90% intervals that hold when noise is smooth or autocorrelated, from refits to parts of the data.

    What subjects share is resampled over subjects. What a subject has for itself is resampled over runs,
    or blocks of images. The fit keeps the result as `fit.intervals`, and its figures and tables show it.

    Args:
        fit: Any fit.
        data: The data that it was fitted to.
        refits: The most refits for each of those two kinds of resampling.
        progress: Whether to show a progress bar.
        client: A Dask `distributed.Client`, whose workers then do the work.

    Returns:
        NAME_low, NAME_high and NAME_sd, laid out as NAME is in `fit.posterior`. The attributes `over` and
        `refits` of each say what was left out, and how many refits there were.
    """
    require_instance("fit", fit, Fit)
    require_count("refits", refits, minimum=2)
    family_of(fit.model, data := gathered(data))
    scheme = next((_SCHEMES[kind] for kind in type(fit.model).__mro__ if kind in _SCHEMES), Scheme())
    workers = Workers() if client is None else Cluster(client)
    with workers.in_charge():
        data, study = _as_fitted(scheme, fit, data)
        supports = supports_of(fit, study)
    rounds = [own for own in scheme.rounds(fit, data, refits) if own.names]
    if not rounds:
        raise InputError("There is nothing to leave out. Resampling needs two subjects, or two partitions.")

    jobs = [(own.names, sample) for own in rounds for sample in own.samples]
    done = []
    with timed(progress), stage("resampling", len(jobs)) as progressing:
        for result in _refits(scheme, fit, data, jobs, workers):
            done.append(result)
            progressing.advance()
    remaining, intervals, astray = iter(done), xr.Dataset(), list[str]()
    for own in rounds:
        values = xr.concat([next(remaining).values for _ in own.samples], "refit")
        intervals = intervals.assign(dict(_intervals(scheme, fit, own, values, supports)))
        astray += [name for name in own.names if jackknife.lie_astray(fit.posterior[name], values[name])]

    fit.resampled = as_plain(intervals)
    for trouble in _troubles(intervals, done, astray):
        _warn(fit, trouble)
    return intervals


def resample_or_warn(fit: Fit, data: Data, **options: Any) -> None:
    """`resample` for a command, which should not lose a finished fit for want of intervals."""
    try:
        resample(fit, data, **options)
    except (InputError, NumericalError) as error:
        _warn(fit, f"The fit has no resampled intervals. {error}")


def _warn(fit: Fit, trouble: str) -> None:
    warnings.warn(trouble, ConvergenceWarning, stacklevel=3)
    fit.warnings = list(dict.fromkeys([*fit.warnings, trouble]))


def _as_fitted(scheme: Scheme, fit: Fit, data: Data) -> tuple[Data, Study]:
    """The data without the subjects that the fit left out, and its study, if it is the fit's."""
    if absent := [label for label in fit.layout.subjects if label not in data.subjects]:
        raise InputError(f"Give the data that was fitted. This lacks subject {', '.join(absent)}.")
    if data.subjects != fit.layout.subjects:
        data = scheme.select(data, fit.layout.subjects)
    prepared = fit.family.prepare(fit.model, data, fit)
    if difference := fit.layout.difference(prepared.layout):
        raise InputError(f"Give the data that was fitted. This differs from it in {difference}.")
    return data, prepared.study


def _refits(scheme: Scheme, fit: Fit, data: Data, jobs: list, workers: Workers) -> Iterator[Refit]:
    """Workers share the subjects of each refit, as in a fit. With too few for that, they share the refits."""
    if isinstance(workers, Cluster) and (fit.reason or len(data.subjects) <= workers.count()):
        light = dataclasses.replace(fit, data=fit.data.without_values())
        sent = workers.submit(partial(partial, refit, scheme, light, data))  # once for all workers
        for task in [workers.submit(call, sent, *job) for job in jobs]:
            yield from workers.results([task])
        return
    for job in jobs:
        with workers.in_charge():
            result = refit(scheme, fit, data, *job)
        yield result


def _intervals(
    scheme: Scheme, fit: Fit, own: Round, values: xr.Dataset, supports: Mapping[str, Constraint]
) -> Iterator[tuple[str, xr.DataArray]]:
    """A variable that is the same in every refit was not learned, and gets no interval."""
    for name in own.names:
        if (values[name] != values[name].isel(refit=0)).any():
            posterior = fit.posterior.reset_coords(drop=True)
            spreads = scheme.unseen(fit, name), posterior.get(f"{name}_sd", 0.0)
            scale = scheme.scale(fit, name, supports)
            ends = jackknife.intervals(posterior[name], values[name], scale, *spreads)
            for end, result in ends.items():
                yield f"{name}_{end}", result.assign_attrs(over=own.over, refits=len(own.samples))


def _troubles(intervals: xr.Dataset, done: list[Refit], astray: list[str]) -> Iterator[str]:
    if astray:
        yield (
            f"The refits agree with each other but not with the fit on {', '.join(astray)}. Distrust those "
            "intervals. The fit may have stopped early (lower tol), or have been made from other values."
        )
    if stopped := sum(not own.converged for own in done):
        yield f"{stopped} of {len(done)} refits did not converge, so the intervals may be too narrow."
    gaps = [
        str(name)[:-3] for name, own in intervals.items() if str(name).endswith("_sd") and own.isnull().any()
    ]
    if gaps:
        yield f"Some intervals of {', '.join(gaps)} are missing, since a refit lost that label or subject."
