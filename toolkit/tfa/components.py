"""A fit's sources, for the report's interactive view and for images."""

from functools import partial

import numpy as np

from voxelzoo.files.names import subject_titles
from voxelzoo.reports.palette import label_table
from voxelzoo.results import Fit
from voxelzoo.results.components import ComponentMaps, Components, Profiles
from voxelzoo.tfa.networks import group_network
from voxelzoo.tfa.sources import own, source_images


def components(fit: Fit) -> Components:
    """The template's sources with their network, and each subject's with their weights."""
    table, titles = label_table("source", fit.model.n_sources), subject_titles(fit.layout.subjects)
    maps = {title: partial(_of_subject, fit, j) for j, title in enumerate(titles.values())}
    if fit.guide.template is not None:
        maps = {"template": partial(_of_template, fit, table["name"].tolist()), **maps}
    return Components("source", "source's height", table, dict(maps))


def _of_subject(fit: Fit, j: int) -> ComponentMaps:
    weights = Profiles(own(fit.posterior, j)["weight"].to_numpy().T, None, "Its weight in each image")
    return ComponentMaps(fit.layout.spaces[j], source_images(fit, subject=fit.layout.subjects[j]).T, weights)


def _of_template(fit: Fit, names: list[str]) -> ComponentMaps:
    network, caption = group_network(fit), "The correlation of its weights with each source's"
    profiles = None if network is None else Profiles(np.asarray(network), names, caption)
    return ComponentMaps(fit.layout.spaces[0], source_images(fit).T, profiles)
