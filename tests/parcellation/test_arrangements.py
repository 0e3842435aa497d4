"""Arrangements on planted data, in awkward corners, and with graphs that do not suit."""

import numpy as np
import pytest
import torch
from parcellation.cases import ARRANGEMENTS, EMISSIONS
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.special import logsumexp
from support import assert_same, label_agreement

import voxelzoo as vz
from voxelzoo.models import (
    RBM,
    Atlas,
    ConvolutionalRBM,
    Gaussian,
    Independent,
    Parcellation,
    Potts,
    Symmetric,
)
from voxelzoo.models.parcellation.informed import InformedVonMisesFisher
from voxelzoo.models.parcellation.smooth import SmoothAtlas
from voxelzoo.parcellation import normalised_elbo

SHARED = Independent(shared=True)


def lattice(side):
    """The edges along each axis of a square grid."""
    line, eye = sparse.eye_array(side, k=1), sparse.eye_array(side)
    return [sparse.kron(eye, line), sparse.kron(line, eye)]


@pytest.fixture(scope="module")
def small():
    return vz.simulate(Parcellation(3), subjects=3, locations=100)[0]


def test_coupling_helps_on_smooth_parcels():
    fields = gaussian_filter(np.random.default_rng(0).normal(size=(5, 4, 24, 24)), (0, 0, 3, 3), mode="wrap")
    given = {f"label_{j}": (fields[4] + fields[j]).argmax(0).ravel() for j in range(4)}
    maps, truth = vz.simulate(Parcellation(4), given=given, subjects=4, locations=(24, 24), noise=2.2)
    fits = [
        vz.fit(Parcellation(4, own), maps, restarts=2)
        for own in (Independent(), Potts(), ConvolutionalRBM(), RBM())
    ]
    independent, potts, convolutional, rbm = (label_agreement(fit, truth) for fit in fits)
    assert min(potts, convolutional) > independent + 0.15
    assert rbm > independent - 0.1
    assert label_agreement(vz.fit(Parcellation(4, Potts(smoothing=2)), maps, restarts=2), truth) > potts
    assert normalised_elbo(fits[1], steps=100)[0] > normalised_elbo(fits[0])[0]


def test_an_rbm_learns_two_kinds_of_subject():
    kinds = np.random.default_rng(0).integers(2, size=(2, 60))
    given = {f"label_{j}": kinds[j % 2] for j in range(30)}
    maps, truth = vz.simulate(Parcellation(2), given=given, subjects=30, locations=60, noise=2.5)
    independent, rbm = (
        label_agreement(vz.fit(Parcellation(2, own), maps), truth) for own in (Independent(), RBM(2))
    )
    assert rbm > independent + 0.05


def test_the_normalised_elbo_takes_log_z_from_each_subject():
    chain = sparse.eye_array(30, k=1)
    flat = Atlas(np.ones((30, 3)))
    maps, _ = vz.simulate(Parcellation(3), subjects=2, locations=30)
    fit = vz.fit(Parcellation(3, Potts(chain, theta=0.7, base=flat)), maps)
    elbo, error = normalised_elbo(fit, steps=200)
    assert abs(fit.elbo - 2 * 29 * (logsumexp([0.7, 0, 0]) - np.log(3)) - elbo) < 4 * error < 0.5


def test_a_symmetric_atlas_mirrors_its_parcels():
    maps, truth = vz.simulate(Parcellation(4, Symmetric()), subjects=4, locations=(11, 10))
    fit = vz.fit(Parcellation(4, Symmetric()), maps)
    atlas = fit.posterior["atlas"].to_numpy().reshape(10, 11, 4)
    np.testing.assert_array_equal(atlas[:, :, :2], atlas[:, ::-1, 2:])
    np.testing.assert_allclose(atlas[:, :5, :2].sum(-1), 1, rtol=1e-6)
    assert np.diff(fit.trace["elbo"]).min() > -1e-3
    assert label_agreement(fit, truth) > 0.9


def test_a_shared_arrangement_is_an_ordinary_mixture(small):
    posterior = vz.fit(Parcellation(3, SHARED), small, tol=1e-9).posterior
    counts = posterior["membership"].sum(["subject", "location"]) + 1 / 3
    np.testing.assert_allclose(posterior["atlas"], np.tile(counts / counts.sum(), (100, 1)), atol=1e-3)


