"""The functional systems model of Lashkari et al. (2012), and its co-clustering of conditions."""

from dataclasses import KW_ONLY, field
from functools import partial
from typing import Any, Self

import pyro
import torch
from pyro.distributions import OneHotCategorical
from torch import Tensor

from voxelzoo.models.checks import (
    InputError,
    require_choice,
    require_count,
    require_instance,
    require_positive,
)
from voxelzoo.models.coupling import sample_coupled
from voxelzoo.models.program import Model
from voxelzoo.models.systems.data import SystemsStudy
from voxelzoo.models.systems.differences import SubjectDifferences, WeighLocations
from voxelzoo.models.systems.priors import DirichletProcess, SystemPrior, sample_sticks
from voxelzoo.models.systems.responses import Binary, Graded, Responses
from voxelzoo.models.systems.signal import EstimatedHRF, SignalLayer
from voxelzoo.models.systems.smooth import SmoothHRF
from voxelzoo.models.systems.urn import PolyaUrn

RESPONSES = {"binary": Binary, "graded": Graded}


class FunctionalSystems(Model):
    """Clusters locations into systems that respond to the same conditions, with no spatial alignment.

    Attributes:
        max_systems: Where the stick-breaking prior is cut off. The data decide how many are used.
        cocluster: Whether the conditions are clustered too, into categories that systems treat alike.
        guide: "structured" is q(z) q(x | z). "mean-field" is the paper's q(z) q(x), which fails sooner as
            the signal weakens.
        prior: Of the group's weights: `DirichletProcess()`, `PitmanYor()`, `FiniteDirichlet()` or your own.
        responses: `Binary()` or `Graded()`, or their names "binary" and "graded".
        signal: How activations become data. By default it is `EstimatedHRF()` for runs,
            `ObservedActivations()` for one binary map per condition, and `FixedDesign()` for other maps.
        differences: `SubjectDifferences()` keeps differences between subjects from becoming systems.
        smooth_hrf: Whether the default signal layer for runs is `SmoothHRF()`.
        alpha: α. The larger it is, the more alike the subjects' system sizes.
        gamma: γ. The larger it is, the more systems are expected.
        chi: χ. The larger it is, the more categories are expected.
        profile_prior: (ω1, ω2) of the Beta prior on activation probabilities.
        f_test: Only locations whose omnibus F-test has a p-value up to this are analysed. The default is
            1e-6 for runs, and 1, which keeps every location, for maps.
    """

    max_systems: int = 40
    _: KW_ONLY
    cocluster: bool = False
    guide: str = "structured"
    prior: SystemPrior = field(default_factory=DirichletProcess)
    responses: Responses = field(default_factory=Binary)
    signal: SignalLayer | None = None
    differences: SubjectDifferences | None = None
    smooth_hrf: bool = False
    alpha: float = 100.0
    gamma: float = 5.0
    chi: float = 1.0
    profile_prior: tuple[float, float] = (1.0, 1.0)
    f_test: float | None = None

    def __post_init__(self) -> None:
        require_count("max_systems", self.max_systems, minimum=2)
        require_instance("cocluster", self.cocluster, bool)
        require_choice("guide", self.guide, ("structured", "mean-field"))
        require_instance("prior", self.prior, SystemPrior)
        if isinstance(self.responses, str):
            require_choice("responses", self.responses, RESPONSES)
            self.responses = RESPONSES[self.responses]()
        require_instance("responses", self.responses, Responses)
        require_instance("smooth_hrf", self.smooth_hrf, bool)
        if self.differences is not None:
            require_instance("differences", self.differences, SubjectDifferences)
        if self.signal is not None:
            require_instance("signal", self.signal, SignalLayer)
            if self.responses.signed and not self.signal.regresses:
                raise InputError(
                    f"Graded responses need a regression, such as signal=FixedDesign(), got {self.signal!r}."
                )
        for name in ("alpha", "gamma", "chi"):
            require_positive(name, getattr(self, name))
        if not isinstance(self.profile_prior, tuple | list) or len(self.profile_prior) != 2:
            raise InputError(f"profile_prior must be a pair of numbers, got {self.profile_prior!r}.")
        for count in self.profile_prior:
            require_positive("profile_prior", count)
        if self.f_test is not None:
            require_positive("The F-test's p-value", self.f_test, at_most=1)

    @classmethod
    def recommended(cls, max_systems: int = 40, **settings: Any) -> Self:
        """The model for real scans, with `SubjectDifferences` and `SmoothHRF`, and any other `settings`."""
        usual: dict[str, Any] = {"differences": SubjectDifferences(), "smooth_hrf": True}
        return cls(max_systems, **usual | settings)

    @property
    def weight(self) -> float:
        """The share of an independent witness that each location counts for."""
        return 1.0 if self.differences is None else self.differences.weight or self.differences.estimate

    def for_runs(self) -> Self:
        """The model with a signal layer for runs, unless it has one."""
        return self.replace(signal=self.signal or (SmoothHRF() if self.smooth_hrf else EstimatedHRF()))

    def forward(self, study: SystemsStudy) -> None:
        if self.signal is None:
            raise InputError("The model has no signal layer yet. Use the model of a fit, or give it one.")
        one = torch.ones((), dtype=study.dtype)
        weight = torch.atleast_2d(self.prior.weights(self.max_systems, self.gamma * one))
        with pyro.plate("systems", self.max_systems, dim=-1):
            entry = self.responses.profile_prior(one.new_tensor(self.profile_prior))
            profile = pyro.sample("profile", entry.expand([study.n_conditions]).to_event(1))
        category = _sample_categories(study.n_conditions, self.chi * one) if self.cocluster else None
        offsets = None if self.differences is None else self.differences.offsets()

        for j, subject in study.plate():
            regressors = self.signal.regressors(j, subject)
            locations = pyro.plate(f"locations_{j}", subject.n_locations, dim=-1)
            # α counts independent witnesses, and so stands for more locations where those are not.
            urn = PolyaUrn(self.alpha / self.weight * weight, subject.n_locations)
            with WeighLocations(self.weight):
                system = sample_coupled(f"system_{j}", urn, locations)
                activations = self.responses.activations(profile, category, system)
                activations.offset = 0.0 if offsets is None else offsets[j]
                observe = partial(self.signal.observe, j, subject, regressors, activations)
                with locations:
                    activations.observed_by(observe, f"activation_{j}", self.signal.linear)


def _sample_categories(n_conditions: int, chi: Tensor) -> Tensor:
    """One-hot, with as many categories as conditions. (..., condition, category)"""
    weight = sample_sticks("category_stick", DirichletProcess().stick_prior(n_conditions, chi))
    with pyro.plate("conditions", n_conditions, dim=-1):
        return pyro.sample("category", OneHotCategorical(logits=weight.clamp(min=1e-37).log()))
