"""Holding what a fit has found: engines for new subjects or images, and the model at its posterior."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import pyro
import torch
from pyro import poutine
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.guides.completion import AtMoments
from voxelzoo.inference import loop
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Engine
from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.sharing import belonging_to_subjects
from voxelzoo.inference.svi import StochasticVI, SVIState
from voxelzoo.models.axes import subject_axis
from voxelzoo.models.program import Model
from voxelzoo.models.store import Store

M = TypeVar("M", bound=Model)


class Held(Engine[State]):
    """The local steps of a closed-form engine."""

    def __init__(self, engine: ClosedForm) -> None:
        self.engine, self.defaults = engine, engine.defaults.replace(restarts=1)

    def start(self, restart: int) -> State:
        raise ValueError("A held fit starts from an earlier one.")

    def adopt(self, model: Model, guide: Guide) -> State:
        return self.engine.extend(model.clone(), guide.by_hand().clone())

    def step(self, state: State) -> State:
        return self.engine.held_step(state)

    def converged(self, state: State, elbos: Sequence[float], tol: float) -> bool:
        return self.engine.converged(state, elbos, tol)

    def finish(self, state: State) -> tuple[Model, Guide]:
        return self.engine.finish(state)


class HeldSVI(StochasticVI):
    """SVI on what each subject has for itself. Shared sites without hand-written factors keep their means."""

    _is_own: Callable[[str], bool]
    _shared: dict[str, dict[str, Tensor]]

    def adopt(self, model: Model, guide: Guide) -> SVIState:
        self._is_own, self._shared = belonging_to_subjects(model, self.study), {}
        if (completion := guide.completion) is not None:
            by_hand = set(completion.hidden) & set(completion.covered)
            self._shared = {
                name: own
                for name, own in completion.moments.items()
                if not (self._is_own(name) or name in by_hand)
            }
        stored = model.stored and model.stored.without(self._is_own)
        if self.lender is None:
            return super().adopt(model.replace(stored=stored), Guide())
        engine = self.lender.engine
        outcome = loop.run(held := Held(engine), held.defaults, (engine.stand_in(model), guide))
        state = super().adopt(model.taking(outcome.model).replace(stored=stored), outcome.guide)
        for j in engine.known_subjects():
            _hold_subject(state, j)
        return state

    def programs(self, model: Model, guide: Guide) -> tuple[Callable, Callable]:
        def is_shared(site: dict) -> bool:
            if site["type"] != "param":
                return False
            if not site["kwargs"].get("owned"):
                return not self._is_own(site["name"])
            leaf = site["args"][1].unconstrained()
            return not any(slot.leaf is leaf for _, slot in model.slots() if subject_axis(slot) is not None)

        def is_group_factor(site: dict) -> bool:
            return (
                site["type"] == "param" and site["kwargs"].get("owned") and ".subjects." not in site["name"]
            )

        return (
            poutine.block(AtMoments(self._shared)(model), hide_fn=is_shared),
            poutine.block(guide, hide_fn=is_group_factor),
        )

    def finish(self, state: SVIState) -> tuple[Model, Guide]:
        model, guide = super().finish(state)
        assert guide.completion is not None
        guide.completion.moments |= self._shared
        return model, guide


@contextmanager
def at_posterior(model: M, guide: Guide) -> Iterator[M]:
    """A block for calling a fitted model's parts outside its program.

    There a `Latent` would read as its prior's mean, and a `pyro.param` statement as its first value.
    """
    if guide.completion is None:
        yield model
        return
    model, at_moments = model.clone(), AtMoments(guide.completion.moments)
    with isolated(0), torch.no_grad(), (model.stored or Store()).catching(torch.float64), at_moments:
        for _, part, sites in model.latent_sites():
            for name, site in sites.items():
                setattr(part, name, pyro.sample(site, getattr(type(part), name).prior(part)))
        yield model


def _hold_subject(state: SVIState, j: int) -> None:
    """Stop the gradients of what an earlier fit found for a subject, which is all but its images' factors."""
    for _, slot in state.model.slots():
        if slot.leaf is not None and (axis := subject_axis(slot)) is not None:
            index = torch.tensor(j, device=slot.leaf.device)
            slot.leaf.register_hook(partial(torch.index_fill, dim=axis, index=index, value=0))
    for _, slot in state.guide.subjects[j].slots():
        if slot.leaf is not None and "image" not in slot.parameter.dims:
            slot.leaf.register_hook(lambda slope: slope * 0)
