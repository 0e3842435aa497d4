"""A home for the values of `pyro.param` statements, so that a fit leaves Pyro's global store alone."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import quote, unquote

import pyro
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints

from voxelzoo.models.parameters import Parameter, Slot
from voxelzoo.models.parts import Part

_PREFIX = "param_"


class Store(Part):
    """The parameters that a program declares by `pyro.param` or `pyro.module`, as autoguides do."""

    @classmethod
    def holds(cls, name: str) -> bool:
        return name.startswith(_PREFIX)

    def __setattr__(self, name: str, value: Tensor) -> None:
        vars(self)[name] = Slot(Parameter(), value)

    def values(self) -> dict[str, Tensor]:
        """The values, by their names in the program."""
        return {_name(key): value for key, value in self.parameters().items()}

    def supports(self) -> dict[str, constraints.Constraint]:
        """The constraints, by the same names. They are known once the program has run."""
        return {_name(key): slot.parameter.constraint for key, slot in self.slots()}

    def without(self, unwanted: Callable[[str], bool]) -> "Store":
        """A store in which the statements with some names begin afresh."""
        return Store().replace(
            **{key: own for key, own in self.parameters().items() if not unwanted(_name(key))}
        )

    @contextmanager
    def catching(self, dtype: torch.dtype) -> Iterator[None]:
        """A block whose `pyro.param` statements read from this store."""
        with pyro.get_param_store().scope(), _Catch(self, dtype):
            yield

    def slot(self, name: str, first: Any, constraint: constraints.Constraint) -> Slot:
        """The slot of a statement. A saved value has no constraint, so it takes the statement's."""
        key = _PREFIX + quote(name, safe="")
        slot = vars(self).get(key)
        if slot is None or slot.leaf is None:
            value = (first() if callable(first) else first).detach().clone() if slot is None else slot.value
            parameter = Parameter(constraint=constraint, step=_step(value, constraint))
            slot = vars(self)[key] = Slot(parameter, value)
        if (
            isinstance(first, torch.nn.Parameter)
            and constraint is constraints.real
            and slot.leaf is not first
        ):
            first.data.copy_(slot.current())  # a module reads its own tensor, whatever the statement gives
            slot.leaf = first
        return slot


class _Catch(Messenger):
    def __init__(self, store: Store, dtype: torch.dtype) -> None:
        super().__init__()
        self.store, self.dtype = store, dtype

    def _pyro_param(self, msg: dict) -> None:
        if msg["kwargs"].get("owned") or msg["value"] is not None:
            return
        name, scratch = msg["name"], pyro.get_param_store()
        if msg["args"][1:]:
            first, constraint = msg["args"][1], msg["kwargs"]["constraint"]
        else:  # a `PyroModule` registers its parameters before it asks for them
            constraint = scratch.get_state()["constraints"].get(name, constraints.real)
            first = partial(scratch.__getitem__, name)
        slot = self.store.slot(name, first, constraint)
        msg["value"] = slot.trainable(slot.value.dtype if slot.leaf is first else self.dtype)


def _name(key: str) -> str:
    return unquote(key.removeprefix(_PREFIX))


def _step(value: Tensor, constraint: constraints.Constraint) -> float:
    if constraint in (constraints.simplex, constraints.unit_interval):
        return 5.0
    return max(float(value.square().mean().sqrt()), 1.0) if constraint is constraints.real else 1.0
