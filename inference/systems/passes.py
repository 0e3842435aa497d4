"""Collapsed variational Bayes: passes that never lower the ELBO, and trials of moves."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

from torch import Tensor

from voxelzoo.guides.systems import SystemsGuide
from voxelzoo.guides.systems_subjects import BinaryFactors, SystemFactors
from voxelzoo.inference.closed_form import ClosedForm, LocalStep, State
from voxelzoo.inference.subjects import Statistics
from voxelzoo.inference.systems import group, local, moves
from voxelzoo.inference.systems.assignment import Group
from voxelzoo.inference.systems.categories import CategoryMoves
from voxelzoo.inference.systems.differences import update_offsets
from voxelzoo.inference.systems.local import Reduced, Regrouping, SystemsLocal
from voxelzoo.inference.systems.moves import Proposal, SystemMoments
from voxelzoo.inference.systems.moves import moments as binary_moments
from voxelzoo.inference.systems.reduced import reduce_series
from voxelzoo.inference.systems.search import ROUNDING, MoveSchedule, MoveTrial, SystemsState
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.lazy import Lazy
from voxelzoo.models.systems.data import SubjectActivations, SubjectSeries, SystemsStudy
from voxelzoo.models.systems.signal import RegressionLayer


class SystemsPasses(ClosedForm[FunctionalSystems, SystemsGuide]):
    """All that `SystemsEngine` does after its start."""

    moves: bool

    @staticmethod
    def reduce(
        model: FunctionalSystems, study: SystemsStudy, subject: SubjectActivations | SubjectSeries
    ) -> Reduced:
        layer = cast(RegressionLayer, model.signal)
        if isinstance(subject, SubjectSeries):
            return reduce_series(layer, subject, study.dtype)
        return layer.evidence(
            subject.to(study.dtype).replace(values=cast(Tensor, subject.values).to(study.dtype))
        )

    share = staticmethod(group.expectations)
    local_step = staticmethod(local.local_step)
    moments = staticmethod(binary_moments)

    @staticmethod
    def measure(
        shared: Group, subject: Reduced, numbered: tuple[int, BinaryFactors]
    ) -> tuple[SystemsLocal, Statistics]:
        own = local.from_factors(numbered[1]).replace(index=numbered[0])
        return own, local.measure(shared, subject, own)

    @staticmethod
    def factors(shared: Group, subject: Reduced, own: SystemsLocal) -> SystemFactors:
        return local.to_factors(subject, own)

    def group_elbo(self, model: FunctionalSystems, guide: SystemsGuide) -> float:
        return float(group.group_elbo(model, guide))

    def global_step(self, state: State) -> tuple[FunctionalSystems, SystemsGuide]:
        model = group.update_model(state.model, state.statistics)
        guide = group.update_group(model, state.statistics, categories_of(state.guide))
        if guide.categories is not None:
            category = state.statistics.update_categories(guide)
            guide = group.update_group(model, state.statistics, category)
        return model, guide

    def sweep(
        self, step: LocalStep, model: FunctionalSystems, guide: SystemsGuide, before: Sequence | None = None
    ) -> SystemsState:
        return SystemsState(**super().sweep(step, model, guide, before).contents(), schedule=MoveSchedule())

    def adopt(self, model: FunctionalSystems, guide: SystemsGuide) -> SystemsState:
        guide = guide.by_hand().clone()
        numbered = Lazy.map(_numbered, range(len(guide.subjects)), guide.subjects)
        return self._with_moves_due(self.sweep(self.measure, model.clone(), guide, numbered))

    def step(self, state: State) -> SystemsState:
        assert isinstance(state, SystemsState)
        after, schedule = self._ascend(state), state.schedule
        if self.moves and (lone := after.unsupported()):
            return self._dissolved(after, lone)
        after = after.replace(schedule=schedule.replace(wait=schedule.wait - 1))
        due = schedule.wait <= 1 or after.elbo - state.elbo < state.flat()
        return self._move(after) if due and after.untried() else after

    def held_step(self, state: State) -> State:
        return self._ascend(state, held=True)

    def converged(self, state: State, elbos: Sequence[float], tol: float) -> bool:
        assert isinstance(state, SystemsState)
        return (
            super().converged(state, elbos, tol)
            and not state.untried()
            and not (self.moves and state.unsupported())
        )

    def _moments(self, state: SystemsState) -> SystemMoments:
        return self.subjects.sweep(partial(self.moments, self.share(state.model, state.guide)), state.locals)[
            1
        ]

    def _with_moves_due(self, state: State) -> SystemsState:
        assert isinstance(state, SystemsState)
        return state.replace(schedule=MoveSchedule(tried=-math.inf)) if self.moves else state

    def _ascend(self, state: State, held: bool = False) -> SystemsState:
        """One pass. Moving all of q(z) at once is no exact step, so it is shortened if it does harm."""
        assert isinstance(state, SystemsState)
        model, guide = (_with_own_offsets(state), state.guide) if held else self.global_step(state)
        for pace in (1, 0.5, 0):
            after = self.sweep(partial(self.local_step, pace=pace), model, guide, state.locals)
            if not after.elbo < state.elbo:
                return after
            if state.elbo - after.elbo < ROUNDING * state.statistics.size:
                break
        return state

    def _trial_pass(self, state: SystemsState) -> SystemsState:
        """A pass that saves the time of learning the HRFs' prior, which has no bearing on a move."""
        return self._ascend(state.replace(statistics=state.statistics.replace(hrf_scatters=[])))

    def _move(self, state: SystemsState) -> SystemsState:
        """The first proposal that overtakes as many plain passes, or else the last of those passes."""
        trial, schedule = MoveTrial(state, self._trial_pass), state.schedule
        for kind, proposal in self._proposals(state):
            if (winner := trial.run(self._proposed(state, proposal))) and not winner.unsupported():
                return winner.replace(
                    schedule=MoveSchedule(-math.inf, favourite=kind, dissolved=schedule.dissolved)
                )
        tidied = (trial.run(self._proposed(state, proposal)) for proposal in moves.tidying(state.statistics))
        after, failures = next(tidied, None) or trial.plain, schedule.failures + 1
        return after.replace(
            schedule=schedule.replace(tried=after.elbo, wait=8 * 2**failures, failures=failures)
        )

    def _dissolved(self, state: SystemsState, systems: list[int]) -> SystemsState:
        """Without the first third of some systems, since the rest may be shared then. The ELBO falls."""
        after = self._proposed(state, moves.without(state.statistics, systems[: len(systems) // 3 + 1]))
        return after.replace(schedule=MoveSchedule(tried=-math.inf, wait=8, dissolved=True))

    def _proposed(self, state: SystemsState, proposal: Proposal) -> SystemsState:
        category = categories_of(state.guide) if proposal.category is None else proposal.category
        guide = group.update_group(state.model, proposal.total, category)
        change = None if proposal.origin is None else regrouping(state.model, proposal.origin)
        return self.sweep(partial(self.local_step, change=change), state.model, guide, state.locals)

    def _proposals(self, state: SystemsState) -> Iterator[tuple[int, Proposal]]:
        total, moments = state.statistics, self._moments(state)
        kinds = [
            moves.merges(total, moments.overlap),
            moves.deletions(total, moments.overlap),
            iter(()) if state.schedule.dissolved else moves.splits(state.model, total, moments.scatter),
        ]
        if (category := categories_of(state.guide)) is not None:
            categories = CategoryMoves(state.model, total, category)
            kinds += [categories.merges(), categories.deletions(), categories.splits()]
        for turn in range(len(kinds)):
            kind = (state.schedule.favourite + turn) % len(kinds)
            yield from ((kind, proposal) for proposal in kinds[kind])


def _with_own_offsets(state: State) -> FunctionalSystems:
    """The model with the offsets of new subjects, which are all that they may change of it."""
    if not (terms := state.statistics.offset_terms):
        return state.model
    return state.model.replace(
        differences=update_offsets(state.model.differences.replace(balanced=False), terms)
    )


def _numbered(index: int, factors: SystemFactors) -> tuple[int, SystemFactors]:
    return index, factors


def regrouping(model: FunctionalSystems, origin: Tensor) -> Regrouping:
    """Observed activations leave nothing for a structured guide to do."""
    assert model.signal is not None
    return Regrouping(origin, model.guide == "structured" and not model.signal.observes_activations)


def categories_of(guide: SystemsGuide) -> Tensor | None:
    """q(c), if the model co-clusters."""
    return None if guide.categories is None else guide.categories.membership
