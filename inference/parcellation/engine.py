"""EM with momentum. The E-step is a softmax, and the M-step is each part's own.

Responsibilities are never kept: they follow from the parameters, and are recomputed when asked for.
"""

from collections.abc import Iterator, Sequence
from dataclasses import field
from functools import cached_property, partial, reduce
from operator import iadd
from typing import Any, NamedTuple, TypeVar

from pyro.distributions import constraints
from torch import Tensor

from voxelzoo.guides.parcellation import LabelFactors, ParcellationGuide
from voxelzoo.inference.closed_form import ClosedForm, LocalStep, State
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.parcellation.gradient import step_arrangement, step_emission
from voxelzoo.inference.parcellation.passes import (
    LabelStatistics,
    ReducedMaps,
    Source,
    Tally,
    expected_less_log,
    observe,
    reduce_maps,
    source_of,
)
from voxelzoo.inference.parcellation.start import Probed, probe
from voxelzoo.inference.subjects import Subjects
from voxelzoo.models import Arrangement, Emission, Independent, Parcellation, Part
from voxelzoo.models.kernels.fused import can_fuse, fused_pass
from voxelzoo.models.kernels.scans import LOG2_E
from voxelzoo.models.parameters import Latent
from voxelzoo.models.parcellation.arrangements import softmax_evidence
from voxelzoo.models.parcellation.data import MapStudy
from voxelzoo.models.parcellation.emissions import Linear
from voxelzoo.models.parts import declared, total_log_prior

P = TypeVar("P", bound=Part)


class ParcellationState(State[Parcellation, ParcellationGuide]):
    """A state with the memory of the steps that led to it.

    Attributes:
        plain: The model that the last M-step gave, before momentum was added.
        streak: The number of passes since one was dropped. It is −1 just after.
        moves: The last gradient steps of the parts that have no closed form.
        pace: What contrastive divergence keeps of its own steps.
    """

    plain: Parcellation | None = None
    streak: int = 0
    moves: Tally = field(default_factory=Tally)
    pace: Any = None


class Shared(NamedTuple):
    """The group's parameters, in the form that a pass uses. The prior is (parcel, location)."""

    log2_prior: Tensor
    sources: list[Source]


