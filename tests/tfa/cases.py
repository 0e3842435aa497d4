from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from support import Case

import voxelzoo as vz
from voxelzoo.models import TFA


def share_within_1_mm(fit, truth):
    distance = cdist(truth["centre"], fit.posterior["centre"])
    return (distance[linear_sum_assignment(distance)] < 1).mean()


def plant():
    return vz.simulate(TFA(3), images=40, locations=343, noise=0.3)


CASES = [Case("tfa", TFA(3), plant, enough=1, recovery=share_within_1_mm)]
