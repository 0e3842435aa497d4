"""Engines that fit new subjects or images, with the group's parameters held at those of an earlier fit."""

from collections.abc import Callable, Sequence

from pyro import poutine
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.inference import loop
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Engine
from voxelzoo.inference.svi import StochasticVI, SVIState
from voxelzoo.models.program import Model
from voxelzoo.models.sites import stem_and_subject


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

    _shared: dict[str, dict[str, Tensor]]

    def adopt(self, model: Model, guide: Guide) -> SVIState:
        moments = guide.completion.moments if guide.completion else {}
        hidden = guide.completion.hidden if guide.completion else []
        self._shared = {
            n: own for n, own in moments.items() if stem_and_subject(n)[1] is None and n not in hidden
        }
        if self.lender is None:
            return super().adopt(model, Guide())
        engine = self.lender.engine
        outcome = loop.run(held := Held(engine), held.defaults, (engine.stand_in(model), guide))
        state = super().adopt(model.taking(outcome.model), outcome.guide)
        for j in engine.known_subjects():
            _hold_subject(state, j)
        return state

    def programs(self, model: Model, guide: Guide) -> tuple[Callable, Callable]:
        values = {
            name: own["mean"].to(self.study.dtype) if "mean" in own else own["probability"].argmax(-1)
            for name, own in self._shared.items()
        }

        def is_shared(site: dict) -> bool:
            if site["type"] != "param":
                return False
            leaf = site["args"][1].unconstrained() if site["kwargs"].get("owned") else None
            own = (slot.leaf for _, slot in model.slots() if "subject" in slot.parameter.dims)
            return not any(leaf is each for each in own if each is not None)

        def is_group_factor(site: dict) -> bool:
            return (
                site["type"] == "param" and site["kwargs"].get("owned") and ".subjects." not in site["name"]
            )

        return (
            poutine.block(poutine.condition(model, values), hide_fn=is_shared),
            poutine.block(guide, hide_fn=is_group_factor),
        )

    def finish(self, state: SVIState) -> tuple[Model, Guide]:
        model, guide = super().finish(state)
        assert guide.completion is not None
        guide.completion.moments |= self._shared
        return model, guide


def _hold_subject(state: SVIState, j: int) -> None:
    """Stop the gradients of what an earlier fit found for a subject, which is all but its images' factors."""
    for _, slot in state.model.slots():
        if slot.leaf is not None and slot.parameter.dims[:1] == ("subject",):
            slot.leaf.register_hook(lambda slope: slope.index_fill(0, slope.new_tensor(j).long(), 0))
    for _, slot in state.guide.subjects[j].slots():
        if slot.leaf is not None and "image" not in slot.parameter.dims:
            slot.leaf.register_hook(lambda slope: slope * 0)
