from functools import partial

from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from support import Case

import voxelzoo as vz
from voxelzoo.models import TFA, AutoregressiveWeights, ConditionWeights, Ellipsoid, LocationNoise


def centre_errors(posterior, truth):
    """Distances in mm from planted centres to fitted ones: each subject's, if there are several."""
    order = pairing(posterior, truth)
    name = "subject_centre" if "subject_centre" in truth else "centre"
    offset = posterior[name].isel(source=order).to_numpy() - truth[name].to_numpy()
    return (offset**2).sum(-1) ** 0.5


def pairing(posterior, truth):
    """For each planted source, the index of the fitted one that goes with it."""
    return linear_sum_assignment(cdist(truth["centre"], posterior["centre"]))[1]


def share_within_1_mm(fit, truth):
    return (centre_errors(fit.posterior, truth) < 1).mean()


def case(name, model, methods=("svi",), **options):
    plant = partial(vz.simulate, model, images=30, locations=343, noise=0.3, **options)
    stochastic = {"svi": {"max_iter": 150}, "bbvi": {"max_iter": 150, "particles": 30}}
    return Case(name, model, plant, 1, share_within_1_mm, stochastic={m: stochastic[m] for m in methods})


CASES = [
    case("tfa", TFA(3), ("svi", "bbvi")),
    case("tfa-ellipsoid", TFA(3, shape=Ellipsoid())),
    case("tfa-hierarchical", TFA(2), ("svi", "bbvi"), subjects=2, jitter=1.0),
    case("tfa-location-noise-ar", TFA(2, noise=LocationNoise(), weights=AutoregressiveWeights())),
    case("tfa-conditions", TFA(2, weights=ConditionWeights()), subjects=2, jitter=1.0),
]
