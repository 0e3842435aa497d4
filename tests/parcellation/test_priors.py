"""The smooth atlas and the prior on profiles do what a prior should."""

import numpy as np
import pandas as pd
import torch
from scipy import sparse, stats
from scipy.sparse.csgraph import laplacian
from support import label_agreement

import voxelzoo as vz
from voxelzoo.inference.gradient import gradient_of
from voxelzoo.models import Parcellation
from voxelzoo.models.parcellation.informed import InformedVonMisesFisher
from voxelzoo.models.parcellation.smooth import SmoothAtlas


def test_a_smooth_atlas_helps_a_small_noisy_group():
    maps, truth = vz.simulate(Parcellation(4), subjects=4, locations=(20, 20), noise=4)
    free, smooth = (
        vz.fit(own, maps, restarts=2) for own in (Parcellation(4), Parcellation(4, SmoothAtlas()))
    )
    assert smooth.method == "closed-form"
    assert label_agreement(smooth, truth) > label_agreement(free, truth) + 0.2


def test_the_smooth_prior_is_a_gaussian_with_the_graphs_laplacian():
    weights = sparse.diags_array([[1.0, 2.0, 0.5]], offsets=[1], shape=(4, 4))
    precision = laplacian((weights + weights.T).toarray()) / 0.7**2 + np.eye(4) / 100
    density = stats.multivariate_normal(cov=np.linalg.inv(precision)).logpdf
    logit = np.random.default_rng(0).normal(size=(4, 3))
    found = SmoothAtlas(0.7, weights).replace(logit=logit).log_penalty()
    np.testing.assert_allclose(found, (density(logit.T) - density(np.zeros(4))).sum())


def test_informed_profiles_end_where_the_log_posterior_is_flat():
    maps, truth = vz.simulate(Parcellation(3), subjects=2, locations=60, noise=2)
    expected = pd.DataFrame(truth["profile"] + 0.2 * np.random.default_rng(0).normal(size=(3, 12)))
    emission = InformedVonMisesFisher(expected=expected, strength=300.0)
    fit = vz.fit(Parcellation(3, emission=emission), vz.Fusion([maps], [0.5]), tol=1e-10)
    design, label = fit.data.designs[0].to(torch.float64), torch.arange(3).unsqueeze(-1)

    def likelihood(own):
        total = 0
        for subject, factors in zip(fit.data.subjects, fit.guide.subjects, strict=True):
            observed, _ = own.observations(subject.values.double(), design)
            total += (
                factors.membership.T * own.distribution(label, design, 0).log_prob(observed).sum(-1)
            ).sum()
        return 0.5 * total

    pull, both = (
        gradient_of(fit.model.emission, [InformedVonMisesFisher.log_prior, *terms])["profile"].norm()
        for terms in ([], [likelihood])
    )
    assert both < 0.01 * pull
