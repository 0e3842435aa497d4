"""Fitting a part of the data, from where the fit to all of it ended."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr

from voxelzoo.data import Data
from voxelzoo.fitting.engines import CLOSED_FORM, build
from voxelzoo.fitting.run import fit as fit_afresh
from voxelzoo.fitting.transform import prepared_again
from voxelzoo.guides import Guide
from voxelzoo.inference import loop
from voxelzoo.inference.closed_form import State
from voxelzoo.inference.engine import Engine
from voxelzoo.inference.held import Held
from voxelzoo.models.axes import for_new_subjects
from voxelzoo.models.checks import ConvergenceWarning, InputWarning
from voxelzoo.resampling.scheme import Scheme
from voxelzoo.results import Fit
from voxelzoo.results.declared import with_declared

_CLOSER = 0.1
"""Multiplies `tol`. A refit that stops early stays near its start, and makes the intervals too narrow."""


class Refit(NamedTuple):
    """Some of a refit's variables, under the labels of the fit."""

    values: xr.Dataset
    converged: bool


class WarmStart(Held):
    """A closed-form engine, built on a fitted model, that starts each of its stages from that fit."""

    def __init__(self, engine: Any, guide: Guide, scheme: Scheme) -> None:
        super().__init__(engine)
        self.guide, self.scheme = guide, scheme

    def start(self, restart: int) -> State:
        return self.scheme.start(self.engine, self.guide)

    def first_stage(self) -> Engine | None:
        first = self.engine.first_stage()
        return first and WarmStart(first, self.guide, self.scheme)

    def promote(self, state: Any) -> State:
        return self.engine.promote(state)

    def step(self, state: State) -> State:
        return self.engine.step(state)


def refit(scheme: Scheme, fit: Fit, data: Data, names: list[str], sample: Callable[[Data], Data]) -> Refit:
    """The variables in `names`, fitted to `sample(data)`. Only closed form has a warm start."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # the fit has given these already
        warnings.simplefilter("ignore", ConvergenceWarning)
        posterior, converged = (_cold if fit.reason else _warm)(scheme, fit, sample(data))
    wanted = {*names, scheme.signature} & set(posterior)
    values = scheme.matched(posterior[list(wanted)].reset_coords(drop=True), fit.posterior)[names]
    if "subject" in values.dims:
        values = values.reindex(subject=fit.layout.subjects)
    return Refit(values.load(), converged)


def _warm(scheme: Scheme, fit: Fit, data: Data) -> tuple[xr.Dataset, bool]:
    model, study, layout, _ = prepared_again(fit, data)
    options = (fit.options if fit.method == CLOSED_FORM else {}) | scheme.options
    engine = WarmStart(build(model, study, CLOSED_FORM, True, options, "cpu"), fit.guide, scheme)
    usual = engine.defaults
    outcome = loop.run(engine, usual.replace(tol=_CLOSER * usual.tol, seed=fit.settings.seed))
    posterior = fit.family.posterior(outcome.model, outcome.guide, layout, fit)
    return with_declared(posterior, outcome.model, outcome.guide, layout), outcome.attempts[0].converged


def _cold(scheme: Scheme, fit: Fit, data: Data) -> tuple[xr.Dataset, bool]:
    options = {name: own for name, own in fit.options.items() if name not in ("guide", "optim", "loss")}
    model = for_new_subjects(fit.model, len(data.subjects))
    again = fit_afresh(model, data, fit.method, **fit.settings.contents(), **options)
    return again.posterior, again.converged
