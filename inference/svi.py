"""Pyro's SVI as an engine. It needs a model and a study, and nothing else.

A family's closed-form engine can lend it a start. If that engine applies to the model and guide, it also
scores each iterate, so that the trace has no Monte Carlo noise. Otherwise the ELBO is Pyro's estimate.
"""

import copy
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from statistics import fmean
from typing import Any, NamedTuple

import torch
from pyro.infer import ELBO, SVI, TraceEnum_ELBO
from pyro.optim import PyroOptim

from voxelzoo.guides import Guide
from voxelzoo.inference import loop
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.completing import completed, explaining, summarised
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.inference.estimator import Objective, Structure, all_finite, enumerated
from voxelzoo.inference.optimisers import Optimiser
from voxelzoo.inference.randomness import draw_seed
from voxelzoo.models.checks import (
    InputError,
    NumericalError,
    require_count,
    require_instance,
    require_positive,
)
from voxelzoo.models.program import Model
from voxelzoo.models.sites import factors, sites_of
from voxelzoo.models.store import Store
from voxelzoo.models.study import Study

WINDOW, NOISY_WINDOW = 20, 50
"""Passes over which an exact or an estimated ELBO is averaged, to judge whether it still rises."""

HALVINGS = 6
"""How often the learning rate is halved before a flat ELBO counts as convergence."""

_FINAL_DRAWS = 200


class Lender(NamedTuple):
    """A closed-form engine. If it does not apply to the model, it was built on a simpler stand-in."""

    engine: ClosedForm
    applies: bool


@dataclass
class SVIState:
    """A model and guide that are being trained in place.

    Attributes:
        structure: What a trace showed, unless the closed-form engine scores the iterates.
        elbo: The ELBO of the current iterate, and once the state is `settled`, that of the result.
        best: The best iterate, if they are scored exactly.
    """

    model: Model
    guide: Guide
    objective: Objective
    svi: SVI
    optimiser: Optimiser
    structure: Structure | None
    elbo: float = 0.0
    error: float = 0.0
    best: State | None = None
    elbos: list[float] = field(default_factory=list)
    halvings: int = 0
    settled: bool = False

    def gain(self) -> float | None:
        """The rise per pass from the window before last to the last, each time that a window ends."""
        window = NOISY_WINDOW if self.best is None else WINDOW
        if len(self.elbos) % window or len(self.elbos) < 2 * window:
            return None
        return (fmean(self.elbos[-window:]) - fmean(self.elbos[-2 * window : -window])) / window


