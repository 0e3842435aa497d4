"""Contrastive divergence finds a planted θ. A fit starts it at about 0.5, or 0.8 with hidden units."""

import numpy as np
import pytest
from parcellation.test_arrangements import SHARED, lattice
from support import label_agreement

import voxelzoo as vz
from voxelzoo.models import Atlas, ConvolutionalRBM, Independent, Parcellation, Potts


def theta(model, maps, **options):
    return vz.fit(model, maps, restarts=2, **options).posterior["coupling"].item()


@pytest.mark.parametrize(
    ("kind", "planted", "options"),
    [
        (Potts, 0.85, {}),
        (Potts, 0.85, {"positive": "mean-field"}),
        (Potts, 0.85, {"positive": "gibbs", "negative": "persistent", "sweeps": 3}),
        (Potts, 0.85, {"method": "svi", "max_iter": 60}),
        (ConvolutionalRBM, 0.6, {}),
    ],
)
def test_a_planted_coupling_comes_back(kind, planted, options):
    truth = Parcellation(3, kind(theta=planted, base=SHARED))
    maps, _ = vz.simulate(truth, subjects=4, locations=(30, 30), noise=0.7)
    model, close = Parcellation(3, kind(base=SHARED)), pytest.approx(planted, rel=0.15)
    assert theta(model, maps, **options | {"max_iter": 0}) != close
    assert theta(model, maps, **options) == close


def test_the_defaults_find_it_under_heavy_noise_where_mean_field_does_not():
    planted = Parcellation(8, Potts(theta=0.8, base=SHARED))
    maps, truth = vz.simulate(planted, locations=(30, 30), noise=2.4)
    assert label_agreement(vz.fit(Parcellation(8), maps, restarts=2), truth) < 0.45
    model = Parcellation(8, Potts(base=SHARED))
    assert theta(model, maps) == pytest.approx(0.8, rel=0.15)
    assert theta(model, maps, positive="mean-field") < 0.64


def test_a_gradient_that_is_mostly_noise_still_moves_it():
    """A sharp atlas leaves only its borders to tell of θ, so a single pass says little."""
    atlas = Atlas(vz.simulate(Parcellation(4), subjects=1, locations=(30, 30))[1]["atlas"].to_numpy())
    maps, _ = vz.simulate(Parcellation(4, Potts(theta=1.0, base=atlas)), subjects=20, noise=4)
    assert theta(Parcellation(4, Potts(base=atlas)), maps) == pytest.approx(1.0, rel=0.25)


@pytest.mark.parametrize(("base", "noise"), [(SHARED, 2.7), (Independent(), 2.0)], ids=["even", "compact"])
def test_joint_learning_with_persistent_chains_does_not_run_away(base, noise):
    planted = Parcellation(4, Potts(theta=0.8, base=base))
    maps, _ = vz.simulate(planted, locations=(30, 30), noise=noise)
    model = Parcellation(4, Potts(base=base, learn_base=True, learn_emission=True))
    assert theta(model, maps, negative="persistent") == pytest.approx(0.8, rel=0.2)


def test_each_class_and_each_edge_learns_its_own_coupling():
    planted = Parcellation(3, Potts(lattice(16), theta=[1.2, 0.3], base=SHARED))
    maps, _ = vz.simulate(planted, subjects=20, noise=0.5)
    by_class = vz.fit(Parcellation(3, Potts(lattice(16), base=SHARED)), maps, restarts=1)
    np.testing.assert_allclose(by_class.posterior["coupling"], [1.2, 0.3], atol=0.1)
    by_edge = vz.fit(Parcellation(3, Potts(sum(lattice(16)), per_edge=True, base=SHARED)), maps, restarts=1)
    first, second = by_edge.model.arrangement.graph.ends.T
    found, along = by_edge.posterior["coupling"].to_numpy(), (second - first == 1).numpy()
    assert found[along].mean() > found[~along].mean() + 0.3
    assert found.mean() == pytest.approx(0.75, abs=0.1)
