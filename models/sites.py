"""Reading a Pyro program's trace. A site whose name ends in `_j` belongs to subject j."""

import re
from collections.abc import Callable
from typing import Any

from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_factor, site_is_subsample
from torch import Tensor

from voxelzoo.models.study import Study

Site = dict[str, Any]
"""A sample site, as Pyro's trace holds it."""


def sites_of(program: Callable, study: Study) -> dict[str, Site]:
    """The sample sites of one run, with its factors, and without those that plates make."""
    nodes = poutine.trace(program).get_trace(study).nodes
    return {
        name: own for name, own in nodes.items() if own["type"] == "sample" and not site_is_subsample(own)
    }


def latent(sites: dict[str, Site]) -> dict[str, Site]:
    """The sites that are neither data, nor factors, nor a guide's own auxiliary variables."""
    return {
        name: own
        for name, own in sites.items()
        if not (own["is_observed"] or own["infer"].get("is_auxiliary"))
    }


def factors(sites: dict[str, Site]) -> list[str]:
    """The names of the `pyro.factor` statements."""
    return [name for name, own in sites.items() if site_is_factor(own)]


def log_density(site: Site) -> Tensor:
    """A site's terms of the log joint, scaled and masked."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])


def is_discrete(site: Site) -> bool:
    """Whether a site's values are whole numbers."""
    return bool(site["fn"].support.is_discrete)


def stem_and_subject(name: str) -> tuple[str, int | None]:
    """Such as ("label", 3) for "label_3", and ("profile", None) for "profile"."""
    found = re.fullmatch(r"(.*)_(\d+)", name)
    return (found[1], int(found[2])) if found else (name, None)
