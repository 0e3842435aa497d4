"""Which figures of some fits can be compared, and which of them differ by more than their errors."""

import math
from collections.abc import Callable, Sequence

from voxelzoo.models.sites import stem_and_subject
from voxelzoo.results import Fit

_PASSES_LEFT = 10
"""A fit stops once a pass gains less than its tolerance. About this many such gains were to come."""


def sample_space(fit: Fit) -> str:
    """What the ELBO is a density of. A factor of the user's own need not be normalised, so it counts."""
    factors = fit.guide.completion.factors if fit.guide.completion else []
    stems = dict.fromkeys(stem_and_subject(name)[0] for name in factors)
    added = f", times the factor {', '.join(stems)} of {fit.model!r}" if stems else ""
    return fit.family.sample_space(fit.model) + added


def n_point_estimates(fit: Fit) -> int:
    """How many numbers the model has fitted with no posterior. An ELBO does not pay for those."""
    stored = fit.model.stored.values().values() if fit.model.stored else ()
    return sum(own.numel() for own in (*(slot.current() for _, slot in fit.model.slots()), *stored))


def elbos_tie(first: Fit, second: Fit) -> bool:
    """Whether two ELBOs are within two standard errors, and what the fits' tolerances leave open."""
    n_values = sum(shape[0] * shape[-1] for shape in first.layout.shapes)
    unconverged = _PASSES_LEFT * n_values * min(first.settings.tol, second.settings.tol)
    rounding = 1e-7 * abs(first.elbo)
    margin = 2 * math.hypot(first.elbo_error, second.elbo_error) + unconverged + rounding
    return abs(first.elbo - second.elbo) <= margin


def ranks(values: Sequence[float], tie: Callable[[int, int], bool]) -> list[int]:
    """For each value, 1 more than the number that are higher and do not `tie` with it."""
    places = range(len(values))
    return [1 + sum(values[j] > values[i] and not tie(i, j) for j in places) for i in places]
