"""The sets in which a fit's variables lie, so that their intervals can stay there."""

import torch
from pyro.distributions import constraints

from voxelzoo.inference.randomness import isolated
from voxelzoo.models.sites import latent, sites_of
from voxelzoo.models.study import Study
from voxelzoo.results import Fit


def supports_of(fit: Fit, study: Study) -> dict[str, constraints.Constraint]:
    """Those of the model's parameters, and of a variant's sites and `pyro.param` statements, by name."""
    model, supports = fit.model.clone(), dict[str, constraints.Constraint]()
    if fit.reason:  # only a run shows these
        with isolated(0), torch.no_grad():
            for name, site in latent(sites_of(model, study)).items():
                supports |= {name: site["fn"].support, f"{name}_probability": constraints.simplex}
    for _, slot in model.slots():
        name, own = slot.parameter.name, slot.parameter.constraint
        # Data sets may have emissions that differ in the constraint of a parameter.
        supports[name] = own if supports.get(name, own) is own else constraints.real
    return supports | (model.stored.supports() if model.stored else {})
