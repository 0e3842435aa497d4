"""Subjects and restarts on Dask workers. Each worker runs the same code that one process would.

A worker reads and keeps a share of the subjects. A pass sends it the group's parameters, and brings back
the sum of its subjects' statistics. Local states stay where they are, as Dask futures. If a worker is
lost, Dask makes them again from the recorded passes, each of which repeats exactly.
"""

import threading
import warnings
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial, reduce
from itertools import pairwise
from operator import add, attrgetter, call
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from voxelzoo.inference import loop
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.inference.randomness import isolated, turn
from voxelzoo.inference.subjects import Subjects, Workers, default_device
from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import Lazy, recipes

T = TypeVar("T")

_ONE_AT_A_TIME = threading.RLock()  # torch's generator and Pyro's handlers belong to the whole process
_PATIENCE = 300  # seconds to wait for a first worker


class Cluster(Workers):
    """The workers of a `distributed.Client`."""

    remote = True

    def __init__(self, client: Any, device: str = "cpu") -> None:
        if not all(hasattr(client, name) for name in ("submit", "nthreads")):
            raise InputError(f"client must be a distributed.Client, got {type(client).__name__}.")
        self.client, self.device = client, device

    def map(self, function: Callable[..., T], *sequences: Sequence) -> list[T]:
        tasks = [self.submit(call, recipe) for recipe in Lazy.map(function, *sequences).recipes]
        return self.results(tasks)

    def keep(self, subjects: Sequence[Any], reduce: Callable[[Any], Any]) -> Subjects:
        return _RemoteSubjects(self, subjects, reduce)

    def try_starts(self, build: Callable[[], Engine], settings: Settings) -> loop.Search:
        """Share the restarts among the workers, each with all subjects. Gives the search to carry on with."""
        addresses = self.addresses()[: settings.restarts]
        tasks = [
            self.submit(
                _try_starts, build, settings, range(first, settings.restarts, len(addresses)), near=address
            )
            for first, address in enumerate(addresses)
        ]
        shares = self.results([self.submit(attrgetter("attempts"), task) for task in tasks])
        attempts = [shares[restart % len(tasks)][restart] for restart in range(settings.restarts)]
        leader = loop.leader(attempts)
        (search,) = self.results([tasks[leader % len(tasks)]])
        return loop.Search(attempts=attempts, current=leader, state=search.best, final=True)

    def count(self) -> int:
        return len(self.addresses())

    def memory(self, available: Callable[[], int]) -> int:
        """The bytes of the worker that has fewest. `available` tells what a process can get."""
        return min(self.client.run(_memory, available, workers=self.addresses()).values())

    def addresses(self) -> list[str]:
        """The workers that there are now, of which there is at least one."""
        while not (found := self.client.nthreads()):
            # An adaptive cluster starts a worker only when it has a task, and keeps one that holds a result.
            self._summons = self.client.submit(int, pure=False)
            try:
                self._summons.result(timeout=_PATIENCE)
            except TimeoutError as error:
                raise InputError(f"No worker has joined the cluster in {_PATIENCE} s.") from error
        return sorted(found)

    def submit(self, function: Callable, *arguments: Any, near: str | None = None) -> Any:
        """Start a task. The results of tasks that are among its arguments take their places."""
        place = {"workers": [near], "allow_other_workers": True} if near else {}
        with warnings.catch_warnings():
            # Dask advises scattering, but what was scattered cannot be made again after a loss.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(_task, self.device, function, *arguments, pure=False, **place)

    def results(self, tasks: list) -> list:
        """Wait for tasks, and pass on their warnings."""
        with _explained():
            done = self.client.gather(tasks)
        for warning in (warning for result in done for warning in result.warnings):
            warnings.warn(warning, stacklevel=2)
        return [result.value for result in done]


@contextmanager
def _explained() -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except KilledWorker as error:
        raise ChildProcessError(
            f"Workers kept dying on the same task, the last at {error.last_worker.address}. They most likely "
            "ran out of memory: give each more, or start more of them. Their logs have the cause."
        ) from error
    except CancelledError as error:
        raise ConnectionError("The Dask scheduler was lost, or it cancelled the work.") from error


def _memory(available: Callable[[], int], dask_worker: Any) -> int:
    return min(filter(None, [dask_worker.memory_manager.memory_limit, available()]))


class _Result:
    """What a task gave. It tells Dask its size, so that work goes to the data and not the other way."""

    def __init__(self, value: Any, warnings: list) -> None:
        self.value, self.warnings = value, warnings

    def __sizeof__(self) -> int:
        return _size(self.value)


class _Swept(NamedTuple):
    states: Any
    total: Any


class _RemoteStates(Sequence):
    """The local states that a sweep left on the workers. Asking for one fetches it."""

    def __init__(self, owner: "_RemoteSubjects", tasks: list) -> None:
        self.owner, self.tasks = owner, tasks

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, index: Any) -> Any:
        return self.owner.lazily(_second, self)[index]


