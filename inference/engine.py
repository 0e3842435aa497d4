"""What the fitting loop asks of an engine."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Protocol, TypeVar

from voxelzoo.guides import Guide
from voxelzoo.models.checks import require_count, require_positive
from voxelzoo.models.program import Model
from voxelzoo.models.records import Record


class Settings(Record):
    """How long and how often to fit.

    Attributes:
        restarts: The number of starts. The one with the highest ELBO is kept.
        max_iter: The most passes over the data that one start may take.
        tol: Stop once a pass gains fewer nats than this for each value in the data. Unlike a relative
            change, that does not depend on the data's units. 0 runs exactly `max_iter` passes.
        seed: Fixes every random choice.
    """

    restarts: int
    max_iter: int
    tol: float
    seed: int = 0

    def __post_init__(self) -> None:
        require_count("restarts", self.restarts)
        require_count("max_iter", self.max_iter, minimum=0)
        require_positive("tol", self.tol, or_zero=True)
        require_count("seed", self.seed, minimum=0)


class Scored(Protocol):
    """All that the loop reads of an engine's state."""

    @property
    def elbo(self) -> float:
        """In nats, for the whole data set, with constants kept."""


S = TypeVar("S", bound=Scored)


class Engine(ABC, Generic[S]):
    """A way to fit: a start and a step over some state. Randomness comes from torch, which the loop seeds.

    Whatever changes during a fit belongs to the state, and never to the engine, so that a fit can carry
    on from a checkpoint. The keyword-only arguments of an engine's constructor are options of `vz.fit`.

    Attributes:
        defaults: The settings that give a good answer.
        trial: If set, every start gets this many passes, and only the best goes on from there.
        untimed_seconds: Time spent on monitoring that the method itself does not need.
    """

    defaults: Settings
    trial: int | None = None
    untimed_seconds = 0.0

    @abstractmethod
    def start(self, restart: int) -> S:
        """A fresh state, for the restart with this index."""

    def first_stage(self) -> "Engine | None":
        """The engine of a simpler model, if its fit is to be the start. It then takes the restarts."""
        return None

    def promote(self, state: Any) -> S:
        """The start that follows from the final state of the first stage."""
        return state

    @abstractmethod
    def adopt(self, model: Any, guide: Any) -> S:
        """The state that stands for an earlier fit, with nothing updated."""

    @abstractmethod
    def step(self, state: S) -> S:
        """One pass over the data."""

    @abstractmethod
    def converged(self, state: S, elbos: Sequence[float], tol: float) -> bool:
        """Whether to stop, given the ELBO at the start and after each step."""

    def settle(self, state: S) -> tuple[S, float]:
        """The state with the ELBO of what `finish` would give, and the standard error of that ELBO."""
        return state, 0.0

    def cautions(self, state: S) -> list[str]:
        """What the user should be warned of in a final state."""
        return []

    @abstractmethod
    def finish(self, state: S) -> tuple[Model, Guide]:
        """The fitted model and guide."""

    def snapshot(self, state: S) -> Any:
        """The state as records, tensors and plain values, for a checkpoint."""
        return state

    def restore(self, snapshot: Any) -> S:
        """The state that `snapshot` was taken of."""
        return snapshot
