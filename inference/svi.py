"""Pyro's SVI as an engine.

The steps are Pyro's own, on the model and guide. The family's closed-form engine supplies the start and
scores each iterate, so that the trace has no Monte Carlo noise and means the same for both methods.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import torch
from pyro.infer import SVI
from pyro.optim import PyroOptim
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.inference.estimator import all_finite, enumerated
from voxelzoo.models.checks import NumericalError, require_count, require_positive
from voxelzoo.models.parts import Model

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

    def start(self, restart: int) -> Descent:
        return self.adopt(*self.exact.finish(self.exact.start(restart)))

    def first_stage(self) -> Engine | None:
        return self.exact.first_stage()

    def promote(self, state: State) -> Descent:
        return self.adopt(*self.exact.finish(self.exact.promote(state)))

    def adopt(self, model: Model, guide: Guide) -> Descent:
        model, guide = model.clone(), guide.replace(subjects=list(guide.subjects)).clone()

        def adam(leaves: list[Tensor]) -> torch.optim.Adam:
            slot = next(
                slot for program in (model, guide) for _, slot in program.slots() if slot.leaf is leaves[0]
            )
            return torch.optim.Adam(leaves, lr=self.learning_rate * slot.step(), betas=(0.9, 0.99))

        pyro_model, pyro_guide, loss = enumerated(model, guide, self.particles)
        svi = SVI(pyro_model, pyro_guide, PyroOptim(adam, {}), loss)
        return Descent(model, guide, svi, [], self._score(model, guide))

    def step(self, state: Descent) -> Descent:
        state.svi.step(self.exact.study)
        scored = self._score(state.model, state.guide)
        state.elbos.append(scored.elbo)
        if scored.elbo > state.best.elbo:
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
