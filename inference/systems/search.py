"""When moves are tried, and how one is judged."""

import math
from collections.abc import Callable

import torch

from voxelzoo.guides.systems import SystemsGuide
from voxelzoo.inference.closed_form import State
from voxelzoo.inference.systems.differences import rests_on_one
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.records import Record

_PATIENCE = 8
"""The most passes that a move gets to pay off."""

FLAT = 1e-3
"""Nats per location. A pass that gains fewer has flattened, however long the time series are."""

ROUNDING = 1e-8
"""Nats per value in the data, within which two ELBOs count as the same."""


class MoveSchedule(Record):
    """When to try moves next.

    Attributes:
        tried: The ELBO at which every move last failed. It is infinite if none is to be tried.
        wait: Passes to go, unless the ELBO flattens first.
        failures: How many rounds in a row have failed.
        favourite: The kind of move that last succeeded, which goes first.
        dissolved: Whether a system was dissolved for resting on one subject. None is split after that.
    """

    tried: float = math.inf
    wait: int = 2
    failures: int = 0
    favourite: int = 0
    dissolved: bool = False


class SystemsState(State[FunctionalSystems, SystemsGuide]):
    """A state of `SystemsEngine`."""

    schedule: MoveSchedule

    def flat(self) -> float:
        """The gain below which a pass counts as flat."""
        return FLAT * float(self.statistics.members.sum())

    def lone(self) -> list[int]:
        """The systems that rest on one subject, from the smallest up."""
        count = torch.stack(self.statistics.by_subject)
        lone = rests_on_one(count) & (count.sum(0) >= 1)
        return [k for k in count.sum(0).argsort(stable=True).tolist() if lone[k]]

    def unsupported(self) -> list[int]:
        """The `lone` systems, if a weight below 1 says that subjects have quirks."""
        return self.lone() if self.model.weight < 1 else []

    def untried(self) -> bool:
        """Whether the fit has come far enough since the last failed round for moves to have a new chance."""
        return self.elbo - self.schedule.tried > 30 * self.flat()


class MoveTrial:
    """Rivals against plain passes from one state, so that no move gets credit for gains due anyway."""

    def __init__(self, state: SystemsState, ascend: Callable[[SystemsState], SystemsState]) -> None:
        self.plain, self.ascend, self.elbos = state, ascend, list[float]()

    def run(self, rival: SystemsState) -> SystemsState | None:
        """The rival once it leads, or None once it gains too slowly to catch up."""
        behind = math.inf
        for passes in range(_PATIENCE):
            if passes == len(self.elbos):
                self.plain = self.ascend(self.plain)
                self.elbos.append(self.plain.elbo)
            before, behind = behind, self.elbos[passes] - rival.elbo
            if behind < -ROUNDING * rival.statistics.size:
                return rival
            if passes + 1 == _PATIENCE or behind > 4 * (before - behind):
                break
            rival = self.ascend(rival)
        return None
