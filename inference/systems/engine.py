"""The closed-form engine of functional systems: which models it takes, and how it starts."""

import copy
from functools import cached_property, partial
from typing import Self, cast

import torch
from torch import Tensor

from voxelzoo.guides.systems import SystemsGuide
from voxelzoo.inference.closed_form import LocalStep
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.subjects import Subjects
from voxelzoo.inference.systems import group, local, start
from voxelzoo.inference.systems.differences import design_effect, weighted
from voxelzoo.inference.systems.local import Regrouping
from voxelzoo.inference.systems.passes import SystemsPasses, categories_of, regrouping
from voxelzoo.inference.systems.search import FLAT, SystemsState
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.checks import require_choice, require_instance
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parts import declared
from voxelzoo.models.systems.data import SystemsStudy
from voxelzoo.models.systems.priors import DirichletProcess
from voxelzoo.models.systems.responses import Binary, Graded
from voxelzoo.models.systems.signal import RegressionLayer

_SEEDINGS = {"k-means": start.kmeans_labels, "restaurant": start.restaurant_labels}

_PILOT_PASSES, _PILOT_LOCATIONS = 6, 1000
"""The passes, and the locations of each subject, from which the weight of a location is estimated."""

_SAMPLE_PER_WITNESS = 4

FEWEST = 200
"""The fewest locations of a subject that a sample has, if the subject has as many."""


