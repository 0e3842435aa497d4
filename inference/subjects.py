"""Where subjects are kept and local steps run, and the statistics that come back from them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any, Generic, Self, TypeVar

import torch

from voxelzoo.inference.randomness import draw_seed, reseed
from voxelzoo.models.lazy import Lazy
from voxelzoo.models.records import Record

R = TypeVar("R")
T = TypeVar("T")


class Statistics(Record):
    """What a local step reports. Every field adds over subjects.

    Attributes:
        elbo: The subject's terms of the ELBO.
        size: The number of values in the subject's data.
    """

    elbo: float
    size: int

    def __add__(self, other: Self) -> Self:
        return type(self)(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    def __iadd__(self, other: Self) -> Self:
        for name, value in vars(other).items():
            vars(self)[name] += value
        return self


class Subjects(Generic[R]):
    """Subjects reduced to what an engine needs of them, kept in this process.

    Engines reach their data and their local states only through these methods, and with functions that
    can be pickled, so that the same engine can run on subjects that are kept elsewhere.
    """

    def __init__(self, subjects: Sequence[Any], reduce: Callable[[Any], R]) -> None:
        self._reduced = [reduce(subject) for subject in subjects]

    def __len__(self) -> int:
        return len(self._reduced)

    def gather(self, function: Callable[..., T], *states: Sequence) -> list[T]:
        """A small result from each subject and its item of each of `states`. It may not be random."""
        return list(self.lazily(function, *states))

    def lazily(self, function: Callable[..., T], *states: Sequence) -> Sequence[T]:
        """Like `gather` for large results, each of which is computed when it is asked for."""
        return Lazy.map(function, self._reduced, *states)

    def pooled(self, function: Callable[[Sequence[R]], T]) -> T:
        """The sum of statistics that `function` gives for many subjects at once. It may not be random."""
        return function(self._reduced)

    def sweep(self, step: Callable[[R, Any], tuple[T, Any]], before: Sequence) -> tuple[Sequence[T], Any]:
        """Run `step` on each subject and its local state. Gives the new states and the summed statistics.

        Each subject has its own stream of torch's random numbers, which is the same wherever it is kept.
        """
        seed = draw_seed()
        result = self.seeded_sweep(step, before, seed + 1)
        reseed(seed)
        return result

    def seeded_sweep(self, step: Callable, before: Sequence, seed: int) -> tuple[Sequence, Any]:
        """`sweep`, given the first subject's seed."""
        after: list = []
        total: Any = None
        for j, (subject, local) in enumerate(zip(self._reduced, before, strict=True)):
            reseed(seed + j)
            local, statistics = step(subject, local)
            after.append(local)
            if j < 2:  # the first subject's statistics may share memory with its state
                total = total + statistics if j else statistics
            else:
                total += statistics
        return after, total


class Workers:
    """Who does the work on each subject. This class does it in this process."""

    remote = False

    def count(self) -> int:
        """How many processes share the work."""
        return 1

    def map(self, function: Callable[..., T], *sequences: Sequence) -> list[T]:
        """A small result for each subject. Items of lazy sequences are made where the work is done."""
        return list(Lazy.map(function, *sequences))

    def keep(self, subjects: Sequence[Any], reduce: Callable[[Any], R]) -> Subjects[R]:
        """Reduce each subject once, and keep it for an engine."""
        return Subjects(subjects, reduce)

    @contextmanager
    def in_charge(self) -> Iterator[Self]:
        """Make these the `workers()` of a block."""
        token = _workers.set(self)
        try:
            yield self
        finally:
            _workers.reset(token)


_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)


def workers() -> Workers:
    """The workers that are in charge. By default that is this process."""
    return _workers.get() or Workers()


def default_device(device: str) -> AbstractContextManager:
    """A block in which new tensors are made on `device`. For the CPU it costs nothing."""
    return nullcontext() if device == "cpu" else torch.device(device)
