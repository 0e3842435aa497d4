import numpy as np
import pytest
import torch
from scipy.stats import vonmises_fisher
from support import label_agreement

import voxelzoo as vz
from voxelzoo.models import RBM, HierarchicalVonMisesFisher, Independent, Parcellation, Potts, Symmetric
from voxelzoo.parcellation import align


def planted(epsilon, sigma, kappa, subjects=12, conditions=20, locations=900, **options):
    emission = HierarchicalVonMisesFisher().replace(
        subject_concentration=torch.as_tensor(epsilon).double().expand(3),
        session_concentration=torch.as_tensor(sigma).double().expand(3),
        concentration=torch.tensor(kappa).double(),
    )
    model = Parcellation(3, emission=emission)
    return vz.simulate(model, subjects=subjects, conditions=conditions, locations=locations, **options)


def test_the_prior_is_the_hierarchy_integrated_over_the_subjects_profile():
    """On the circle the integral is a sum over angles. The second subject lacks a partition."""
    random, measured = np.random.default_rng(0), np.array([[True, True], [False, True]])

    def unit(angle):
        return np.stack([np.cos(angle), np.sin(angle)], -1)

    group, sessions = unit(random.normal(size=1)), unit(random.normal(size=(2, 2, 1)))
    grid, expected = unit(np.linspace(0, 2 * np.pi, 500, endpoint=False)), 0
    for own, has in zip(sessions, measured, strict=True):
        density = vonmises_fisher(group[0], 3).pdf(grid)
        for session in own[has]:
            density *= vonmises_fisher(session[0], 7).pdf(grid)
        expected += np.log(2 * np.pi * density.mean()) - 1e-4 * (3 + 7 * has.sum())
    emission = HierarchicalVonMisesFisher(likelihood_weight=0.5, measured=torch.tensor(measured)).replace(
        profile=group,
        session_profile=sessions,
        subject_concentration=np.array([3.0]),
        session_concentration=np.array([7.0]),
    )
    assert float(emission.log_prior()) == pytest.approx(0.5 * expected)


def test_planted_concentrations_come_back_even_if_some_runs_are_missing():
    """Both start near 90. The weight on the likelihood must not shrink the profiles."""
    epsilon, sigma = np.array([25.0, 40, 250]), np.array([300.0, 200, 40])
    maps, truth = planted(epsilon, sigma, 40.0, subjects=150, locations=300, partitions=3)
    values = np.array(maps.values)
    values[::2, -20:] = np.nan
    maps = vz.Maps(values, condition=maps.conditions * 3, partition=maps.partition)
    model = Parcellation(3, emission=HierarchicalVonMisesFisher(likelihood_weight=0.5))
    found = align(vz.fit(model, maps, restarts=1).posterior, truth)
    assert found["subject_concentration"].to_numpy() == pytest.approx(epsilon, rel=0.3)
    assert found["session_concentration"].to_numpy() == pytest.approx(sigma, rel=0.2)
    assert float(found["concentration"]) == pytest.approx(40, rel=0.02)


def test_it_beats_shared_profiles_only_where_subjects_differ():
    def agreement(maps, truth):
        models = Parcellation(3, emission=HierarchicalVonMisesFisher()), Parcellation(3)
        return [label_agreement(vz.fit(model, maps, restarts=2), truth) for model in models]

    own, shared = agreement(*planted(12.0, 200.0, 7.0, subjects=8))
    assert own > shared + 0.1
    own, shared = agreement(*planted(1e5, 1e5, 5.0, subjects=8))
    assert own == pytest.approx(shared, abs=0.02)


def test_new_subjects_get_profiles_of_their_own_for_any_number_of_runs():
    maps, truth = planted(20.0, 200.0, 15.0, subjects=8, partitions=3)
    fit = vz.fit(
        Parcellation(3, emission=HierarchicalVonMisesFisher()), maps.select(maps.subjects[2:], [1, 2])
    )
    new = align(fit.transform(maps.select(maps.subjects[:2])), truth)
    assert fit.transform(maps.select(maps.subjects[:1]))["profile"].equals(fit.posterior["profile"])
    cosine = (new["session_profile"].to_numpy() * truth["session_profile"].to_numpy()[:2]).sum(-1)
    assert cosine.min() > 0.98


@pytest.mark.parametrize(
    "arrangement", [Independent(shared=True), Symmetric(same_parcels=True), Potts(), RBM(2)]
)
def test_it_works_with_every_arrangement(arrangement):
    model = Parcellation(3, arrangement, HierarchicalVonMisesFisher("both"))
    maps, truth = vz.simulate(model, subjects=3, locations=144)
    assert label_agreement(vz.fit(model, maps, restarts=2), truth) > 0.9


def test_a_new_subject_reaches_its_own_profiles_where_partitions_do_not_differ():
    maps, truth = planted(20.0, 1e6, 15.0, subjects=8)
    fit = vz.fit(Parcellation(3, emission=HierarchicalVonMisesFisher()), maps.select(maps.subjects[1:]))
    new = align(fit.transform(maps.select(maps.subjects[:1])), truth)
    assert float(fit.posterior["session_concentration"].min()) > 1e4
    cosine = (new["subject_profile"][0].to_numpy() * truth["subject_profile"][0].to_numpy()).sum(-1)
    assert cosine.min() > 0.98
