"""Collapsed variational Bayes: starts, passes that never lower the ELBO, and trials of moves."""

import copy
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

from torch import Tensor

from voxelzoo.guides.systems import SystemFactors, SystemsGuide
from voxelzoo.inference.closed_form import ClosedForm, LocalStep, State
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.subjects import Statistics, Subjects
from voxelzoo.inference.systems import group, local, moves, start
from voxelzoo.inference.systems.assignment import Group
from voxelzoo.inference.systems.categories import CategoryMoves
from voxelzoo.inference.systems.local import Reduced, Regrouping, SystemsLocal
from voxelzoo.inference.systems.moves import Proposal
from voxelzoo.inference.systems.reduced import reduce_series
from voxelzoo.inference.systems.search import FLAT, ROUNDING, MoveSchedule, MoveTrial, SystemsState
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.checks import require_choice, require_instance
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parts import declared
from voxelzoo.models.systems.data import SubjectActivations, SubjectSeries, SystemsStudy
from voxelzoo.models.systems.priors import DirichletProcess
from voxelzoo.models.systems.responses import Binary
from voxelzoo.models.systems.signal import RegressionLayer

_SEEDINGS = {"k-means": start.kmeans_labels, "restaurant": start.restaurant_labels}


class SystemsEngine(ClosedForm[FunctionalSystems, SystemsGuide]):
    """The closed-form engine of `FunctionalSystems`.

    Args:
        model: The model.
        study: Its data.
        seeding: How a sample of locations is first clustered: "k-means", or the paper's "restaurant".
        moves: Whether to merge, delete and split systems and categories. The paper does not.
    """

    trial = 8
    observed = r"(activation|response)_\d+"

    def __init__(
        self, model: FunctionalSystems, study: SystemsStudy, *, seeding: str = "k-means", moves: bool = True
    ) -> None:
        require_choice("seeding", seeding, _SEEDINGS)
        require_instance("moves", moves, bool)
        super().__init__(model, study)
        self.seeding, self.moves = seeding, moves
        n_values, n_locations = map(sum, zip(*self.subjects.gather(local.sizes), strict=True))
        self.defaults = Settings(restarts=2, max_iter=500, tol=float(f"{FLAT * n_locations / n_values:.0e}"))

    @classmethod
    def obstacles(cls, model: FunctionalSystems) -> list[str]:
        """The parameters of the prior over systems take gradient steps."""
        stepped = {
            f"{own.owner.__name__}.{name}" for name, own in declared(type(model.prior), Parameter).items()
        }
        return [name for name in super().obstacles(model) if name not in stepped]

    @classmethod
    def stand_in(cls, model: FunctionalSystems) -> FunctionalSystems:
        """It keeps the signal layer, of which the engine calls only the free methods."""
        simpler = super().stand_in(model)
        prior = DirichletProcess() if cls.obstacles(FunctionalSystems(prior=model.prior)) else model.prior
        responses = Binary() if simpler.responses.overrides() else simpler.responses
        return simpler.replace(prior=prior, responses=responses, signal=model.signal)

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

    @staticmethod
    def measure(shared: Group, subject: Reduced, factors: SystemFactors) -> tuple[SystemsLocal, Statistics]:
        own = local.from_factors(factors)
        return own, local.measure(shared, subject, own)

    @staticmethod
    def factors(shared: Group, subject: Reduced, own: SystemsLocal) -> SystemFactors:
        return local.to_factors(subject, own)

    def group_elbo(self, model: FunctionalSystems, guide: SystemsGuide) -> float:
        return float(group.group_elbo(model, guide))

    def global_step(self, state: State) -> tuple[FunctionalSystems, SystemsGuide]:
        model = group.update_prior(state.model, state.statistics.tables)
        guide = group.update_group(model, state.statistics, _category(state.guide))
        if guide.categories is not None:
            category = group.update_categories(guide, state.statistics)
            guide = group.update_group(model, state.statistics, category)
        return model, guide

    def sweep(
        self, step: LocalStep, model: FunctionalSystems, guide: SystemsGuide, before: Sequence | None = None
    ) -> SystemsState:
        return SystemsState(**super().sweep(step, model, guide, before).contents(), schedule=MoveSchedule())

    def start(self, restart: int) -> SystemsState:
        """Restarts alternate the paper's two orders of the first updates."""
        amplitude_first, each = bool(restart % 2), max(2 * start.SAMPLE // len(self.subjects), 1)
        samples = self.subjects.gather(partial(start.sample_evidence, amplitude_first, each))
        samples.sort(key=lambda own: float(own.sum()))  # so that the subjects' order does not matter
        evidence, labels = _SEEDINGS[self.seeding](self.model, samples)
        total = start.tally(evidence, labels)
        category = total.members.new_ones(evidence.shape[1]).diag() if self.model.cocluster else None
        if self.moves:
            rehearsal = self._rehearse(
                group.update_group(self.model, total, category), evidence.T.contiguous()
            )
            total, category = rehearsal.statistics, _category(rehearsal.guide)
        # The sample's evidence is rough, so its counts are held loosely.
        guide = group.update_group(
            self.model, total.replace(members=total.members / 4, active=total.active / 4), category
        )
        return self._with_moves_due(self.extend(self.model, guide, amplitude_first))

    def extend(
        self, model: FunctionalSystems, guide: SystemsGuide, amplitude_first: bool = True
    ) -> SystemsState:
        weight = group.expectations(model, guide).weight[: group.systems_in_use(model, guide)]
        change = _regrouping(model, (weight / weight.sum()).unsqueeze(-1))
        return self.sweep(partial(start.first_step, amplitude_first, change), model, guide)

    def adopt(self, model: FunctionalSystems, guide: SystemsGuide) -> SystemsState:
        return self._with_moves_due(super().adopt(model, guide))

    def step(self, state: State) -> SystemsState:
        assert isinstance(state, SystemsState)
        after, schedule = self._ascend(state), state.schedule
        after = after.replace(schedule=schedule.replace(wait=schedule.wait - 1))
        due = schedule.wait <= 1 or after.elbo - state.elbo < state.flat()
        return self._move(after) if due and after.untried() else after

    def held_step(self, state: State) -> State:
        return self._ascend(state, held=True)

    def converged(self, state: State, elbos: Sequence[float], tol: float) -> bool:
        assert isinstance(state, SystemsState)
        return super().converged(state, elbos, tol) and not state.untried()

    def _rehearse(self, guide: SystemsGuide, evidence: Tensor) -> SystemsState:
        """Find the number of systems where that is cheap: on a sample, with the signal layer held."""
        pilot = copy.copy(self)
        pilot.subjects = Subjects([evidence], Tensor.detach)
        state = pilot._with_moves_due(pilot.extend(self.model, guide))
        for _ in range(60):
            before, state = state, pilot.step(state)
            if state.elbo - before.elbo < 2 * state.flat() and not state.untried():
                break
        return state

    def _with_moves_due(self, state: State) -> SystemsState:
        assert isinstance(state, SystemsState)
        return state.replace(schedule=MoveSchedule(tried=-math.inf)) if self.moves else state

    def _ascend(self, state: State, held: bool = False) -> SystemsState:
        """One pass. Moving all of q(z) at once is no exact step, so it is shortened if it does harm."""
        assert isinstance(state, SystemsState)
        model, guide = (state.model, state.guide) if held else self.global_step(state)
        for pace in (1, 0.5, 0):
            after = self.sweep(partial(local.local_step, pace=pace), model, guide, state.locals)
            if not after.elbo < state.elbo:
                return after
            if state.elbo - after.elbo < ROUNDING * state.statistics.size:
                break
        return state

    def _move(self, state: SystemsState) -> SystemsState:
        """The first proposal that overtakes as many plain passes, or else the last of those passes."""
        trial, schedule = MoveTrial(state, self._ascend), state.schedule
        for kind, proposal in self._proposals(state):
            if winner := trial.run(self._proposed(state, proposal)):
                return winner.replace(schedule=MoveSchedule(tried=-math.inf, favourite=kind))
        tidied = (trial.run(self._proposed(state, proposal)) for proposal in moves.tidying(state.statistics))
        after, failures = next(tidied, None) or trial.plain, schedule.failures + 1
        return after.replace(schedule=MoveSchedule(after.elbo, 8 * 2**failures, failures, schedule.favourite))

    def _proposed(self, state: SystemsState, proposal: Proposal) -> SystemsState:
        category = _category(state.guide) if proposal.category is None else proposal.category
        guide = group.update_group(state.model, proposal.total, category)
        change = None if proposal.origin is None else _regrouping(state.model, proposal.origin)
        return self.sweep(partial(local.local_step, change=change), state.model, guide, state.locals)

    def _proposals(self, state: SystemsState) -> Iterator[tuple[int, Proposal]]:
        total, moments = state.statistics, self.subjects.sweep(moves.moments, state.locals)[1]
        kinds = [
            moves.merges(total, moments.overlap),
            moves.deletions(total, moments.overlap),
            moves.splits(total, moments.scatter, state.model.max_systems),
        ]
        if (category := _category(state.guide)) is not None:
            categories = CategoryMoves(state.model, total, category)
            kinds += [categories.merges(), categories.deletions(), categories.splits()]
        for turn in range(len(kinds)):
            kind = (state.schedule.favourite + turn) % len(kinds)
            yield from ((kind, proposal) for proposal in kinds[kind])


def _regrouping(model: FunctionalSystems, origin: Tensor) -> Regrouping:
    """Observed activations leave nothing for a structured guide to do."""
    assert model.signal is not None
    return Regrouping(origin, model.guide == "structured" and not model.signal.observes_activations)


def _category(guide: SystemsGuide) -> Tensor | None:
    return None if guide.categories is None else guide.categories.membership
