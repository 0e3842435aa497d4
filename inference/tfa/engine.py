"""Coordinate ascent between the subjects' sources and their template, with a move out of local optima."""

import copy
from functools import cached_property, partial

import torch
from torch import Tensor

from voxelzoo.guides.tfa import ImageFactors, TFAGuide
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.tfa import coarse, sketch, steps, tying
from voxelzoo.inference.tfa.curvature import in_tiles
from voxelzoo.inference.tfa.relocation import relocated
from voxelzoo.inference.tfa.start import STARTS, narrow_factors
from voxelzoo.inference.tfa.state import (
    ReducedImages,
    Shared,
    SubjectSources,
    SubjectVariances,
    guide_with,
    image_factors,
    n_axes,
    packed,
    source_prior,
)
from voxelzoo.inference.tfa.template import around, template_elbo, update_group
from voxelzoo.models import TFA
from voxelzoo.models.axes import of_subjects
from voxelzoo.models.checks import require_choice, require_instance
from voxelzoo.models.tfa.data import ImageStudy, SubjectImages
from voxelzoo.models.tfa.locations import spacing
from voxelzoo.models.tfa.noise import Noise
from voxelzoo.models.tfa.weights import Weights

TFAState = State[TFA, TFAGuide]

_STALL = 3e-4
"""Sources are relocated once a pass gains fewer nats than this for each value in the data."""

_FREE_PASSES = 12
"""The most passes in which subjects' sources are watched for drifting apart."""


class SettledState(State[TFA, TFAGuide]):
    """A state in which relocation has been tried, and has nothing more to give."""


