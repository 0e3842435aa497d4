"""The closed-form engine for graded responses."""

from functools import partial

import torch
from torch import Tensor

from voxelzoo.guides.systems import SystemsGuide
from voxelzoo.guides.systems_subjects import SystemFactors
from voxelzoo.inference.closed_form import LocalStep
from voxelzoo.inference.starts import subsample
from voxelzoo.inference.subjects import Statistics
from voxelzoo.inference.systems import graded, graded_group, group, start
from voxelzoo.inference.systems.differences import weighted
from voxelzoo.inference.systems.engine import FEWEST, SystemsEngine
from voxelzoo.inference.systems.graded import GradedLocal
from voxelzoo.inference.systems.graded_group import GradedGroup
from voxelzoo.inference.systems.local import Regrouping
from voxelzoo.inference.systems.reduced import ReducedSeries
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.checks import InputError


class GradedEngine(SystemsEngine):
    """The same search over systems, with the local and global steps of graded responses."""

    share = staticmethod(graded_group.expectations)  # type: ignore[assignment]
    local_step = staticmethod(graded.local_step)  # type: ignore[assignment]
    moments = staticmethod(graded.moments)  # type: ignore[assignment]

    @staticmethod
    def measure(  # type: ignore[override]
        shared: GradedGroup, subject: ReducedSeries, numbered: tuple[int, SystemFactors]
    ) -> tuple[GradedLocal, Statistics]:
        index, factors = numbered
        assert factors.signal is not None
        own = GradedLocal(factors.signal, factors.memberships().T.contiguous(), index)
        return own, graded.measure(shared, subject, own)

    @staticmethod
    def factors(shared: GradedGroup, subject: ReducedSeries, own: GradedLocal) -> SystemFactors:  # type: ignore[override]
        return graded.to_factors(own)

    def _first_step(self, change: Regrouping, amplitude_first: bool) -> LocalStep:
        return partial(graded.first_step, change)

    def _first_group(
        self, model: FunctionalSystems, restart: int, rehearsed: bool
    ) -> tuple[FunctionalSystems, SystemsGuide]:
        if self.seeding != "k-means":
            raise InputError(f"seeding={self.seeding!r} needs binary responses.")
        each = max(2 * start.SAMPLE // len(self.subjects), FEWEST)
        samples = self.subjects.gather(partial(start.sample_profiles, each, True))
        if (offsets := group.setting_of(model).offsets) is not None:
            samples = [own - offset.to(own) for own, offset in zip(samples, offsets, strict=True)]
        profiles = subsample(torch.cat(sorted(samples, key=_power)), start.SAMPLE)
        total = graded_group.tally(profiles, start.clustered(model, profiles))
        guide = group.update_group(model, total, start.first_categories(model, total))
        if not rehearsed:
            return model, guide
        state = self._on_sample(FEWEST)._rehearse(model, guide, self._n_locations)
        return weighted(state.model, model.weight), state.guide.replace(weight=model.weight)


def _power(profiles: Tensor) -> float:
    """A key by which samples are sorted, so that the subjects' order does not matter."""
    return float(profiles.abs().sum())