class ParcellationEngine(ClosedForm[Parcellation, ParcellationGuide]):
    """The closed-form engine of a `Parcellation` whose labels are independent.

    Args:
        model: The model.
        study: The data.
        subjects: The reduced subjects of another engine on the same study and emissions, to share.
    """

    defaults = Settings(restarts=5, max_iter=300, tol=1e-6)
    trial = 10
    observed = r"maps\d*_\d+|arrangement_penalty|log_z_gradient"
    study: MapStudy
    reduce = staticmethod(reduce_maps)

    @classmethod
    def obstacles(cls, model: Parcellation) -> list[str]:
        """Emissions and atlases can take gradient steps, so only their latent variables are in the way."""
        latents = [
            f"{type(own).__name__}.{n}" for _, own in model.parts() for n in declared(type(own), Latent)
        ]
        return model.overrides() + latents + cls._arrangement_obstacles(model.arrangement)

    @staticmethod
    def _arrangement_obstacles(arrangement: Any) -> list[str]:
        return [name for name in arrangement.overrides() if name.endswith((".sample", ".sample_group"))]

    @classmethod
    def stand_in(cls, model: Parcellation) -> Parcellation:
        simpler: Any = model.as_built_in()
        arrangement: Any = model.arrangement
        if cls._arrangement_obstacles(arrangement):
            arrangement = arrangement.as_built_in()
            if type(arrangement) is Arrangement:
                arrangement = Independent()
            elif not model.normalised:
                arrangement = arrangement.replace(base=model.base.as_built_in())
        return simpler.replace(stored=None, arrangement=arrangement)

    def lend(self, model: Parcellation, fitted: Parcellation) -> Parcellation:
        sizes = self.study.n_locations, model.n_parcels
        if not model.base_is_fixed:
            model = model.with_base(model.base.start(*sizes))
            if not model.normalised:
                model = model.replace(arrangement=model.arrangement.start(*sizes))
        return model.taking(fitted)

    def __init__(self, model: Parcellation, study: MapStudy, subjects: Subjects | None = None) -> None:
        if subjects is None:
            super().__init__(model, study)
        else:
            self.model, self.study, self.subjects = model, study, subjects
        # Parts that already tell the parcels apart. The others start from them, and not from chance.
        self.anchors = [d for d, own in enumerate(model.emissions) if own.anchors]
        self.anchored = bool(self.anchors) or model.base.anchors
        if self.anchored:
            self.defaults = self.defaults.replace(restarts=1)

    def start(self, restart: int) -> ParcellationState:
        model, n_parcels, base = self.model, self.model.n_parcels, self.model.base
        probed, centres = self.clusters(restart)
        if not base.frozen:
            base = base.start(self.study.n_locations, n_parcels).to(self.study.dtype)
            model = model.with_base(base.on(str(centres.device)))
        started = self._with_starts(model, probed, centres.repeat(base.copies, 1))
        if self.anchored:
            weigh = partial(
                _anchored, self.share(started, ParcellationGuide()), self.anchors, self.study.probes
            )
            guided = probe(self.subjects, n_parcels, weigh)
            started = self._with_starts(model, guided, guided.means)
        return self.sweep(self.local_step, started, ParcellationGuide())

    def clusters(self, restart: int) -> tuple[Probed, Tensor]:
        """Rough estimates, and the centres of a start's clusters among them."""
        return self._probed, self._probed.clustered(self.model.n_parcels // self.model.base.copies, restart)

    @cached_property
    def _probed(self) -> Probed:
        return probe(self.subjects, self.model.n_parcels)

    def _with_starts(self, model: Parcellation, probed: Probed, centres: Tensor) -> Parcellation:
        pairs = zip(model.emissions, probed.starts(centres), strict=True)
        return model.with_emissions(
            [
                own if own.frozen else own.start(*rough).for_subjects(len(self.subjects))
                for own, rough in pairs
            ]
        )

    def extend(self, model: Parcellation, guide: ParcellationGuide) -> ParcellationState:
        emissions = [own.for_subjects(len(self.subjects)) for own in model.emissions]
        return self.sweep(self.local_step, model.with_emissions(emissions), guide)

    def share(self, model: Parcellation, guide: ParcellationGuide) -> Any:
        return Shared(model.base.atlas().detach().T.log2().contiguous(), self.sources(model))

    def sources(self, model: Parcellation) -> list[Source]:
        """The source of each data set."""
        return [source_of(model, dataset, design) for dataset, design in enumerate(self.study.designs)]

    @staticmethod
    def local_step(shared: Any, subject: ReducedMaps, local: Any) -> tuple[Any, LabelStatistics]:
        log_likelihood, summarise = observe(shared.sources, subject)
        responsibility, elbo = softmax_evidence(shared.log2_prior, log_likelihood)
        own = responsibility.to(shared.log2_prior.dtype)
        return None, LabelStatistics(elbo, subject.size, own, summarise(responsibility))

    @staticmethod
    def measure(shared: Any, subject: ReducedMaps, factors: LabelFactors) -> tuple[Any, LabelStatistics]:
        log_likelihood, summarise = observe(shared.sources, subject)
        responsibility = factors.membership.T.to(shared.log2_prior)
        elbo = expected_less_log(responsibility, log_likelihood + shared.log2_prior / LOG2_E)
        return factors, LabelStatistics(elbo, subject.size, responsibility, summarise(responsibility))

    @staticmethod
    def factors(shared: Any, subject: ReducedMaps, local: Any) -> LabelFactors:
        if local is not None:
            return local
        responsibility, _ = softmax_evidence(shared.log2_prior, observe(shared.sources, subject)[0])
        return LabelFactors().replace(membership=responsibility.to(shared.log2_prior.dtype).T)

    def sweep(
        self, step: LocalStep, model: Parcellation, guide: ParcellationGuide, before: Sequence | None = None
    ) -> ParcellationState:
        if step is not ParcellationEngine.local_step:
            return ParcellationState(**super().sweep(step, model, guide, before).contents())
        total = self.subjects.pooled(partial(_expectation, self.share(model, guide)))
        elbo = total.elbo + self.group_elbo(model, guide)
        return ParcellationState(model, guide.replace(subjects=()), [None] * len(self.subjects), total, elbo)

    def step(self, state: Any) -> ParcellationState:
        """Nesterov's momentum on EM's iterates. A pass that loses is dropped, and the momentum with it."""
        emissions, moves = self.update_emissions(state)
        plain = model = state.model.with_emissions(emissions)
        if plain.base.closed_form and not plain.base.frozen:
            plain = model = plain.with_base(plain.base.update(state.statistics.responsibility))
        elif not plain.base.frozen:
            base, own = step_arrangement(plain.base, state.statistics.responsibility, state.moves.of("atlas"))
            plain = model = plain.with_base(base)
            moves += Tally({f"atlas:{name}": move for name, move in own.items()})
        if state.plain is not None:
            ahead = partial(_ahead, state.streak / (state.streak + 3))
            pairs = zip(emissions, state.plain.emissions, strict=True)
            model = model.with_emissions([ahead(*pair) if pair[0].closed_form else pair[0] for pair in pairs])
            if plain.base.closed_form:
                model = model.with_base(ahead(plain.base, state.plain.base))
        after = self.sweep(self.local_step, model, state.guide)
        if after.elbo >= state.elbo or (state.plain is None and not moves.sums):
            return after.replace(plain=plain, streak=max(state.streak, 0) + 1, moves=moves)
        return state.replace(
            plain=None, streak=-1, moves=Tally({n: own / 4 for n, own in moves.sums.items()})
        )

    def update_emissions(self, state: ParcellationState) -> tuple[list[Emission], Tally]:
        """Each emission after its M-step, and the moves of those that took a gradient step."""
        emissions, moves = [], dict[str, Tensor]()
        for dataset, (emission, design) in enumerate(
            zip(state.model.emissions, self.study.designs, strict=True)
        ):
            sums = state.statistics.emissions.of(dataset)
            if emission.closed_form and state.model.learns(dataset):
                emission = emission.update(sums, design)
            elif state.model.learns(dataset):
                weight = design.weight * emission.power
                emission, own = step_emission(emission, sums, weight, state.moves.of(dataset))
                moves |= {f"{dataset}:{name}": move for name, move in own.items()}
            emissions.append(emission)
        return emissions, Tally(moves)

    def held_step(self, state: Any) -> ParcellationState:
        emissions = [
            own.update_subjects(sums) if (sums := state.statistics.emissions.of(dataset)) else own
            for dataset, own in enumerate(state.model.emissions)
        ]
        return self.sweep(self.local_step, state.model.with_emissions(emissions), state.guide)

    def converged(self, state: Any, elbos: Sequence[float], tol: float) -> bool:
        if state.moves.sums:  # a gradient step may gain little by chance, so it takes several in a row
            return len(elbos) > 8 and elbos[-1] - elbos[-9] < tol * state.statistics.size
        return state.streak >= 0 and super().converged(state, elbos, tol)

    def group_elbo(self, model: Parcellation, guide: ParcellationGuide) -> float:
        return float(model.arrangement.log_penalty()) + float(total_log_prior(model))


def _expectation(shared: Shared, subjects: Sequence[ReducedMaps]) -> LabelStatistics:
    """The E-step of many subjects. It leaves no local state, so those that are alike can share a pass."""
    return reduce(iadd, _expectations(shared, subjects))


def _expectations(shared: Shared, subjects: Sequence[ReducedMaps]) -> Iterator[LabelStatistics]:
    alike: dict[tuple[int, str], list[ReducedMaps]] = {}
    for subject in subjects:
        (dataset, features), *others = subject.features.items()
        evidence = shared.sources[dataset].evidence
        if not others and isinstance(evidence, Linear) and can_fuse(features):
            alike.setdefault((dataset, evidence.of(subject.number)[0]), []).append(subject)
        else:
            yield ParcellationEngine.local_step(shared, subject, None)[1]
    for (dataset, name), group in alike.items():
        linear, weight = shared.sources[dataset]
        assert isinstance(linear, Linear)
        coefficients, each = weight * linear.of(group[0].number)[1], [own.features[dataset] for own in group]
        responsibility, elbo, total = fused_pass(
            shared.log2_prior, coefficients, list(map(linear.linear_features, each))
        )
        constant, more = linear.remainder(each)
        sums = Tally({f"{dataset}:{key}": own for key, own in ({name: total} | more).items()})
        yield LabelStatistics(elbo + weight * constant, sum(own.size for own in group), responsibility, sums)


def _ahead(momentum: float, now: P, before: P) -> P:
    """The part a little further along the way that it has just come, within its constraints."""
    changes, earlier = {}, {name: slot.current() for name, slot in before.slots()}
    for name, slot in now.slots():
        value, constraint = slot.current(), slot.parameter.constraint
        if value is earlier[name]:
            continue
        moved = value.lerp(earlier[name], -momentum)
        if constraint is constraints.real:
            changes[name] = moved
        elif constraint is constraints.sphere:
            changes[name] = moved / moved.norm(dim=-1, keepdim=True)
        elif constraint is constraints.positive:
            changes[name] = moved.maximum(value / 2)
        elif constraint is constraints.simplex:
            moved = moved.clamp_(min=value / 2).mT
            changes[name] = moved.mul_(moved.sum(-2, keepdim=True).reciprocal_()).mT
    return now.with_values(changes) if changes else now


def _anchored(shared: Shared, anchors: list[int], probes: Tensor | None, subject: ReducedMaps) -> Tensor:
    """Responsibilities at the probes, from the prior and the anchoring data sets alone."""
    logits = shared.log2_prior / LOG2_E
    if features := {dataset: own for dataset, own in subject.features.items() if dataset in anchors}:
        logits = logits + observe(shared.sources, subject._replace(features=features))[0]
    return logits[:, probes].softmax(0)
