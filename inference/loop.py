"""The one fitting loop: restarts, convergence, the trace, progress and checkpoints, for every engine."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch

from voxelzoo.guides import Guide
from voxelzoo.inference.engine import Engine, Settings
from voxelzoo.inference.randomness import isolated
from voxelzoo.models.checks import NumericalError
from voxelzoo.models.program import Model
from voxelzoo.models.records import Record


class Attempt(Record):
    """The history of one start. `seconds` and `elbos` begin with the start itself.

    The last ELBO is that of the start's result, and `error` is its standard error if it is an estimate.
    """

    seconds: list[float] = field(default_factory=list)
    elbos: list[float] = field(default_factory=list)
    converged: bool = False
    failure: str | None = None
    error: float = 0.0


class Outcome(Record):
    """The best model and guide, and the history of every start. `attempts[kept]` is the best one's."""

    model: Model
    guide: Guide
    attempts: list[Attempt]
    kept: int
    cautions: list[str]


class Search(Record):
    """Where a fit stands. It is all that a checkpoint needs to hold.

    Attributes:
        promoted: Whether the first stage is over.
        attempts: The history of every start so far.
        current: The index of the start that is under way. Its `state` is None before its first pass.
        best: The state of the best start whose trial is over.
        final: Whether the trials are over.
    """

    promoted: bool = False
    attempts: list[Attempt] = field(default_factory=list)
    current: int = 0
    state: Any = None
    best: Any = None
    final: bool = False

    def converted(self, convert: Callable[[Any], Any]) -> "Search":
        """A copy with `convert` applied to the states that it has."""
        states = {"state": self.state, "best": self.best}
        return self.replace(**{name: convert(state) for name, state in states.items() if state is not None})


Observer = Callable[[Engine, Search], None]
"""Is called after each pass. It may show progress, or save `search.converted(engine.snapshot)`."""


def run(
    engine: Engine,
    settings: Settings,
    start: tuple[Model, Guide] | None = None,
    observers: Sequence[Observer] = (),
    resume: Search | None = None,
) -> Outcome:
    """Fit from fresh starts, or from an earlier model and guide, and keep the best."""
    search, single = resume or Search(), settings.replace(restarts=1)
    if start is not None:
        search = Restarts(engine, single, lambda _: engine.adopt(*start), observers).complete(search)
    elif search.promoted:
        search = Restarts(engine, single, engine.start, observers).complete(search)
    else:
        first = opening(engine, settings, observers)
        search = first.complete(search)
        if first.engine is not engine:
            reached, search = search.state, Search(promoted=True)
            search = Restarts(engine, single, lambda _: engine.promote(reached), observers).complete(search)
    with isolated(settings.seed):
        return Outcome(
            *engine.finish(search.state), search.attempts, search.current, engine.cautions(search.state)
        )


def opening(engine: Engine, settings: Settings, observers: Sequence[Observer] = ()) -> "Restarts":
    """The stage that takes the restarts."""
    if first := engine.first_stage():
        engine, settings = first, first.defaults.replace(restarts=settings.restarts, seed=settings.seed)
    return Restarts(engine, settings, engine.start, observers)


@dataclass
class Restarts:
    """Takes an engine through its starts. `begin` makes the first state of the start with some index."""

    engine: Engine
    settings: Settings
    begin: Callable[[int], Any]
    observers: Sequence[Observer]

    def complete(self, search: Search) -> Search:
        """Carry a search, whose states are snapshots, to its end. Its current start is then the best one."""
        with isolated(self.settings.seed):
            search = search.converted(self.engine.restore)
        while not search.final:
            self.try_start(search)
            if search.current == self.settings.restarts:
                search.current, search.state = leader(search.attempts), search.best
                search.best, search.final = None, True
        while not self.ascend(search, self.settings.max_iter):
            # The leader failed after its trial. The runner-up's state is gone, but its seed repeats it.
            search.current, search.state = leader(search.attempts), None
            search.attempts[search.current] = Attempt()
        return search

    def try_start(self, search: Search) -> None:
        """Take the current start through its trial, keep it if it leads, and move on to the next."""
        if search.current == len(search.attempts):
            search.attempts.append(Attempt())
        limit = min(self.engine.trial or self.settings.max_iter, self.settings.max_iter)
        if self.ascend(search, limit) and leader(search.attempts) == search.current:
            search.best = search.state
        search.current, search.state = search.current + 1, None

    def ascend(self, search: Search, limit: int) -> bool:
        """Take the current start to convergence or to `limit` passes. Gives whether it survived."""
        attempt = search.attempts[search.current]
        try:
            while len(attempt.elbos) <= limit and not attempt.converged:
                self._advance(search, attempt)
                for observe in self.observers:
                    observe(self.engine, search)
            if attempt.converged or limit == self.settings.max_iter:
                self._settle(search, attempt)
        except (NumericalError, torch.linalg.LinAlgError) as error:
            attempt.failure = f"{error} (iteration {len(attempt.elbos)})"
        return attempt.failure is None

    def _settle(self, search: Search, attempt: Attempt) -> None:
        with isolated(self.settings.seed, search.current, len(attempt.elbos)):
            search.state, attempt.error = self.engine.settle(search.state)
        if not math.isfinite(search.state.elbo):
            raise NumericalError(f"the ELBO became {search.state.elbo}")
        attempt.elbos[-1] = search.state.elbo

    def _advance(self, search: Search, attempt: Attempt) -> None:
        engine, tol, iteration = self.engine, self.settings.tol, len(attempt.elbos)
        began = time.perf_counter() - engine.untimed_seconds
        # Seeding each pass by its number makes it depend on nothing but the state before it.
        with isolated(self.settings.seed, search.current, iteration):
            search.state = state = engine.step(search.state) if iteration else self.begin(search.current)
        if not math.isfinite(state.elbo):
            raise NumericalError(f"the ELBO became {state.elbo}")
        elapsed = time.perf_counter() - engine.untimed_seconds - began
        attempt.seconds.append(elapsed + (attempt.seconds[-1] if iteration else 0))
        attempt.elbos.append(state.elbo)
        attempt.converged = bool(iteration > 0 and tol > 0 and engine.converged(state, attempt.elbos, tol))


def leader(attempts: list[Attempt]) -> int:
    """The index of the start with the highest ELBO, among those that have not failed."""
    alive = [index for index, attempt in enumerate(attempts) if attempt.failure is None]
    if not alive:
        raise NumericalError(f"Every start failed. The last: {attempts[-1].failure}.")
    return max(alive, key=lambda index: attempts[index].elbos[-1])
