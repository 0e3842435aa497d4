"""Coordinate ascent between the subjects' sources and their template, with a move out of local optima."""

from functools import partial

import torch

from voxelzoo.guides.tfa import ImageFactors, SourceFactors, TFAGuide
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.tfa import sketch, steps
from voxelzoo.inference.tfa.curvature import tiled
from voxelzoo.inference.tfa.start import STARTS, best_addition, narrow_factors
from voxelzoo.inference.tfa.state import (
    IndependentNormals,
    ReducedImages,
    Shared,
    SubjectSources,
    SubjectVariances,
    image_factors,
    n_axes,
    packed,
    source_prior,
    unpacked,
)
from voxelzoo.inference.tfa.template import around, template_elbo, update_group
from voxelzoo.models import TFA
from voxelzoo.models.checks import require_choice, require_instance
from voxelzoo.models.tfa.axes import of_subjects
from voxelzoo.models.tfa.data import ImageStudy, SubjectImages
from voxelzoo.models.tfa.weights import Weights

TFAState = State[TFA, TFAGuide]

_STALL = 3e-4
"""Sources are relocated once a pass gains fewer nats than this for each value in the data."""

_TRIED_SOURCES = 2
"""How many of the least useful sources must fail to find a better place before the search ends."""

_KEEP_RATIO = 4
"""A source stays if it explains this many times what its replacement would, before either is refined."""

_TRIAL_PASSES = 6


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
        own = not type(model.shape).moments.__module__.startswith("voxelzoo.")
        return super().obstacles(model) + [f"{type(model.shape).__name__}.moments"] * (uneven and own)

    @classmethod
    def stand_in(cls, model: TFA) -> TFA:
        """Any shape is kept, with its parameters at their first values."""
        return super().stand_in(model).replace(shape=model.shape)

    @staticmethod
    def reduce(model: TFA, study: ImageStudy, subject: SubjectImages) -> ReducedImages:
        reduced = ReducedImages.of(subject, study.dtype)
        tiles = tiled(reduced.locations.coordinates)
        return reduced._replace(tiles=tiles) if tiles[1:] else reduced

    def share(self, model: TFA, guide: TFAGuide) -> Shared:
        return Shared(
            model, source_prior(model) if guide.template is None else around(model, packed(guide.template))
        )

    @staticmethod
    def factors(shared: Shared, subject: ReducedImages, local: SubjectSources) -> ImageFactors:
        return image_factors(shared.model, local)

    def start(self, restart: int) -> TFAState:
        model, cells = self.model, self._cells()
        pooled = sketch.pooled(cells, self.subjects.gather(partial(sketch.sketched, cells)))
        sources = narrow_factors(model, STARTS[self.init](model, pooled))
        guide = _guide(model, sources) if self.study.hierarchical else TFAGuide()
        return self.sweep(partial(steps.begin, sources), model, guide, SubjectVariances.of(model))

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
        return model, _guide(model, template)

    def group_elbo(self, model: TFA, guide: TFAGuide) -> float:
        if guide.template is None:
            return 0.0
        return template_elbo(model, packed(guide.template), len(self.subjects))

    def step(self, state: TFAState) -> TFAState:
        after = super().step(state)
        if self.relocate and not isinstance(state, SettledState):
            if (gain := after.elbo - state.elbo) > _STALL * after.statistics.size:
                return after
            if moved := self._relocated(after, after.elbo + gain + 1):
                return moved
        return SettledState(**after.contents())

    def finish(self, state: TFAState) -> tuple[TFA, TFAGuide]:
        model, guide = super().finish(state)
        noise, weight, parts = zip(*self.subjects.gather(_variances, state.locals), strict=True)
        tensor = model.noise_variance.new_tensor
        return model.replace(
            noise_variance=tensor(noise), weight_variance=tensor(weight), weights=of_subjects(parts)
        ), guide

    def _cells(self) -> sketch.Cells:
        sides = self.subjects.gather(partial(sketch.cell_side, self.model.n_sources))
        return sketch.Cells.drawn(sides, n_axes(self.model), self.model.n_sources)

    def _relocated(self, state: TFAState, to_beat: float) -> TFAState | None:
        """The state with one of the least useful sources where most is left to explain, if that is better."""
        cells, model = self._cells(), state.model
        survey = partial(steps.leftover, cells, self.share(model, state.guide))
        sketches, usefulness = zip(*self.subjects.gather(survey, state.locals), strict=True)
        residual, sources = sketch.pooled(cells, sketches), state.statistics.total / len(self.subjects)
        addition, promise = best_addition(model, residual, sources)
        source, (losses, order) = narrow_factors(model, addition), torch.stack(usefulness).sum(0).sort()
        for index in order[losses < _KEEP_RATIO * promise][:_TRIED_SOURCES].tolist():
            if (trial := self._trial(state, index, source, to_beat)).elbo > to_beat:
                return trial
        return None

    def _trial(self, state: TFAState, index: int, source: IndependentNormals, to_beat: float) -> TFAState:
        """Move a source in every subject, and climb until the ELBO is high enough or shows no sign of it."""
        model, guide = state.model, state.guide
        if guide.template is not None:
            guide = _guide(model, packed(guide.template).with_row(index, source))
        trial = self.sweep(partial(steps.move, index, source), model, guide, state.locals)
        for passes_left in reversed(range(_TRIAL_PASSES)):
            if trial.elbo > to_beat:
                break
            earlier, trial = trial.elbo, super().step(trial)
            if trial.elbo + passes_left * (trial.elbo - earlier) < to_beat:
                break
        return trial


def _guide(model: TFA, template: IndependentNormals) -> TFAGuide:
    return TFAGuide(template=SourceFactors().replace(**unpacked(model, template)))


def _variances(subject: ReducedImages, local: SubjectSources) -> tuple[float, float, Weights]:
    return local.variances.noise, local.variances.weight, local.variances.weights