class TFAEngine(ClosedForm[TFA, TFAGuide]):
    """The closed-form engine of `TFA`. Each subject's variances are part of its local state.

    Args:
        model: With its priors scaled to the study, and a first value for each parameter.
        study: The subjects.
        init: Where the sources start: "greedy", "hotspot" or "k-means".
        relocate: Whether to move the least useful source when ascent stalls, if that raises the ELBO.
    """

    defaults = Settings(restarts=1, max_iter=200, tol=1e-5)
    observed = r"images_\d+"
    study: ImageStudy
    local_step = staticmethod(steps.improve)
    measure = staticmethod(steps.measure)

    def __init__(self, model: TFA, study: ImageStudy, *, init: str = "greedy", relocate: bool = True) -> None:
        require_choice("init", init, STARTS)
        require_instance("relocate", relocate, bool)
        super().__init__(model, study)
        self.init, self.relocate = init, relocate

    @classmethod
    def obstacles(cls, model: TFA) -> list[str]:
        """A shape's own moments need not weigh the locations, as noise per location would have them."""
        uneven = model.noise.precision_prior(torch.ones(())) is not None
        unweighted = uneven and not model.shape.weighs_locations
        return super().obstacles(model) + [f"{type(model.shape).__name__}.moments"] * unweighted

    @classmethod
    def stand_in(cls, model: TFA) -> TFA:
        """Any shape is kept, with its parameters at their first values."""
        return super().stand_in(model).replace(shape=model.shape)

    @staticmethod
    def reduce(model: TFA, study: ImageStudy, subject: SubjectImages) -> ReducedImages:
        reduced = in_tiles(ReducedImages.of(subject, study.dtype))
        needless = study.fitted or not model.shape.weighs_locations
        cells = None if needless else coarse.coarsened(reduced, model.n_sources)
        return reduced._replace(coarse=cells and in_tiles(cells))

    def share(self, model: TFA, guide: TFAGuide) -> Shared:
        return Shared(
            model, source_prior(model) if guide.template is None else around(model, packed(guide.template))
        )

    @staticmethod
    def factors(shared: Shared, subject: ReducedImages, local: SubjectSources) -> ImageFactors:
        return image_factors(shared.model, local)

    def first_stage(self) -> "TFAEngine | None":
        """Large images are first fitted in coarse cells, with the same noise everywhere."""
        if not any(self.subjects.gather(coarse.is_large)):
            return None
        first = copy.copy(self)
        first.model, first.subjects = self.model.replace(noise=Noise()), coarse.CoarseSubjects(self.subjects)
        return first

    def promote(self, state: TFAState) -> TFAState:
        model = state.model.replace(noise=self.model.noise)
        return SettledState(**self.sweep(steps.refine, model, state.guide, state.locals).contents())

    def start(self, restart: int) -> TFAState:
        model, cells = self.model, self._cells()
        pooled = sketch.pooled(cells, self.subjects.gather(partial(sketch.sketched, cells)))
        places = STARTS[self.init](model, pooled)
        state = self._begun(model, places)
        if (
            self.study.hierarchical
            and model.tie_strays
            and not model.centre_jitter
            and (tied := self._tied(state))
        ):
            return self._begun(tied, places)
        return state

    def adopt(self, model: TFA, guide: TFAGuide) -> TFAState:
        guide = guide.by_hand().clone()
        before = list(zip(guide.subjects, SubjectVariances.of(model), strict=True))
        return self.sweep(self.measure, model.clone(), guide, before)

    def extend(self, model: TFA, guide: TFAGuide) -> TFAState:
        factors = [None if j is None else guide.subjects[j] for j in self.study.fitted]
        template = None if guide.template is None else narrow_factors(model, packed(guide.template).mean)
        earlier = list(zip(factors, SubjectVariances.of(model), strict=True))
        return self.sweep(partial(steps.extend, template), model, guide, earlier)

    def known_subjects(self) -> list[int]:
        return [j for j, earlier in enumerate(self.study.fitted) if earlier is not None]

    def global_step(self, state: TFAState) -> tuple[TFA, TFAGuide]:
        if state.guide.template is None:
            return state.model, state.guide
        model, template = update_group(state.model, state.statistics, len(self.subjects))
        template = template.replace(
            mean=self._allowed(model, template.mean, state.guide.template.centre_mean)
        )
        return model, guide_with(model, template)

    def group_elbo(self, model: TFA, guide: TFAGuide) -> float:
        if guide.template is None:
            return 0.0
        return template_elbo(model, packed(guide.template), len(self.subjects))

    def step(self, state: TFAState) -> TFAState:
        after = super().step(state)
        if self.relocate and not isinstance(state, SettledState):
            if (gain := after.elbo - state.elbo) > _STALL * after.statistics.size:
                return after
            allowed = partial(self._allowed, after.model)
            if moved := relocated(self, self._cells(), allowed, after, after.elbo + gain + 1):
                return moved
        return SettledState(**after.contents())

    def finish(self, state: TFAState) -> tuple[TFA, TFAGuide]:
        model, guide = super().finish(state)
        noise, weight, parts = zip(*self.subjects.gather(_variances, state.locals), strict=True)
        tensor = model.noise_variance.new_tensor
        return model.replace(
            noise_variance=tensor(noise), weight_variance=tensor(weight), weights=of_subjects(parts)
        ), guide

    @cached_property
    def _spacing(self) -> float:
        return min(self.subjects.gather(_spacing))

    def _allowed(self, model: TFA, sources: Tensor, before: Tensor | None = None) -> Tensor:
        return tying.confined(self.subjects, self._spacing, sources, before) if model.tied else sources

    def _begun(self, model: TFA, places: Tensor) -> TFAState:
        sources = narrow_factors(model, self._allowed(model, places))
        guide = guide_with(model, sources) if self.study.hierarchical else TFAGuide()
        return self.sweep(partial(steps.begin, sources), model, guide, SubjectVariances.of(model))

    def _tied(self, state: TFAState) -> TFA | None:
        """The model with tied centres, if a few free passes from a start lead them astray."""
        for _ in range(_FREE_PASSES):
            before, state = state.elbo, super().step(state)
            if tying.astray(state.model, state.statistics, len(self.subjects)):
                variances = self.subjects.gather(partial(tying.centre_variance, self.model), state.locals)
                return tying.tied(self.model, variances)
            if state.elbo - before < _STALL * state.statistics.size:
                break
        return None

    def _cells(self) -> sketch.Cells:
        sides = self.subjects.gather(partial(sketch.cell_side, self.model.n_sources))
        return sketch.Cells.drawn(sides, n_axes(self.model), self.model.n_sources)


def _spacing(subject: ReducedImages) -> float:
    return spacing(subject.locations.coordinates)


def _variances(subject: ReducedImages, local: SubjectSources) -> tuple[float, float, Weights]:
    return local.variances.noise, local.variances.weight, local.variances.weights
