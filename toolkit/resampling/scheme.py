"""What a family says about resampling: what to leave out, and how to read a refit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy
import xarray as xr
from pyro.distributions.constraints import Constraint

from voxelzoo.data import Data, Maps
from voxelzoo.guides import Guide
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.models.sites import stem_and_subject
from voxelzoo.resampling.jackknife import LINEAR, Scale, groups, scale_within
from voxelzoo.results import Fit


class Round(NamedTuple):
    """Refits that give the intervals of some variables.

    Attributes:
        over: What is left out, in words.
        names: The variables.
        samples: For each refit, the function that takes the data and gives what remains of it.
    """

    over: str
    names: list[str]
    samples: list[Callable[[Any], Data]]


class Scheme:
    """How one family is resampled. As it stands it suits any model, by leaving out subjects.

    Attributes:
        label: The dimension whose order is arbitrary, if there is one.
        signature: The variable by which a refit's labels are matched to the fit's.
        options: Those of the closed-form engine in a refit.
    """

    label: ClassVar[str | None] = None
    signature: ClassVar[str] = ""
    options: ClassVar[dict[str, Any]] = {}

    def rounds(self, fit: Fit, data: Any, refits: int) -> Iterator[Round]:
        """The rounds that the data allows, each with at most `refits` refits."""
        if len(data.subjects) > 1:
            yield self.over_subjects(data, group_variables(fit), refits)

    def select(self, data: Any, subjects: Sequence[str]) -> Data:
        """The data of the subjects with these labels."""
        return data.select(subjects)

    def start(self, engine: ClosedForm, guide: Guide) -> State:
        """The first state of a refit, given an engine on the fitted model, and the fit's guide."""
        return engine.extend(engine.model.clone(), guide.by_hand().clone())

    def scale(self, fit: Fit, name: str, supports: Mapping[str, Constraint]) -> Scale:
        """The scale on which a variable's intervals are symmetric, given the model's `supports` by name."""
        # The parameters of fused data sets end in the data set's number.
        support = supports.get(name, supports.get(stem_and_subject(name)[0]))
        return LINEAR if support is None else scale_within(support)

    def unseen(self, fit: Fit, name: str) -> xr.DataArray | float:
        """The SD of the part of a variable's error that no choice of data changes."""
        return 0.0

    def over_subjects(self, data: Data, names: list[str], refits: int) -> Round:
        """The round in which each refit lacks a subject, or a few."""
        kept = [np.delete(data.subjects, own).tolist() for own in groups(len(data.subjects), refits)]
        return Round("subjects", names, [partial(self.select, subjects=own) for own in kept])

    def matched(self, refit: xr.Dataset, fitted: xr.Dataset) -> xr.Dataset:
        """A refit's variables under the fit's labels, with NaN for a label that it lacks."""
        if self.label is None or not fitted[self.signature].size:
            return refit
        ours, theirs = (own[self.signature].to_numpy() for own in (fitted, refit))
        rows, columns = scipy.optimize.linear_sum_assignment(np.square(ours[:, None] - theirs).sum(-1))
        labels = fitted[self.label].to_numpy()
        ordered = refit.isel({self.label: columns}).assign_coords({self.label: labels[rows]})
        return ordered.reindex({self.label: labels})


def group_variables(fit: Fit) -> list[str]:
    """The real-valued estimates in a posterior that belong to no subject, location or edge."""
    return [
        str(name)
        for name, own in fit.posterior.items()
        if own.dtype.kind == "f" and own.size and not str(name).endswith("_sd")
        if not {"subject", "location", "edge"} & set(own.dims) and not _is_a_subjects(fit, str(name))
    ]


def _is_a_subjects(fit: Fit, name: str) -> bool:
    """Whether it is one of the `pyro.param` statements NAME_0, NAME_1 and so on, one for each subject."""
    (stem, j), stored = stem_and_subject(name), fit.model.stored.values() if fit.model.stored else {}
    return j is not None and all(f"{stem}_{each}" in stored for each in range(len(fit.layout.subjects)))


def over_partitions(maps: Maps, names: list[str], refits: int) -> Iterator[Round]:
    """The round in which each refit lacks a partition, or a few, if there are several."""
    partitions = list(dict.fromkeys(maps.partition.tolist()))
    if len(partitions) > 1:
        kept = [np.delete(partitions, own).tolist() for own in groups(len(partitions), refits)]
        yield Round("partitions", names, [partial(type(maps).select, partitions=own) for own in kept])
