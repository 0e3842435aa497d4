"""Which of a program's sites and `pyro.param` statements belong to a subject, and which all share."""

from collections.abc import Callable

import torch
from pyro import poutine

from voxelzoo.inference.completing import explaining
from voxelzoo.models.axes import for_subjects
from voxelzoo.models.checks import InputError
from voxelzoo.models.program import Model
from voxelzoo.models.sites import latent, sites_of, stem_and_subject
from voxelzoo.models.store import Store
from voxelzoo.models.study import Study


def belonging_to_subjects(model: Model, study: Study) -> Callable[[str], bool]:
    """The test of a name. It ends in a subject's number, unless a second subject adds no such name.

    So the model is run on one subject and on two. That tells a shared `beta_0` from the first subject's
    `level_0`, and shows what holds all subjects' values under one name, which is refused.
    """
    try:
        one, two = (_shapes(model, study, count) for count in (1, 2))
    except InputError:  # the model is written for a certain number of subjects
        one = two = {}
    for name, shape in two.items():
        if shape != one[name] if name in one else stem_and_subject(name)[1] is None:
            raise InputError(
                f"In {type(model).__name__}, {name!r} depends on the number of subjects, so its fitted "
                "values cannot be held for others. Give each subject a site or parameter of its own, with a "
                f"name that ends in its number: {name}_0, {name}_1 and so on."
            )
    added = {stem_and_subject(name)[0] for name in two.keys() - one.keys()}
    shared = {name for name in one if stem_and_subject(name)[0] not in added}
    return lambda name: stem_and_subject(name)[1] is not None and name not in shared


def _shapes(model: Model, study: Study, n_subjects: int) -> dict[str, torch.Size]:
    """Those of the latent sites and `pyro.param` statements, on copies of the first subject."""
    model = for_subjects(model.clone(), [None] * n_subjects).replace(stored=(store := Store()))
    with torch.no_grad(), poutine.block(), explaining(f"Running {type(model).__name__}"):
        sites = latent(sites_of(model, study.replace(subjects=[study.subjects[0]] * n_subjects, blanks=())))
    values = {name: site["value"] for name, site in sites.items()} | store.values()
    return {name: value.shape for name, value in values.items()}