class StochasticVI(Engine[SVIState]):
    """Gradient steps on Pyro's ELBO estimate. The learning rate halves whenever the ELBO stops rising.

    Args:
        model: The model.
        study: The data.
        lender: The family's closed-form engine, if there is one.
        guide: A guide, or a function that takes the model and gives one, such as `AutoNormal`. Sites that it
            lacks keep the family's factors, or get automatic ones.
        optim: One of `pyro.optim`'s optimisers. By default Adam.
        loss: One of `pyro.infer`'s ELBOs, to train with. The result is always scored by the plain ELBO.
        learning_rate: The default optimiser's first rate, which each parameter's `step` multiplies.
        particles: Draws from the guide per step of the default loss.
    """

    defaults = Settings(restarts=1, max_iter=2000, tol=1e-6)

    def __init__(
        self,
        model: Model,
        study: Study,
        lender: Lender | None = None,
        *,
        guide: Callable | None = None,
        optim: PyroOptim | None = None,
        loss: ELBO | None = None,
        learning_rate: float | None = None,
        particles: int | None = None,
    ) -> None:
        if optim is not None and learning_rate is not None:
            raise InputError("Give the learning rate to `optim`, or leave `optim` out.")
        if loss is not None and particles is not None:
            raise InputError("Give the number of particles to `loss`, or leave `loss` out.")
        self.learning_rate = learning_rate
        self.particles = 1 if particles is None else particles
        if learning_rate is not None:
            require_positive("learning_rate", learning_rate)
        require_count("particles", self.particles)
        for name, value, kind in (("optim", optim, PyroOptim), ("loss", loss, ELBO)):
            if value is not None:
                require_instance(name, value, kind)
        self.model, self.lender, self.given, self.optim, self.loss = model, lender, guide, optim, loss
        self.study = study.replace(subjects=list(study.subjects))  # each step scores every subject
        # The first optimiser imports much of torch, which is no part of the first step's time.
        torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()

    def programs(self, model: Model, guide: Guide) -> tuple[Callable, Callable]:
        """The model and guide as Pyro is to run them."""
        return model, guide

    def objective(self, model: Callable, guide: Callable, structure: Structure | None) -> Objective:
        """What to train."""
        if self.loss is None:
            make = enumerated if structure is None else structure.objective
            return make(model, guide, self.particles)
        loss = copy.copy(self.loss)
        if isinstance(loss, TraceEnum_ELBO) and (structure is None or structure.separable):
            return enumerated(model, guide, loss=loss)
        return Objective(model, guide, loss)

    def batches(self) -> Iterable[Study]:
        """The argument of each of Pyro's steps in one pass over the data."""
        return [self.study]

    def exact_state(self, state: SVIState) -> State:
        """An iterate as the closed-form engine scores it."""
        assert self.lender is not None
        return self.lender.engine.adopt(state.model, state.guide)

    def first_rate(self, objective: Objective) -> float:
        """The default learning rate."""
        return 0.05

    def start(self, restart: int) -> SVIState:
        if self.lender is None:
            return self.adopt(self.model, Guide())
        engine = self.lender.engine
        if self.lender.applies:
            return self.adopt(*engine.finish(engine.start(restart)))
        outcome = loop.run(engine, engine.defaults.replace(seed=draw_seed()))
        return self.adopt(engine.lend(self.model, outcome.model), outcome.guide)

    def first_stage(self) -> Engine | None:
        return self.lender.engine.first_stage() if self.lender and self.lender.applies else None

    def promote(self, state: State) -> SVIState:
        assert self.lender is not None
        return self.adopt(*self.lender.engine.finish(self.lender.engine.promote(state)))

    def adopt(self, model: Model, guide: Guide) -> SVIState:
        model, guide = model.clone(), guide.replace(subjects=list(guide.subjects)).clone()
        if self.lender and self.lender.applies and self.given is None and guide.completion is None:
            state = self._state(model, guide, None)
            state.best = self._score(state)
            return replace(state, elbo=state.best.elbo)
        model.stored = model.stored or Store()
        guide = completed(model, guide, self.study, self.given, self.programs(model, guide)[0])
        assert guide.completion is not None
        with explaining(f"Scoring {type(model).__name__} under its guide"):
            with torch.no_grad():
                added = factors(sites_of(model, self.study))
            guide.completion.factors = [n for n in added if not (self.lender and self.lender.engine.knows(n))]
            state = self._state(model, guide, Structure.of(*self.programs(model, guide), self.study))
            return self._estimated(state, 3)

    def step(self, state: SVIState) -> SVIState:
        try:
            loss = fmean(state.svi.step(batch) for batch in self.batches())
        except ValueError as error:  # Pyro's checks of a distribution's arguments
            raise NumericalError(f"SVI diverged; try a lower learning rate ({str(error)[:200]})") from error
        state.optimiser.end_pass(loss)
        state.elbo, state.settled = -loss, False
        if state.best is not None:
            scored = self._score(state)
            state.elbo = scored.elbo
            if scored.elbo > state.best.elbo or not state.model.normalised:  # else higher is not better
                state.best = scored
        state.elbos.append(state.elbo)
        if self._flat(state, self.defaults.tol) and state.halvings < HALVINGS:
            state.halvings += 1
            state.optimiser.halve()
        return state

    def converged(self, state: SVIState, elbos: Sequence[float], tol: float) -> bool:
        return state.halvings == HALVINGS and self._flat(state, tol)

    def settle(self, state: SVIState) -> tuple[SVIState, float]:
        if not state.settled:
            state = (
                replace(state, elbo=state.best.elbo) if state.best else self._estimated(state, _FINAL_DRAWS)
            )
        return replace(state, settled=True), state.error

    def finish(self, state: SVIState) -> tuple[Model, Guide]:
        if state.best is None:
            return state.model.clone(), summarised(state.guide, self.study).clone()
        assert self.lender is not None
        return self.lender.engine.finish(state.best)

    def cautions(self, state: SVIState) -> list[str]:
        if state.structure is None or state.structure.separable or not state.structure.discrete:
            return []
        return [
            "The model's discrete sites cannot be enumerated, since they affect each other or the program "
            "does not broadcast. Their gradients are then very noisy, so the fit may be far from its optimum."
        ]

    def snapshot(self, state: SVIState) -> dict[str, Any]:
        plain = [
            own.name
            for own in fields(state)
            if own.name not in ("objective", "svi", "optimiser", "structure")
        ]
        return {name: getattr(state, name) for name in plain} | {"adam": state.optimiser.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> SVIState:
        state = self.adopt(snapshot["model"], snapshot["guide"])
        state.svi.evaluate_loss(next(iter(self.batches())))  # a leaf is made when its program first runs
        state.optimiser.restore(snapshot["adam"])
        return replace(state, **{n: v for n, v in snapshot.items() if n not in ("model", "guide", "adam")})

    @cached_property
    def _size(self) -> int:
        return sum(int(own.values.isfinite().sum()) for own in self.study.subjects if own.values is not None)

    def _state(self, model: Model, guide: Guide, structure: Structure | None) -> SVIState:
        objective = self.objective(*self.programs(model, guide), structure)
        rate = self.learning_rate or self.first_rate(objective)
        optimiser = Optimiser({"model": model, "guide": guide}, self.optim, rate)
        svi = SVI(objective.model, objective.guide, optimiser.pyro, objective.loss)
        svi.optim = optimiser
        return SVIState(model, guide, objective, svi, optimiser, structure)

    def _flat(self, state: SVIState, tol: float) -> bool:
        gain = state.gain()
        return gain is not None and gain < tol * self._size

    def _estimated(self, state: SVIState, most_draws: int) -> SVIState:
        assert state.structure is not None
        objective = state.structure.objective(*self.programs(state.model, state.guide))
        elbo, error = objective.estimate(self.study, most_draws)
        return replace(state, elbo=elbo, error=error)

    def _score(self, state: SVIState) -> State:
        began = time.perf_counter()
        if not all_finite(state.model, state.guide):
            raise NumericalError("SVI diverged; try a lower learning_rate")
        scored = self.exact_state(state)
        self.untimed_seconds += time.perf_counter() - began
        return scored
