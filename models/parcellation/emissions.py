"""Emissions: the distribution of a location's data given its label."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import ClassVar, Self

import torch
from pyro.distributions import Categorical, Distribution
from torch import Tensor

from voxelzoo.models.checks import InputError
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.base import AUTO, Freezable
from voxelzoo.models.parcellation.data import Design

Sums = dict[str, Tensor]
"""Statistics by name. Those of several subjects add name by name."""

Evidence = Callable[[Tensor, int], tuple[Tensor, Callable[[Tensor], Sums]]]
"""Takes a subject's features and index. Gives its log likelihoods (parcel, location), and the function
that turns its responsibilities into statistics."""


class Emission(Freezable):
    """The likelihood of one location's data, given its parcel.

    `start` and `distribution` define it, and are enough for both engines: EM then takes gradient steps.
    `features`, `evidence` and `update` together give it a closed-form M-step.

    Attributes:
        likelihood_weight: The multiplier of its log likelihood, or "auto" for the one that best predicts
            held-out data. Below 1, it allows for noise that is not as independent as the emission assumes.
    """

    sample_space: ClassVar[str] = "values"
    """What it gives a density to. ELBOs compare only if this is the same. "labels" are read as they are."""
    observation_axes: ClassVar[tuple[str, ...]] = ("map",)
    """The axes of one location's `observations`."""

    free_methods: ClassVar[tuple[str, ...]] = (
        "start",
        "for_subjects",
        "estimates",
        "to_maps",
        "update_subjects",
        "anchors",
        "check",
        "for_study",
        "for_parcels",
        "planted",
        "drawn",
        "derived",
        "axes_of",
        "shown_profile",
        "bytes_per_location",
    )

    likelihood_weight: float | str = field(default=1.0, kw_only=True)

    profile = Parameter("parcel", "condition")

    @property
    def power(self) -> float:
        """The likelihood's weight as a number, which is 1 until a fit has chosen it."""
        return 1.0 if self.likelihood_weight == AUTO else float(self.likelihood_weight)

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        """A copy with start values, given rough means (parcel, condition) and the data's SD around them."""
        return self.replace(profile=profile)

    @abstractmethod
    def distribution(self, label: Tensor, design: Design, subject: int) -> Distribution:
        """The distribution of a subject's `observations`, with batch shape (*label.shape, repeat)."""

    def observations(self, values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
        """What `distribution` scores, (location, repeat, ...), and which of it is present.

        `values` is (observation, location). By default each observation is a repeat.
        """
        present = values.isfinite()
        # What is missing is masked out, but it has to lie in the support, as any measured value does.
        return values.where(present, values[present][0] if present.any() else 1).T, present.T

    def to_maps(self, observations: Tensor, design: Design) -> Tensor:
        """Maps (observation, location) that have these `observations`."""
        return observations.T

    def estimates(self, values: Tensor, design: Design) -> Tensor:
        """What starts cluster: an estimate of each location's profile, or NaN. (condition, location)"""
        return design.estimates(values)

    def check(self, design: Design, partitions: Sequence[str]) -> None:
        """Refuse a design that it cannot model. `partitions` are their names."""

    def for_study(self, measured: Tensor, design: Design) -> Self:
        """A copy that knows which partitions each subject has. (subject, partition)"""
        return self

    def for_parcels(self, n_parcels: int) -> Self:
        """A copy that knows the number of parcels, if it needs that to read the maps."""
        return self

    def planted(self, profile: Tensor, noise: Tensor) -> Self:
        """A copy with the values that a simulation uses."""
        return self.start(profile, noise)

    def drawn(self) -> Self:
        """For a simulation, a copy in which the subjects' own parameters are drawn from their prior."""
        return self

    def derived(self) -> dict[str, tuple[tuple[str, ...], Tensor]]:
        """What a posterior shows besides the parameters: each variable's axes and values."""
        return {}

    def axes_of(self, parameter: str) -> tuple[str, ...]:
        """The names of a parameter's axes."""
        return getattr(type(self), parameter).dims

    def shown_profile(self) -> Tensor | None:
        """What tables and figures show of each parcel. (parcel, condition)"""
        return self.parameters().get("profile")

    def bytes_per_location(self, n_conditions: int, n_partitions: int) -> int:
        """Roughly the size of one subject's features."""
        return 4 * (n_conditions * (1 if self.closed_form else n_partitions) + 2)

    def for_subjects(self, n_subjects: int) -> Self:
        """A copy with start values for the parameters that each of some new subjects has for itself."""
        return self

    @property
    def anchors(self) -> bool:
        """Whether it tells the parcels apart before any fitting, so that the other parts start from it."""
        return self.frozen

    @property
    def closed_form(self) -> bool:
        """Whether there are `evidence` and `update`, written for this distribution and these parameters."""
        return _has_closed_form(type(self))

    def features(self, values: Tensor, design: Design) -> Tensor:
        """All that the likelihood needs of one subject's maps, and 0 where missing. (feature, location)"""
        raise NotImplementedError

    def evidence(self, design: Design) -> Evidence:
        """The E-step's side of the emission, with whatever is the same for all subjects worked out once."""
        raise NotImplementedError

    def update(self, sums: Sums, design: Design) -> Self:
        """The M-step, from the statistics of `evidence`, summed over subjects."""
        raise NotImplementedError

    def update_subjects(self, sums: Sums) -> Self:
        """The M-step of only those parameters that each subject has for itself."""
        return self


@cache
def _has_closed_form(kind: type[Emission]) -> bool:
    if kind.update is Emission.update:
        return False
    blank, fast = object.__new__(kind), ("features", "evidence", "update")
    stale = blank.overrides(since=["update"], besides=fast)
    # A log prior or a new parameter is no concern of the evidence, unless the distribution is new too.
    scoring = blank.overrides(since=["evidence"], besides=(*fast, "log_prior"))
    return not stale and not any(callable(getattr(kind, name.partition(".")[2])) for name in scoring)


@dataclass
class Linear:
    """The evidence of a log likelihood `coefficients @ features`. A pass is then two matrix products.

    Its statistic, the features summed with their responsibilities (parcel, feature), is named "total".
    If the coefficients are (subject, parcel, feature), each subject's is named by its index.
    """

    coefficients: Tensor

    def of(self, subject: int) -> tuple[str, Tensor]:
        """The name of a subject's statistic, and its coefficients (parcel, feature)."""
        if self.coefficients.ndim == 2:
            return "total", self.coefficients
        return str(subject), self.coefficients[subject]

    def __call__(self, features: Tensor, subject: int) -> tuple[Tensor, Callable[[Tensor], Sums]]:
        name, coefficients = self.of(subject)
        return coefficients.to(features.dtype) @ features, partial(_total, name, features)

    def linear_features(self, features: Tensor) -> Tensor:
        """Those that the coefficients multiply. A subclass may have more after them, for `remainder`."""
        return features[: self.coefficients.shape[-1]]

    def remainder(self, features: Sequence[Tensor]) -> tuple[float, Sums]:
        """What some subjects add to the log likelihood and the statistics, whatever their labels."""
        return 0.0, {}


def _total(name: str, features: Tensor, responsibility: Tensor) -> Sums:
    return {name: (responsibility.to(features.dtype) @ features.T).double()}


class Multinomial(Emission):
    """Each map holds labels from 1 to K, which are noisy copies of the true ones. 0 is missing.

    A map shows the true label with e^w times the probability of any one other label.
    """

    words: ClassVar[str] = "noisy copies of the labels"
    sample_space: ClassVar[str] = "labels"

    n_labels: int = field(default=0, kw_only=True, repr=False)

    log_odds = Parameter(step=1.0)

    @property
    def anchors(self) -> bool:
        return True

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        return self.replace(n_labels=len(profile), log_odds=spread.new_tensor(math.log(len(profile)) + 1))

    def for_parcels(self, n_parcels: int) -> Self:
        return self.replace(n_labels=n_parcels)

    def planted(self, profile: Tensor, noise: Tensor) -> Self:
        """`noise` is the odds that a map shows a wrong label."""
        return self.replace(n_labels=len(profile), log_odds=(max(len(profile) - 1, 1) / noise).log().float())

    def shown_profile(self) -> Tensor:
        return self.confusion().exp()

    def bytes_per_location(self, n_conditions: int, n_partitions: int) -> int:
        return 4 * (self.n_labels + 2)

    def confusion(self) -> Tensor:
        """The log probability of each shown label. (parcel, label)"""
        log_odds = self.log_odds
        return (log_odds * torch.eye(self.n_labels).to(log_odds)).log_softmax(-1)

    def distribution(self, label: Tensor, design: Design, subject: int) -> Distribution:
        single = Categorical(logits=self.confusion()[label].unsqueeze(-2))
        return single.expand((*label.shape, len(design.matrix)))

    def observations(self, values: Tensor, design: Design) -> tuple[Tensor, Tensor]:
        present = values.isfinite() & (values != 0)
        labels = values.where(present, 1)
        wrong = (labels != labels.round()) | (labels < 1) | (labels > self.n_labels)
        if wrong.any():
            raise InputError(
                f"The multinomial emission takes maps of labels from 1 to {self.n_labels}, with 0 for none, "
                f"but one holds {float(labels[wrong][0]):g}. Use more parcels, or another emission."
            )
        return labels.T.long() - 1, present.T

    def to_maps(self, observations: Tensor, design: Design) -> Tensor:
        return observations.T.float() + 1

    def estimates(self, values: Tensor, design: Design) -> Tensor:
        count = self.features(values, design).double()
        return count / count.sum(0)

    def features(self, values: Tensor, design: Design) -> Tensor:
        """How often each label is shown."""
        labels, present = self.observations(values, design)
        count = values.new_zeros(self.n_labels, len(labels))
        return count.scatter_add_(0, labels.T, present.T.to(values.dtype))

    def evidence(self, design: Design) -> Evidence:
        return Linear(self.confusion())

    def update(self, sums: Sums, design: Design) -> Self:
        """w = log((K − 1) m / (1 − m)), with m the share of true labels. It is the framework's eq. 34."""
        share = sums["total"].trace() / sums["total"].sum()
        return self.replace(log_odds=share.logit(1e-9) + math.log(max(self.n_labels - 1, 1)))
