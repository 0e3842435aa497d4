from functools import partial

from support import Case

import voxelzoo as vz
from voxelzoo.models import Gaussian, Parcellation, VonMisesFisher


def with_gaps(model):
    maps, truth = vz.simulate(model, subjects=3, locations=200, conditions=10, noise=1.2)
    maps.values[0][:, :15] = float("nan")
    maps.values[1][:10, 50:60] = float("nan")
    return maps, truth


MODELS = {"vmf": Parcellation(4, emission=VonMisesFisher()), "gaussian": Parcellation(4, emission=Gaussian())}
CASES = [Case(name, model, partial(with_gaps, model), enough=0.8) for name, model in MODELS.items()]