@pytest.mark.parametrize("method", ["closed-form", "svi"])
@pytest.mark.parametrize("arrangement", ["independent", "potts"])
@pytest.mark.parametrize("part", ["arrangement", "emission"])
def test_a_frozen_part_stays_as_it_is(small, method, arrangement, part):
    model = vz.fit(Parcellation(3, ARRANGEMENTS[arrangement]), small, restarts=1, max_iter=2).model
    model = model.replace(**{part: getattr(model, part).replace(frozen=True)})
    fit = vz.fit(model, small.select(["01", "02"]), method, max_iter=3, tol=0)
    assert_same(getattr(fit.model, part), getattr(model, part))
    assert len(set(fit.trace["elbo"])) > 1 or (arrangement, part, method) == (
        "potts",
        "arrangement",
        "closed-form",
    )


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("emission", ["vmf", "gaussian-gamma"])
def test_isolated_missing_and_empty_things_stay_finite(small, arrangement, emission):
    values, points = np.array(small.values), small.spaces[0].coordinates.copy()
    values[:, :, 5], points[0] = np.nan, -20.5
    nowhere = Atlas(np.c_[np.ones((100, 3)), np.zeros(100)])
    model = Parcellation(4, ARRANGEMENTS[arrangement], EMISSIONS[emission]).with_base(nowhere)
    posterior = vz.fit(model, vz.Maps(values, coordinates=points), max_iter=4).posterior
    assert all(np.isfinite(own).all() for own in posterior.values())
    np.testing.assert_allclose(posterior["membership"].sum("parcel"), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: Parcellation(3, Potts(lattice(9))), "graph has 81 locations, but the data has 100"),
        (lambda: Parcellation(3, Potts(np.eye(100))), "SciPy sparse"),
        (lambda: Parcellation(3, Potts(sparse.eye_array(100))), "no edges"),
        (lambda: Parcellation(3, Potts(sparse.eye_array(100, 99))), "square"),
        (lambda: Parcellation(3, Potts(lattice(10)[0] + lattice(10)[1].T)), "not symmetric"),
        (lambda: Parcellation(3, Potts(lattice(10), theta=[1, 2, 3])), "2 classes"),
        (lambda: Parcellation(3, Potts(theta=1000)), "Lower theta"),
        (lambda: Parcellation(3, SmoothAtlas(graph=lattice(9))), "graph has 81 locations"),
        (lambda: Parcellation(3, SmoothAtlas(graph=-lattice(10)[0])), "cannot be negative"),
        (lambda: Parcellation(3, Potts(base=SmoothAtlas(), learn_base=True)), "Leave out learn_base"),
        (lambda: Parcellation(3, Potts(base=SmoothAtlas(), smoothing=1)), "Leave out smoothing"),
        (lambda: Parcellation(3, SmoothAtlas(shared=True)), "Set its `roughness`"),
        (lambda: Parcellation(3, emission=InformedVonMisesFisher(expected=np.eye(3))), r"needs \(3, 12\)"),
        (lambda: Parcellation(3, emission=InformedVonMisesFisher(expected=np.zeros((3, 12)))), "none all 0"),
        (lambda: Parcellation(3, Atlas(np.ones((99, 3)))), "atlas has 99 locations"),
        (lambda: Parcellation(3, Symmetric()), "in pairs"),
        (lambda: Parcellation(4, Symmetric(mirror=np.roll(np.arange(100), 1))), "pair the locations off"),
        (lambda: Parcellation(101), "101 parcels from 100 locations"),
        (lambda: Parcellation(3, emission=Gaussian(frozen=True)), "has no values"),
        (
            lambda: Parcellation(3, emission=Gaussian(frozen=True).start(torch.eye(3), 1.0)),
            r"needs \(3, 12\)",
        ),
        (lambda: Parcellation(3, emission=vz.models.Multinomial()), "labels from 1 to 3"),
    ],
)
def test_a_model_that_does_not_suit_the_data_gets_a_message(small, model, message):
    with pytest.raises(vz.InputError, match=message):
        vz.fit(model(), small)
