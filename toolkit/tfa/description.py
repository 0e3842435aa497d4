"""A fit in words: its methods paragraph."""

from collections.abc import Iterator

from voxelzoo.models import Blob, Ellipsoid
from voxelzoo.models.tfa.noise import LocationNoise, Noise
from voxelzoo.models.tfa.prior import SourcePrior
from voxelzoo.models.tfa.weights import AutoregressiveWeights, ConditionWeights, Weights
from voxelzoo.results import Fit
from voxelzoo.tfa.prepare import layout_of

_PAPER = (
    "Manning JR, Ranganath R, Norman KA, Blei DM (2014). Topographic Factor Analysis: a Bayesian model for "
    "inferring brain networks from neural data."
)
_SCALINGS = {
    "subject": "Each location was centred within each run, and each subject was scaled by one number.",
    "location": "Each location was centred within each run, and scaled to unit variance.",
    "none": "The images were neither centred nor scaled.",
}
_WORDS: dict[type, str] = {
    Blob: "isotropic Gaussian",
    Ellipsoid: "axis-aligned Gaussian",
    Noise: "white",
    LocationNoise: "location-specific white",
    SourcePrior: "normal",
    Weights: "independent normal",
    AutoregressiveWeights: "AR(1)",
    ConditionWeights: "condition-specific normal",
}


def describe(fit: Fit) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    model, q = fit.model, fit.posterior
    shape, noise, prior, weights = (
        _WORDS.get(type(part), type(part).__name__)
        for part in (model.shape, model.noise, model.prior, model.weights)
    )
    level = "was estimated" if model.noise_sd is None else f"was fixed, at an SD of {model.noise_sd:g}"
    sentences = [
        f"Each image was modelled as a weighted sum of {model.n_sources} {shape} sources "
        f"plus {noise} noise, by topographic factor analysis (Manning et al., 2014).",
        *_cleaning(fit),
        _SCALINGS[model.scaling],
        f"Centres and log widths had {prior} priors, weights had {weights} priors, and all had independent "
        "normal posteriors.",
        f"The noise {level}.",
    ]
    if fit.guide.template is not None:
        sentences.append(
            "Each subject's centres and log widths were normal around those of a template, with SDs of "
            f"{float(q['centre_jitter']):.2g} mm and {float(q['log_width_jitter']):.2g}."
        )
    if model.tied:
        sentences.append(
            "Since centres drifted apart when their SD was estimated, it was set to a typical centre's "
            "posterior SD, and the template was kept within the mask."
        )
    return " ".join(sentences), [_PAPER]


def _cleaning(fit: Fit) -> Iterator[str]:
    model, counts = fit.model, [basis.shape[1] for own in layout_of(fit).scalings for basis in own.nuisance]
    if any(counts):
        terms = ["any confounds"] * model.remove_confounds
        if model.high_pass is not None:
            terms.append(f"for time series a quadratic trend and cosines up to {model.high_pass:.3g} Hz")
        yield f"Up to {max(counts)} terms were regressed out of each run: {', and '.join(terms)}."
