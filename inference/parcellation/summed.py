"""The log likelihood of a parcellation with its labels summed out, from its Pyro program.

If labels are independent given the parameters, and nothing else is latent, this is the ELBO at the best
guide. Pyro's own enumeration would apply a likelihood's weight after the sum, and not before it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from pyro import poutine
from torch import Tensor

from voxelzoo.models.sites import Site, log_density, sites_of
from voxelzoo.models.study import Study


class SummedLabels(NamedTuple):
    """A loss for `pyro.infer.SVI`, which needs no guide."""

    n_parcels: int

    def __call__(self, model: Callable, guide: Callable, study: Study) -> Tensor:
        """−Σ_subjects Σ_locations log Σ_labels p(label) p(data | label), and the priors on parameters."""
        sites = self._sites(model, study)
        terms = [
            scale * joint.logsumexp(0).sum(dtype=torch.float64) for scale, joint in _joints(sites, study)
        ]
        return -torch.stack(terms + [log_density(site).sum().double() for site in sites.values()]).sum()

    @torch.no_grad()
    def memberships(self, model: Callable, study: Study) -> list[Tensor]:
        """Each subject's exact posterior. (location, parcel)"""
        return [joint.softmax(0).T for _, joint in _joints(self._sites(model, study), study)]

    def _sites(self, model: Callable, study: Study) -> dict[str, Site]:
        every = torch.arange(self.n_parcels).unsqueeze(-1)
        return sites_of(poutine.condition(model, {f"label_{j}": every for j in study.indices()}), study)


def _joints(sites: dict[str, Site], study: Study) -> Iterator[tuple[float, Tensor]]:
    """Each subject's scale in the batch and log joint (parcel, location). It takes their sites away."""
    for j in study.indices():
        scale, plate = sites[f"label_{j}"]["scale"], f"locations_{j}"
        own = [name for name, site in sites.items() if any(p.name == plate for p in site["cond_indep_stack"])]
        first, *others = (log_density(sites.pop(name)) for name in own)
        yield scale, sum(others, first) / scale
