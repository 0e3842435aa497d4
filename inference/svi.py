"""Pyro's SVI as an engine.

The steps are Pyro's own, on the model and guide. The family's closed-form engine supplies the start and
scores each iterate, so that the trace has no Monte Carlo noise and means the same for both methods.
"""

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from statistics import fmean
from typing import Any

import torch
from pyro.infer import SVI
from pyro.optim import PyroOptim
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.inference.estimator import all_finite, enumerated
from voxelzoo.models.checks import NumericalError, require_count, require_positive
from voxelzoo.models.parts import Model, Slot
from voxelzoo.models.study import Study

WINDOW = 20
"""Steps over which the ELBO is averaged, to judge whether it still rises."""

HALVINGS = 6
"""How often the learning rate is halved before a flat ELBO counts as convergence."""


@dataclass
class Descent:
    """A model and guide that are being trained in place, and the best iterate so far."""

    model: Model
    guide: Guide
    svi: SVI
    elbos: list[float]
    best: State
    halvings: int = 0

    @property
    def elbo(self) -> float:
        """The ELBO of the best iterate, which is what the fit would return."""
        return self.best.elbo

    def gain(self) -> float | None:
        """The rise per step from the window before last to the last, each time that a window ends."""
        if len(self.elbos) % WINDOW or len(self.elbos) < 2 * WINDOW:
            return None
        return (fmean(self.elbos[-WINDOW:]) - fmean(self.elbos[-2 * WINDOW : -WINDOW])) / WINDOW


class StochasticVI(Engine[Descent]):
    """Adam on Pyro's ELBO estimate. The learning rate halves whenever the ELBO stops rising.

    Args:
        exact: The family's closed-form engine, on the same model and study.
        learning_rate: Adam's first rate, which each parameter's `step` multiplies.
        particles: Draws from the guide per step.
    """

    defaults = Settings(restarts=1, max_iter=2000, tol=1e-6)

    def __init__(self, exact: ClosedForm, *, learning_rate: float = 0.05, particles: int = 1) -> None:
        require_positive("learning_rate", learning_rate)
        require_count("particles", particles)
        self.exact, self.learning_rate, self.particles = exact, learning_rate, particles
        # The first optimiser imports much of torch, which is no part of the first step's time.
        torch.optim.Adam([torch.zeros(1, requires_grad=True)]).step()

    def objective(self, model: Any, guide: Any) -> tuple[Callable, Callable, Any]:
        """The model, guide and loss for `pyro.infer.SVI`."""
        return enumerated(model, guide, self.particles)

    def batches(self) -> Iterable[Study]:
        """The argument of each of Pyro's steps in one pass over the data."""
        return [self.study]

    @cached_property
    def study(self) -> Study:
        """The study with every subject in memory, since each step scores them all."""
        return self.exact.study.replace(subjects=list(self.exact.study.subjects))

    def start(self, restart: int) -> Descent:
        return self.adopt(*self.exact.finish(self.exact.start(restart)))

    def first_stage(self) -> Engine | None:
        return self.exact.first_stage()

    def promote(self, state: State) -> Descent:
        return self.adopt(*self.exact.finish(self.exact.promote(state)))

    def adopt(self, model: Model, guide: Guide) -> Descent:
        model, guide = model.clone(), guide.replace(subjects=list(guide.subjects)).clone()

        def adam(leaves: list[Tensor]) -> torch.optim.Adam:
            slot = next(slot for slot in _slots(model, guide).values() if slot.leaf is leaves[0])
            return torch.optim.Adam(leaves, lr=self.learning_rate * slot.step(), betas=(0.9, 0.99))

        pyro_model, pyro_guide, loss = self.objective(model, guide)
        svi = SVI(pyro_model, pyro_guide, PyroOptim(adam, {}), loss)
        return Descent(model, guide, svi, [], self._score(model, guide))

    def step(self, state: Descent) -> Descent:
        for batch in self.batches():
            state.svi.step(batch)
        scored = self._score(state.model, state.guide)
        state.elbos.append(scored.elbo)
        if scored.elbo > state.best.elbo or not state.model.normalised:  # without log Z, higher is not better
            state.best = scored
        if self._flat(state, self.defaults.tol) and state.halvings < HALVINGS:
            state.halvings += 1
            for optimiser in state.svi.optim.optim_objs.values():
                optimiser.param_groups[0]["lr"] /= 2
        return state

    def converged(self, state: Descent, elbos: Sequence[float], tol: float) -> bool:
        return state.halvings == HALVINGS and self._flat(state, tol)

    def finish(self, state: Descent) -> tuple[Model, Guide]:
        return self.exact.finish(state.best)

    def snapshot(self, state: Descent) -> dict[str, Any]:
        optimisers = state.svi.optim.optim_objs
        adam = {
            path: optimiser.state[slot.leaf]
            | {"leaf": slot.leaf.detach(), "rate": optimiser.param_groups[0]["lr"]}
            for path, slot in _slots(state.model, state.guide).items()
            if slot.leaf is not None and (optimiser := optimisers.get(slot.leaf))
        }
        plain = {field.name: getattr(state, field.name) for field in fields(state) if field.name != "svi"}
        return plain | {"adam": adam}

    def restore(self, snapshot: dict[str, Any]) -> Descent:
        state = self.adopt(snapshot["model"], snapshot["guide"])
        slots, optim = _slots(state.model, state.guide), state.svi.optim
        for path, saved in snapshot["adam"].items():
            slots[path].leaf = leaf = torch.empty_like(saved["leaf"]).copy_(saved["leaf"]).requires_grad_()
            optim.optim_objs[leaf] = optimiser = optim.pt_optim_constructor([leaf])
            optim.grad_clip[leaf] = None
            optimiser.param_groups[0]["lr"] = saved["rate"]
            optimiser.state[leaf] = {
                name: value for name, value in saved.items() if name not in ("leaf", "rate")
            }
        return replace(state, **{n: v for n, v in snapshot.items() if n not in ("model", "guide", "adam")})

    def _flat(self, state: Descent, tol: float) -> bool:
        gain = state.gain()
        return gain is not None and gain < tol * state.best.statistics.size

    def _score(self, model: Model, guide: Guide) -> State:
        began = time.perf_counter()
        if not all_finite(model, guide):
            raise NumericalError("SVI diverged; try a lower learning_rate")
        state = self.exact.adopt(model, guide)
        self.untimed_seconds += time.perf_counter() - began
        return state


def _slots(model: Model, guide: Guide) -> dict[str, Slot]:
    return dict([*model.slots("model."), *guide.slots("guide.")])
