"""Conformance cases of priors. Their labels come out well before anything is learned, so each is scored
by the thing that its prior learns."""

from functools import partial

import numpy as np
from support import Case, label_agreement

import voxelzoo as vz
from voxelzoo.models import Independent, InformedVonMisesFisher, Parcellation, SmoothAtlas, VonMisesFisher

EXPECTED = np.random.default_rng(0).normal(size=(3, 8))


def uncoupled(model):
    """The model to plant: θ = 0 with even probabilities, which is far from where a fit starts θ."""
    return model.replace(arrangement=Independent(shared=True))


def coupling_recovery(fit, truth):
    """The labels' agreement, but 0 unless the interaction is over halfway from its start to the truth."""
    arrangement = fit.model.arrangement
    if "coupling" in arrangement.parameters():
        start = arrangement.start(*arrangement.base.atlas().shape).coupling.mean()
        learned = 1 - abs(arrangement.coupling.mean() / start)
    else:
        learned = _pattern_recovery(fit, truth)
    return label_agreement(fit, truth) * bool(learned > 0.5)


def _pattern_recovery(fit, truth):
    """How well an RBM's hidden units reproduce the difference between two subjects' maps."""
    first, second = fit.guide.subjects[:2]
    explained = fit.model.arrangement.given_hidden(first.hidden - second.hidden)
    return np.corrcoef(explained.flatten(), (first.membership - second.membership).flatten())[0, 1]


def _atlas_recovery(fit, truth):
    found = vz.parcellation.align(fit.posterior, truth)["atlas"]
    return 1 - float(np.square(found - truth["atlas"]).sum() / np.square(1 / 3 - truth["atlas"]).sum())


def _off_the_expected():
    profile = EXPECTED + 0.5 * np.random.default_rng(1).normal(size=EXPECTED.shape)
    emission = VonMisesFisher().replace(profile=profile / np.linalg.norm(profile, axis=1, keepdims=True))
    return vz.simulate(Parcellation(3, emission=emission), subjects=2, locations=100)


def _profile_recovery(fit, truth):
    """The share of the expected profiles' squared error that is gone. Parcels must keep their numbers."""
    expected = EXPECTED / np.linalg.norm(EXPECTED, axis=1, keepdims=True)
    errors = (float(np.square(own - truth["profile"]).sum()) for own in (fit.posterior["profile"], expected))
    return 1 - next(errors) / next(errors)


CASES = [
    Case(
        "parcellation-smooth-atlas",
        Parcellation(3, SmoothAtlas()),
        partial(vz.simulate, Parcellation(3), subjects=2, locations=100, conditions=8),
        0.7,
        _atlas_recovery,
        options={"restarts": 2},
        stochastic={"svi": {"max_iter": 40}},
    ),
    Case(
        "parcellation-informed",
        Parcellation(3, emission=InformedVonMisesFisher(expected=EXPECTED)),
        _off_the_expected,
        0.8,
        _profile_recovery,
        stochastic={"svi": {"max_iter": 40}},
    ),
]
