"""One of Pyro's optimisers on the parameters of a model and guide, with a rate that can be halved."""

import copy
from typing import Any

import pyro
import torch
from pyro.optim import PyroOptim
from pyro.optim.lr_scheduler import PyroLRScheduler
from torch import Tensor

from voxelzoo.models.parameters import Slot
from voxelzoo.models.program import Program


class Optimiser:
    """Holds Pyro's optimiser, which makes one of torch's for each leaf when it first sees that leaf.

    Args:
        programs: The model and the guide.
        given: The user's optimiser, which is copied. By default it is Adam.
        learning_rate: Adam's first rate, which each parameter's `step` multiplies.
    """

    def __init__(self, programs: dict[str, Program], given: PyroOptim | None, learning_rate: float) -> None:
        self.programs, self.learning_rate = programs, learning_rate
        self.pyro = PyroOptim(self._adam, {}) if given is None else copy.copy(given)
        self.pyro.optim_objs, self.pyro.grad_clip = {}, {}

    def slots(self) -> dict[str, Slot]:
        """Every parameter, by a path that is the same in a restored fit."""
        return {path: slot for name, own in self.programs.items() for path, slot in own.slots(f"{name}.")}

    def __call__(self, leaves: Any) -> None:
        """Take a step."""
        if all(leaf in self.pyro.optim_objs for leaf in leaves):
            self.pyro(leaves)
            return
        # Pyro looks up each new leaf's name in its store, for optimisers whose arguments depend on it.
        named = {slot.name or path: slot for path, slot in self.slots().items() if slot.leaf is not None}
        state = {
            "params": {name: slot.leaf for name, slot in named.items()},
            "constraints": {name: slot.parameter.constraint for name, slot in named.items()},
        }
        with pyro.get_param_store().scope(state):
            self.pyro(leaves)

    def end_pass(self, loss: float) -> None:
        """Advance a schedule of learning rates, if there is one."""
        if isinstance(self.pyro, PyroLRScheduler):
            on_plateau = self.pyro.pt_scheduler_constructor is torch.optim.lr_scheduler.ReduceLROnPlateau
            self.pyro.step(*[loss] * on_plateau)

    def halve(self) -> None:
        """Halve every rate."""
        for own in self.pyro.optim_objs.values():
            group = _inner(own).param_groups[0]
            group[_rate(group)] /= 2

    def snapshot(self) -> dict[str, dict[str, Any]]:
        """Each leaf with its optimiser's memory and rate."""
        return {
            path: (inner := _inner(own)).state[slot.leaf]
            | {"leaf": slot.leaf.detach(), "rate": inner.param_groups[0][_rate(inner.param_groups[0])]}
            for path, slot in self.slots().items()
            if slot.leaf is not None and (own := self.pyro.optim_objs.get(slot.leaf))
        }

    def restore(self, snapshot: dict[str, dict[str, Any]]) -> None:
        """Take up a `snapshot`. The programs must have run once."""
        slots = self.slots()
        self([slots[path].leaf for path in snapshot])  # without gradients, this only makes the optimisers
        for path, saved in snapshot.items():
            leaf = slots[path].leaf
            assert leaf is not None
            leaf.data.copy_(saved["leaf"])
            inner = _inner(self.pyro.optim_objs[leaf])
            inner.param_groups[0][_rate(inner.param_groups[0])] = saved["rate"]
            inner.state[leaf] = {name: own for name, own in saved.items() if name not in ("leaf", "rate")}

    def _adam(self, leaves: list[Tensor]) -> torch.optim.Adam:
        slot = next(slot for slot in self.slots().values() if slot.leaf is leaves[0])
        return torch.optim.Adam(leaves, lr=self.learning_rate * slot.step(), betas=(0.9, 0.99))


def _inner(own: Any) -> torch.optim.Optimizer:
    return getattr(own, "optimizer", own)


def _rate(group: dict[str, Any]) -> str:
    return "lr" if "lr" in group else "eta"