class SystemsEngine(SystemsPasses):
    """The closed-form engine of `FunctionalSystems`.

    Args:
        model: The model.
        study: Its data.
        seeding: How a sample of locations is first clustered: "k-means", or the paper's "restaurant".
        moves: Whether to merge, delete and split systems and categories. The paper does not.
    """

    trial = 8
    _is_sample = False
    observed = r"(activation|response)_\d+"

    def __init__(
        self, model: FunctionalSystems, study: SystemsStudy, *, seeding: str = "k-means", moves: bool = True
    ) -> None:
        require_choice("seeding", seeding, _SEEDINGS)
        require_instance("moves", moves, bool)
        super().__init__(model, study)
        self.seeding, self.moves = seeding, moves
        n_values, n_locations = map(sum, zip(*self.subjects.gather(local.sizes), strict=True))
        self._n_locations = n_locations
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
        responses = simpler.responses
        if responses.overrides():
            responses = Graded() if responses.signed else Binary()
        return simpler.replace(prior=prior, responses=responses, signal=model.signal)

    def start(self, restart: int) -> SystemsState:
        """Restarts alternate the paper's two orders of the first updates, and where offsets begin."""
        model = self._with_offsets(weighted(self.model, self._weight), centred=restart % 2 == 0)
        first = self._first_group(model, restart, self.moves and not self._is_sample)
        return self._with_moves_due(self._first_sweep(*first, amplitude_first=bool(restart % 2)))

    def first_stage(self) -> Self | None:
        """If the locations count for few witnesses, a sample of several times as many settles the systems."""
        witnesses = self._weight * self._n_locations
        if self._is_sample or not self.moves or _SAMPLE_PER_WITNESS * witnesses > self._n_locations / 2:
            return None
        stage = self._on_sample(max(round(_SAMPLE_PER_WITNESS * witnesses / len(self.subjects)), FEWEST))
        stage._weight = witnesses / stage._n_locations
        return stage if stage._n_locations <= self._n_locations / 2 and stage._weight < 1 else None

    def promote(self, state: SystemsState) -> SystemsState:
        """All locations join the sample's systems, and no more moves are tried."""
        return self._first_sweep(
            weighted(state.model, self._weight), state.guide.replace(weight=self._weight)
        )

    def extend(self, model: FunctionalSystems, guide: SystemsGuide) -> SystemsState:
        return self._first_sweep(self._with_offsets(model, centred=False), guide)

    @cached_property
    def _weight(self) -> float:
        """That of a location. Unless it is given, it comes from a rough fit to a sample.

        Most of that fit's systems must be shared, for subjects to be compared within them. The design effect
        less 1 grows in step with the number of a subject's locations.
        """
        part = self.model.differences
        if part is None or part.weight is not None or len(self.subjects) == 1:
            return (part and part.weight) or 1.0
        pilot = self._on_sample(_PILOT_LOCATIONS)
        with isolated(0):
            model = self._with_offsets(weighted(self.model, 1.0), centred=True)
            state = pilot._first_sweep(*pilot._first_group(model, 0, rehearsed=False))
            for _ in range(_PILOT_PASSES):
                state = pilot._trial_pass(state)
                while state.statistics.members[lone := state.lone()].sum() > pilot._n_locations / 4:
                    state = pilot._dissolved(state, lone)
            effect = design_effect(pilot._moments(state).sums)
        return 1 / (1 + (effect - 1) * self._n_locations / pilot._n_locations)

    def _on_sample(self, fewest: int) -> Self:
        """The engine on evenly spaced locations: `fewest` of each subject's, or more if subjects are few."""
        pilot, each = copy.copy(self), max(2 * start.SAMPLE // len(self.subjects), fewest)
        pilot.subjects = Subjects(self.subjects.gather(partial(start.thinned, each)), lambda own: own)
        pilot._is_sample = True
        pilot._n_locations = sum(size for _, size in pilot.subjects.gather(local.sizes))
        return pilot

    def _with_offsets(self, model: FunctionalSystems, centred: bool) -> FunctionalSystems:
        """With offsets for these subjects: 0, or those that give all of them the same mean profile."""
        part, layer = model.differences, cast(RegressionLayer, model.signal)
        if part is None or not (part.offset_sd and layer.regresses):
            return model
        offset = torch.zeros(len(self.subjects), cast(SystemsStudy, self.study).n_conditions).double()
        if centred:
            samples = self.subjects.gather(partial(start.sample_profiles, 1000, model.responses.signed))
            offset = torch.stack([own.mean(0) for own in samples]).double()
        return model.replace(differences=part.replace(offset=offset - offset.mean(0), balanced=True))

    def _first_group(
        self, model: FunctionalSystems, restart: int, rehearsed: bool
    ) -> tuple[FunctionalSystems, SystemsGuide]:
        """Systems for a sample of locations. A rehearsal holds the signal layer.

        It pools the subjects, unless it is to see which systems rest on one.
        """
        each, offsets = max(2 * start.SAMPLE // len(self.subjects), 1), group.setting_of(model).offsets
        own_offsets = [None] * len(self.subjects) if offsets is None else list(offsets)
        samples = self.subjects.gather(partial(start.sample_evidence, bool(restart % 2), each), own_offsets)
        samples.sort(key=lambda own: float(own.sum()))  # so that the subjects' order does not matter
        evidence, labels = _SEEDINGS[self.seeding](model, samples)
        total = start.tally(evidence, labels)
        category = start.first_categories(model, total)
        if rehearsed:
            pilot = copy.copy(self)
            pilot.subjects = Subjects(
                [own.T for own in (samples if model.weight < 1 else [evidence])], Tensor.contiguous
            )
            rehearsal = pilot._rehearse(model, group.update_group(model, total, category), self._n_locations)
            total, category = rehearsal.statistics, categories_of(rehearsal.guide)
        # The sample's evidence is rough, so its counts are held loosely.
        total = total.replace(members=total.members / 4, active=total.active / 4)
        return model, group.update_group(model, total, category)

    def _first_step(self, change: Regrouping, amplitude_first: bool) -> LocalStep:
        return partial(start.first_step, amplitude_first, change)

    def _first_sweep(
        self, model: FunctionalSystems, guide: SystemsGuide, amplitude_first: bool = True
    ) -> SystemsState:
        weight = group.concentrations(model, guide)[1][: group.systems_in_use(model, guide)]
        change = regrouping(model, (weight / weight.sum()).unsqueeze(-1))
        return self.sweep(self._first_step(change, amplitude_first), model, guide, range(len(self.subjects)))

    def _rehearse(self, model: FunctionalSystems, guide: SystemsGuide, n_locations: int) -> SystemsState:
        """Find the number of systems where that is cheap: on a sample that stands for `n_locations`."""
        n_sampled = sum(size for _, size in self.subjects.gather(local.sizes))
        model = weighted(model, min(model.weight * n_locations / n_sampled, 1.0))
        state = self._with_moves_due(self._first_sweep(model, guide))
        for _ in range(60):
            before, state = state, self.step(state)
            if state.elbo - before.elbo < 2 * state.flat() and not state.untried():
                break
        return state
