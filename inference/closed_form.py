"""The shape of every closed-form engine: a local step per subject, and a global step on their sum."""

import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

from voxelzoo.guides.base import Factors, Guide
from voxelzoo.inference.engine import Engine
from voxelzoo.inference.subjects import Statistics, Subjects, workers
from voxelzoo.models.parts import Part
from voxelzoo.models.program import Model
from voxelzoo.models.records import Record
from voxelzoo.models.study import Study

M = TypeVar("M", bound=Model)
G = TypeVar("G", bound=Guide)

LocalStep = Callable[[Any, Any, Any], tuple[Any, Statistics]]
"""Takes what subjects share, a reduced subject and its local state. Gives a new state and statistics."""


class State(Record, Generic[M, G]):
    """A point on the way. States are never changed, so undoing a step is keeping the earlier one.

    Attributes:
        model: With its point estimates.
        guide: With its group factors, and no subjects.
        locals: Each subject's factors, or whatever they can be recomputed from.
        statistics: Their sum over subjects.
        elbo: The ELBO of exactly this model, guide and these local states.
    """

    model: M
    guide: G
    locals: Sequence[Any]
    statistics: Any
    elbo: float


class ClosedForm(Engine[State[M, G]], Generic[M, G]):
    """Coordinate ascent on one study. A family fills in the methods that are left open here.

    The static methods run once per subject, wherever that subject is kept. They change no argument.
    """

    observed: ClassVar[str]
    """A regular expression for the names of the data sites and factors that the engine scores."""

    @classmethod
    def obstacles(cls, model: M) -> list[str]:
        """The overrides and parameters, each as "Class.name", for which the engine would be wrong."""
        return [name for _, part in model.parts() for name in part.overrides()]

    @classmethod
    def knows(cls, site: str) -> bool:
        """Whether an observed site or a factor is among those that the engine scores."""
        return re.fullmatch(rf"{cls.observed}|.*_coupling|(.*\.)?log_prior", site) is not None

    @classmethod
    def stand_in(cls, model: M) -> M:
        """The nearest model that the engine does apply to. Its fit is where SVI starts."""
        simpler: Any = model.as_built_in()
        changed = {
            n: own for n, own in simpler.contents().items() if isinstance(own, Part) and own.overrides()
        }
        return simpler.replace(stored=None, **{n: own.as_built_in() or own for n, own in changed.items()})

    def lend(self, model: M, fitted: M) -> M:
        """The model with the values of its fitted `stand_in`, and start values for its other parameters."""
        return model.taking(fitted)

    def __init__(self, model: M, study: Study) -> None:
        self.model, self.study = model, study
        self.subjects: Subjects = workers().keep(
            study.subjects, partial(self.reduce, model, study.replace(subjects=(), blanks=()))
        )

    @staticmethod
    @abstractmethod
    def reduce(model: Any, study: Any, subject: Any) -> Any:
        """Reduce a subject, once, to what the steps need."""

    def share(self, model: M, guide: G) -> Any:
        """What the local steps need of the group, worked out once per pass."""
        return model

    @staticmethod
    @abstractmethod
    def local_step(shared: Any, subject: Any, local: Any) -> tuple[Any, Statistics]:
        """Update one subject's factors."""

    @staticmethod
    @abstractmethod
    def measure(shared: Any, subject: Any, factors: Any, /) -> tuple[Any, Statistics]:
        """Score any factors of one subject, and return them as they are."""

    @staticmethod
    def factors(shared: Any, subject: Any, local: Any) -> Factors:
        """The guide's factors that a local state stands for."""
        return local

    def global_step(self, state: State[M, G]) -> tuple[M, G]:
        """Update the group's parameters and factors from `state.statistics`."""
        return state.model, state.guide

    def group_elbo(self, model: M, guide: G) -> float:
        """The terms of the ELBO that belong to no subject."""
        return 0.0

    @abstractmethod
    def extend(self, model: M, guide: G) -> State[M, G]:
        """A start for this engine's subjects, under a group that was fitted to others."""

    def known_subjects(self) -> list[int]:
        """Those of this engine's subjects whose own estimates `extend` takes from the earlier fit."""
        return []

    def held_step(self, state: State[M, G]) -> State[M, G]:
        """A pass that leaves the group as it is."""
        return self.sweep(self.local_step, state.model, state.guide, state.locals)

    def sweep(self, step: LocalStep, model: M, guide: G, before: Sequence | None = None) -> State[M, G]:
        """Run a local step on every subject, and add up the ELBO."""
        before = [None] * len(self.subjects) if before is None else before
        after, total = self.subjects.sweep(partial(step, self.share(model, guide)), before)
        return State(
            model, guide.replace(subjects=()), after, total, total.elbo + self.group_elbo(model, guide)
        )

    def adopt(self, model: M, guide: G) -> State[M, G]:
        guide = guide.by_hand().clone()
        return self.sweep(self.measure, model.clone(), guide, guide.subjects)

    def step(self, state: State[M, G]) -> State[M, G]:
        return self.sweep(self.local_step, *self.global_step(state), state.locals)

    def converged(self, state: State[M, G], elbos: Sequence[float], tol: float) -> bool:
        return abs(elbos[-1] - elbos[-2]) < tol * state.statistics.size

    def finish(self, state: State[M, G]) -> tuple[M, G]:
        factors = partial(self.factors, self.share(state.model, state.guide))
        return state.model.clone(), state.guide.replace(subjects=self.subjects.lazily(factors, state.locals))
