import os
from functools import partial

import numpy as np
import torch
from parcellation import prior_cases
from pyro.distributions import StudentT, constraints
from support import Case, label_agreement

import voxelzoo as vz
from voxelzoo.models import (
    RBM,
    ConvolutionalRBM,
    Correlated,
    Emission,
    Gaussian,
    GaussianExponential,
    GaussianGamma,
    HierarchicalVonMisesFisher,
    Independent,
    Multinomial,
    Parameter,
    Parcellation,
    Pooled,
    Potts,
    Symmetric,
    VonMisesFisher,
)


class HeavyTailed(Emission):
    """An emission as a user would write it."""

    scale = Parameter(constraint=constraints.positive)

    def start(self, profile, spread):
        return self.replace(profile=profile, scale=spread)

    def distribution(self, label, design, subject):
        return StudentT(torch.tensor(4.0), (self.profile @ design.matrix.T)[label], self.scale)


ARRANGEMENTS = {"independent": Independent(), "potts": Potts(), "rbm": RBM(2), "conv-rbm": ConvolutionalRBM()}
EMISSIONS = {
    "vmf": VonMisesFisher(),
    "gaussian": Gaussian(),
    "gaussian-exp": GaussianExponential(),
    "gaussian-gamma": GaussianGamma(),
    "multinomial": Multinomial(),
    "own": HeavyTailed(),
}


def with_gaps(model):
    noise = 0.6 if isinstance(model.emission, GaussianExponential | Multinomial) else 1.2
    maps, truth = vz.simulate(model, subjects=2, locations=100, conditions=8, noise=noise)
    values = np.array(maps.raw)
    values[0, :, :3] = values[1, :8, 50:60] = np.nan
    return vz.Maps(
        values, condition=maps.conditions * 2, partition=maps.partition, space=maps.spaces[0]
    ), truth


def fused(model):
    data, truth = vz.simulate(model, subjects=3, locations=100, conditions=8, noise=1.2)
    first, second = data.datasets.values()
    return vz.Fusion({"a": first.select(["01", "02"]), "b": second.select(["02", "03"])}, [1, 0.5]), truth


def case(name, model, plant=with_gaps):
    enough = 0.6 if isinstance(model.emission, GaussianExponential) else 0.8
    return Case(
        f"parcellation-{name}",
        model,
        partial(plant, model if model.normalised else prior_cases.uncoupled(model)),
        enough,
        label_agreement if model.normalised else prior_cases.coupling_recovery,
        monotone=model.normalised,
        options={"restarts": 3},
        stochastic={"svi": {"max_iter": 40 if model.normalised else 80}},
    )


PAIRS = {
    (first, second): case(f"{first}-{second}", Parcellation(3, arrangement, emission))
    for first, arrangement in ARRANGEMENTS.items()
    for second, emission in EMISSIONS.items()
}
# These hold every arrangement and every emission. VOXELZOO_EVERY_PAIR=1 runs the suite on all pairs.
SOME = [
    ("independent", "vmf"),
    ("independent", "gaussian-exp"),
    ("independent", "own"),
    ("potts", "gaussian-gamma"),
    ("rbm", "multinomial"),
    ("conv-rbm", "gaussian"),
]
CASES = [
    *prior_cases.CASES,
    *(PAIRS[pair] for pair in (PAIRS if "VOXELZOO_EVERY_PAIR" in os.environ else SOME)),
    case("symmetric", Parcellation(4, Symmetric(same_parcels=True), VonMisesFisher("parcel"))),
    case(
        "potts-per-edge",
        Parcellation(3, Potts(per_edge=True, learn_base=True, learn_emission=True), VonMisesFisher("both")),
    ),
    case("pooled-correlated", Parcellation(3, Pooled(1.5), Correlated(likelihood_weight=0.8))),
    case("hierarchy", Parcellation(3, emission=HierarchicalVonMisesFisher(likelihood_weight=0.5))),
    case(
        "hierarchy-fused", Parcellation(3, Potts(), [Gaussian(), HierarchicalVonMisesFisher("both")]), fused
    ),
    case("fusion", Parcellation(3, Independent(shared=True), [VonMisesFisher("subject"), Gaussian()]), fused),
]
