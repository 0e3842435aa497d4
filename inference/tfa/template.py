"""The template of hierarchical TFA, and the spread of subjects around it. Both have closed forms.

The hierarchy is not in the supplement of Manning et al. (2014). It puts a normal layer under the third and
fourth terms of their eq. S1, which then are the template's.
"""

from torch import Tensor

from voxelzoo.inference.subjects import Statistics
from voxelzoo.inference.tfa.state import IndependentNormals, by_parameter, n_axes, source_prior
from voxelzoo.models import TFA

_ROUNDS = 3


class SourceStatistics(Statistics):
    """⟨θ⟩ and ⟨θ²⟩ of a subject's sources' parameters θ. (source, parameter)"""

    total: Tensor
    squares: Tensor


def around(model: TFA, template: IndependentNormals) -> IndependentNormals:
    """A subject's prior if the template were at its mean."""
    return IndependentNormals(template.mean, -_jitter_variance(model).log())


def template_elbo(model: TFA, template: IndependentNormals, n_subjects: int) -> float:
    """−KL of the template from its prior, less what its uncertainty costs each subject."""
    uncertainty = (template.variance / _jitter_variance(model)).sum() / 2
    return -float(template.divergence(source_prior(model)) + n_subjects * uncertainty)


def update_group(model: TFA, sums: SourceStatistics, n_subjects: int) -> tuple[TFA, IndependentNormals]:
    """The best template and jitter for the subjects' sources, by a few rounds of ascent."""
    prior = source_prior(model)
    for _ in range(_ROUNDS):
        template = _best_template(model, prior, sums, n_subjects)
        model = _with_best_jitter(model, template, sums, n_subjects)
    return model, template


def _best_template(
    model: TFA, prior: IndependentNormals, sums: SourceStatistics, n_subjects: int
) -> IndependentNormals:
    """The conjugate update, always from the prior: precision 1/s₀² + J/s², mean ∝ m₀/s₀² + Σ⟨θ⟩/s²."""
    jitter = _jitter_variance(model)
    precision = 1 / prior.variance + n_subjects / jitter
    mean = (prior.mean / prior.variance + sums.total / jitter) / precision
    return IndependentNormals(mean, precision.log().expand_as(mean))


def _with_best_jitter(
    model: TFA, template: IndependentNormals, sums: SourceStatistics, n_subjects: int
) -> TFA:
    """s² = the mean of ⟨(θ − template)²⟩, over centres and over log widths, unless the model gives it."""
    mean, axes = template.mean, n_axes(model)
    deviation = (sums.squares - 2 * mean * sums.total) / n_subjects + mean**2 + template.variance
    if model.centre_jitter is None and not model.tied:
        model = model.replace(centre_variance=deviation[:, :axes].mean())
    if model.log_width_jitter is None:
        model = model.replace(log_width_variance=deviation[:, axes:].mean())
    centre, log_width = model.jitter_variances()
    return model.replace(centre_variance=centre, log_width_variance=log_width)


def _jitter_variance(model: TFA) -> Tensor:
    return by_parameter(model, *model.jitter_variances())