class _RemoteSubjects(Subjects):
    """A `Subjects` on each worker, holding a share."""

    def __init__(self, cluster: Cluster, subjects: Sequence[Any], reduce: Callable[[Any], Any]) -> None:
        self.cluster, addresses = cluster, cluster.addresses()[: len(subjects)]
        self.bounds = np.linspace(0, len(subjects), len(addresses) + 1).round().astype(int).tolist()
        self.shares = [
            cluster.submit(call, partial(Subjects, Lazy(recipes(subjects)[first:end]), reduce), near=address)
            for (first, end), address in zip(pairwise(self.bounds), addresses, strict=True)
        ]

    def __len__(self) -> int:
        return self.bounds[-1]

    def gather(self, function: Callable[..., T], *states: Sequence) -> list[T]:
        shares = zip(self.shares, *map(self._shared_out, states), strict=True)
        return reduce(
            add, self.cluster.results([self.cluster.submit(_gather, function, *own) for own in shares])
        )

    def lazily(self, function: Callable[..., T], *states: Sequence) -> Sequence[T]:
        return Lazy.map(partial(self._one, function, states), range(len(self)))

    def pooled(self, function: Callable[[Sequence], T]) -> T:
        sent = self.cluster.submit(_first, function)  # once for all workers
        tasks = [self.cluster.submit(Subjects.pooled, share, sent) for share in self.shares]
        return reduce(add, self.cluster.results(tasks))

    def seeded_sweep(self, step: Callable, before: Sequence, seed: int) -> tuple[Sequence, Any]:
        submit = self.cluster.submit
        sent = submit(_first, step)  # once for all workers
        tasks = [
            submit(_sweep, share, sent, own, seed + first)
            for share, own, first in zip(self.shares, self._shared_out(before), self.bounds, strict=False)
        ]
        totals, stateless = zip(*self.cluster.results([submit(_report, task) for task in tasks]), strict=True)
        # Where there is no state, later passes do not depend on this one, and Dask can forget it.
        return [None] * len(self) if all(stateless) else _RemoteStates(self, tasks), reduce(add, totals)

    def _shared_out(self, states: Sequence) -> list:
        if isinstance(states, _RemoteStates):
            return states.tasks
        return [_Result(_Swept(list(states[first:end]), None), []) for first, end in pairwise(self.bounds)]

    def _one(self, function: Callable, states: Sequence[Sequence], j: int) -> Any:
        share = bisect_right(self.bounds, j) - 1
        position = j - self.bounds[share]
        own = [
            each.tasks[share]
            if isinstance(each, _RemoteStates)
            else _Result(_Swept({position: each[j]}, None), [])
            for each in states
        ]
        return self.cluster.results(
            [self.cluster.submit(_item, function, position, self.shares[share], *own)]
        )[0]


def _task(device: str, function: Callable, *arguments: Any) -> _Result:
    values = (argument.value if isinstance(argument, _Result) else argument for argument in arguments)
    with (
        _ONE_AT_A_TIME,
        turn(lent=True),  # a worker may be a thread of the process that is waiting for it
        isolated(0),
        default_device(device),
        warnings.catch_warnings(record=True) as caught,
    ):
        return _Result(function(*values), [warning.message for warning in caught])


def _sweep(share: Subjects, step: Callable, before: _Swept, seed: int) -> _Swept:
    return _Swept(*share.seeded_sweep(step, before.states, seed))


def _report(swept: _Swept) -> tuple[Any, bool]:
    return swept.total, all(state is None for state in swept.states)


def _gather(function: Callable, share: Subjects, *states: _Swept) -> list:
    return share.gather(function, *(own.states for own in states))


def _item(function: Callable, position: int, share: Subjects, *states: _Swept) -> Any:
    return function(share.lazily(_first)[position], *(own.states[position] for own in states))


def _first(value: Any) -> Any:
    return value


def _second(subject: Any, state: Any) -> Any:
    return state


def _try_starts(build: Callable[[], Engine], settings: Settings, restarts: range) -> loop.Search:
    stage, search = loop.opening(build(), settings), loop.Search()
    for restart in restarts:
        search.attempts += [loop.Attempt(failure="it ran elsewhere")] * (restart - len(search.attempts))
        search.current = restart
        stage.try_start(search)
    return search.converted(stage.engine.snapshot)


def _size(value: Any, depth: int = 8) -> int:
    """Roughly the bytes of the arrays inside any nest of containers and objects."""
    if isinstance(value, np.ndarray) or (isinstance(value, torch.Tensor) and value.layout == torch.strided):
        return value.nbytes
    inside = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {}).values()
    return 64 + (sum(_size(item, depth - 1) for item in inside) if depth else 0)
