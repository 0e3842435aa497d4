"""EM. The E-step is the arrangement's, and the M-step is each part's own.

Responsibilities are never kept: they follow from the parameters, and are recomputed when asked for.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.guides.parcellation import LabelFactors, ParcellationGuide
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.parcellation.start import start_profiles
from voxelzoo.inference.subjects import Statistics
from voxelzoo.models import Parcellation
from voxelzoo.models.parcellation.arrangements import Arrangement, Inference
from voxelzoo.models.parcellation.data import MapStudy, SubjectMaps

EMState = State[Parcellation, ParcellationGuide]


class ReducedMaps(NamedTuple):
    """The emission's features (feature, location). Starts draw on the maps, where they were `seen`."""

    features: Tensor
    values: Tensor
    seen: Tensor
    size: int


class Shared(NamedTuple):
    """The group's parameters, in the form that a pass over a subject uses."""

    arrangement: Arrangement
    infer: Inference
    coefficients: Tensor


class LabelStatistics(Statistics):
    """Responsibilities (parcel, location), and the features summed with them (parcel, feature)."""

    responsibility: Tensor
    features: Tensor


class ParcellationEngine(ClosedForm[Parcellation, ParcellationGuide]):
    """The closed-form engine of `Parcellation`."""

    defaults = Settings(restarts=8, max_iter=200, tol=1e-6)
    study: MapStudy

    @staticmethod
    def reduce(model: Parcellation, study: MapStudy, subject: SubjectMaps) -> ReducedMaps:
        assert subject.values is not None
        values = subject.values.to(study.dtype)
        _, present = study.design.split_missing(values)
        size = int(present[study.design.partition].sum())
        return ReducedMaps(model.emission.features(values, study.design), values, present.any(0), size)

    def start(self, restart: int) -> EMState:
        n_parcels = self.model.n_parcels
        profile, spread = start_profiles(self.subjects, self.study.design, n_parcels, pooled=restart % 2 == 1)
        model = self.model.replace(
            arrangement=self.model.arrangement.start(self.study.n_locations, n_parcels).to(self.study.dtype),
            emission=self.model.emission.start(profile, spread),
        )
        return self.extend(model, ParcellationGuide())

    def extend(self, model: Parcellation, guide: ParcellationGuide) -> EMState:
        return self.sweep(self.local_step, model, guide)

    def share(self, model: Parcellation, guide: ParcellationGuide) -> Shared:
        return Shared(
            model.arrangement, model.arrangement.inference(), model.emission.coefficients(self.study.design)
        )

    @staticmethod
    def local_step(shared: Shared, subject: ReducedMaps, local: object) -> tuple[None, LabelStatistics]:
        responsibility, elbo = shared.infer(_log_likelihood(shared, subject))
        return None, _statistics(subject, responsibility, elbo)

    @staticmethod
    def measure(
        shared: Shared, subject: ReducedMaps, factors: LabelFactors
    ) -> tuple[LabelFactors, LabelStatistics]:
        responsibility = factors.membership.T.to(subject.features.dtype)
        fit = responsibility * _log_likelihood(shared, subject) + torch.special.entr(responsibility)
        elbo = fit.sum(dtype=torch.float64) + shared.arrangement.expected_log_prob(responsibility)
        return factors, _statistics(subject, responsibility, elbo)

    @staticmethod
    def factors(shared: Shared, subject: ReducedMaps, local: LabelFactors | None) -> LabelFactors:
        if local is not None:
            return local
        return LabelFactors().replace(membership=shared.infer(_log_likelihood(shared, subject))[0].T)

    def global_step(self, state: EMState) -> tuple[Parcellation, ParcellationGuide]:
        model, total = state.model, state.statistics
        arrangement = model.arrangement.update(total.responsibility)
        emission = model.emission.update(total.features, self.study.design)
        return model.replace(arrangement=arrangement, emission=emission), state.guide

    def group_elbo(self, model: Parcellation, guide: ParcellationGuide) -> float:
        return float(model.arrangement.log_penalty())


def _log_likelihood(shared: Shared, subject: ReducedMaps) -> Tensor:
    return shared.coefficients.to(subject.features.dtype) @ subject.features


def _statistics(subject: ReducedMaps, responsibility: Tensor, elbo: Tensor) -> LabelStatistics:
    return LabelStatistics(
        float(elbo), subject.size, responsibility, (responsibility @ subject.features.T).double()
    )
