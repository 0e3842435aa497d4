"""A fit in words: its methods paragraph, and what to be warned of."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from voxelzoo.models import Blob, Ellipsoid
from voxelzoo.results import Fit
from voxelzoo.results.labelled import array
from voxelzoo.tfa.prepare import coordinates_of, layout_of

_PAPER = (
    "Manning JR, Ranganath R, Norman KA, Blei DM (2014). Topographic Factor Analysis: a Bayesian model for "
    "inferring brain networks from neural data."
)
_SCALINGS = {
    "subject": "Each location was centred within each run, and each subject was scaled by one number.",
    "location": "Each location was centred within each run, and scaled to unit variance.",
    "none": "The images were neither centred nor scaled.",
}
_SHAPES = {Blob: "isotropic Gaussian", Ellipsoid: "axis-aligned Gaussian"}


def describe(fit: Fit) -> tuple[str, list[str]]:
    """The paragraph, and the works that it cites."""
    model, q = fit.model, fit.posterior
    shape = _SHAPES.get(type(model.shape), type(model.shape).__name__)
    noise = "was estimated" if model.noise_sd is None else f"was fixed, at an SD of {model.noise_sd:g}"
    sentences = [
        f"Each image was modelled as a weighted sum of {model.n_sources} {shape} sources "
        "plus white noise, by topographic factor analysis (Manning et al., 2014).",
        _SCALINGS[model.scaling],
        "Centres, log widths and weights had normal priors and independent normal posteriors.",
        f"The noise {noise}.",
    ]
    if fit.guide.template is not None:
        sentences.append(
            "Each subject's centres and log widths were normal around those of a template, with SDs of "
            f"{float(q['centre_jitter']):.2g} mm and {float(q['log_width_jitter']):.2g}."
        )
    return " ".join(sentences), [_PAPER]


def cautions(fit: Fit) -> Iterator[str]:
    """Sources that lie far outside the mask."""
    q = fit.guide.template or fit.guide.subjects[0]
    spaces = zip(fit.layout.spaces, fit.layout.kept, strict=True)
    centre = layout_of(fit).frame.restore(array(q.centre_mean))
    size = np.exp(array(q.log_width_mean).reshape(len(centre), -1).max(1) / 2)
    distance = np.min([cdist(centre, coordinates_of(space)[kept]).min(1) for space, kept in spaces], 0)
    if len(outside := 1 + np.flatnonzero(distance > np.maximum(1.5 * size, 4))):
        yield (
            f"Only the tails of some sources reach the mask ({', '.join(map(str, outside))}), so their "
            "centres say little about where the signal is. Try fewer sources, or a wider mask."
        )
