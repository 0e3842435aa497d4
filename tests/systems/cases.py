from support import Case

import voxelzoo as vz
from voxelzoo.models import FunctionalSystems


def plant():
    model = FunctionalSystems(profile_prior=(0.3, 0.3))
    return vz.simulate(model, subjects=2, locations=80, conditions=16, systems=3, runs=1, repeats=6)


def jensen_gap(fit):
    """Half the variance of log π, times the curvature of the urn in log π, which is below 1 per table."""
    return 0.5 * fit.model.max_systems * len(fit.layout.subjects)


CASES = [Case("systems", FunctionalSystems(6, alpha=5), plant, enough=0.8, gap=jensen_gap)]
