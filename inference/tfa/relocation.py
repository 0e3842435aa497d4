"""The move out of local optima: a source that does little goes to where most is left to explain."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.tfa import sketch, steps
from voxelzoo.inference.tfa.start import best_addition, narrow_factors
from voxelzoo.inference.tfa.state import IndependentNormals, guide_with, packed

_TRIED_SOURCES = 2
"""How many of the least useful sources must fail to find a better place before the search ends."""

_KEEP_RATIO = 4
"""A source stays if it explains this many times what its replacement would, before either is refined."""

_TRIAL_PASSES = 6


def relocated(
    engine: ClosedForm, cells: sketch.Cells, allowed: Callable[[Tensor], Tensor], state: State, to_beat: float
) -> State | None:
    """The state with one of the least useful sources moved, if its ELBO is then above `to_beat`."""
    model, subjects = state.model, engine.subjects
    survey = partial(steps.leftover, cells, engine.share(model, state.guide))
    sketches, usefulness = zip(*subjects.gather(survey, state.locals), strict=True)
    residual, sources = sketch.pooled(cells, sketches), state.statistics.total / len(subjects)
    addition, promise = best_addition(model, residual, sources)
    source, (losses, order) = narrow_factors(model, allowed(addition)), torch.stack(usefulness).sum(0).sort()
    for index in order[losses < _KEEP_RATIO * promise][:_TRIED_SOURCES].tolist():
        if (trial := _trial(engine, state, index, source, to_beat)).elbo > to_beat:
            return trial
    return None


def _trial(engine: ClosedForm, state: State, index: int, source: IndependentNormals, to_beat: float) -> State:
    """Move a source in every subject, and climb until the ELBO is high enough or shows no sign of it."""
    model, guide = state.model, state.guide
    if guide.template is not None:
        guide = guide_with(model, packed(guide.template).with_row(index, source))
    trial = engine.sweep(partial(steps.move, index, source), model, guide, state.locals)
    for passes_left in reversed(range(_TRIAL_PASSES)):
        if trial.elbo > to_beat:
            break
        earlier, trial = trial.elbo, ClosedForm.step(engine, trial)
        if trial.elbo + passes_left * (trial.elbo - earlier) < to_beat:
            break
    return trial
