"""Parts: the pieces of models and guides, which own their parameters.

Pyro keeps parameters in one global store, where two fits would overwrite each other. A `Parameter`
lives on its part instead. While a `Program` runs, reading it is an ordinary Pyro param site, so SVI
finds it. At any other time it is a plain tensor, so closed-form engines pay nothing for Pyro.
"""

import weakref
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, Self, overload

import torch
from pyro.poutine.runtime import effectful
from torch import Tensor
from torch.distributions import constraints, transform_to

from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record
from voxelzoo.models.study import Study

_program_dtype: ContextVar[torch.dtype | None] = ContextVar("program_dtype", default=None)


class Parameter:
    """Declares a learned tensor on a `Part`, as in `scale = Parameter(constraint=positive)`.

    Args:
        dims: The names of the tensor's axes.
        constraint: The set that its values lie in.
        step: The size of a typical change in the unconstrained value, which multiplies SVI's learning
            rate. The default is 1 for a constrained tensor, and the root mean square of a real one.
    """

    def __init__(
        self, *dims: str, constraint: constraints.Constraint = constraints.real, step: float | None = None
    ) -> None:
        self.dims, self.constraint, self.step = dims, constraint, step

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, part: "Part", value: Any) -> None:
        vars(part)[self.name] = Slot(self, torch.as_tensor(value))

    @overload
    def __get__(self, part: None, owner: type) -> Self: ...
    @overload
    def __get__(self, part: "Part", owner: type) -> Tensor: ...
    def __get__(self, part: "Part | None", owner: type) -> "Tensor | Self":
        if part is None:
            return self
        if (slot := vars(part).get(self.name)) is None:
            raise InputError(
                f"{owner.__name__}.{self.name} has no value yet. Use the model of a fit, "
                f"or give it one with .replace({self.name}=...)."
            )
        dtype = _program_dtype.get()
        return slot.current() if dtype is None else slot.site(dtype)


class Slot:
    """One parameter's value, and the unconstrained leaf that gradients act on once a program has run."""

    def __init__(self, parameter: Parameter, value: Tensor) -> None:
        self.parameter, self.value, self.name = parameter, value, parameter.name
        self.leaf: Tensor | None = None

    def current(self) -> Tensor:
        """Exactly the value that was assigned, until an optimiser moves the leaf."""
        if self.leaf is None or self.leaf._version == 0:
            return self.value
        return transform_to(self.parameter.constraint)(self.leaf.detach().to(self.value.dtype, copy=True))

    def site(self, dtype: torch.dtype) -> Tensor:
        """The value as a Pyro param site."""
        constraint = self.parameter.constraint
        transform = transform_to(constraint)
        if self.leaf is None:
            unconstrained = transform.inv(self.value.detach().double())
            # A probability of exactly 0 has no logarithm.
            self.leaf = unconstrained.nan_to_num(torch.nan, neginf=-80.0).contiguous().requires_grad_()
        value = transform(self.leaf).to(dtype)
        value.unconstrained = weakref.ref(self.leaf)
        return _param_site(self.name, value, constraint=constraint, name=self.name)

    def step(self) -> float:
        """The multiplier of SVI's learning rate."""
        if self.parameter.step is not None:
            return self.parameter.step
        if self.parameter.constraint is constraints.real:
            return float(self.value.square().mean().sqrt()) or 1.0
        return 1.0


@effectful(type="param")
def _param_site(name: str, value: Tensor, /, constraint: constraints.Constraint) -> Tensor:
    return value


class Part(Record):
    """A piece of a model or guide. Annotated fields are its settings, `Parameter`s its learned state."""

    @classmethod
    def holds(cls, name: str) -> bool:
        return super().holds(name) or isinstance(getattr(cls, name, None), Parameter)

    def parameters(self) -> dict[str, Tensor]:
        """The values of this part's own parameters, leaving out those that have none yet."""
        return {name: slot.current() for name, slot in vars(self).items() if isinstance(slot, Slot)}

    def slots(self, prefix: str = "") -> Iterator[tuple[str, Slot]]:
        """The parameters of this part and of the parts inside it, by dotted path."""
        for name, value in vars(self).items():
            if isinstance(value, Slot):
                yield prefix + name, value
            elif isinstance(value, Part):
                yield from value.slots(f"{prefix}{name}.")
            elif isinstance(value, list | tuple):
                for index, item in enumerate(value):
                    if isinstance(item, Part):
                        yield from item.slots(f"{prefix}{name}.{index}.")

    def contents(self) -> dict[str, Any]:
        return super().contents() | self.parameters()

    def __getstate__(self) -> dict[str, Any]:
        # Copies and pickles take values, not slots: a copied leaf would forget that it has moved.
        return vars(self) | self.parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    def clone(self) -> Self:
        """A copy that training cannot leak into or out of."""
        return self.map(Tensor.detach)


class Program(Part):
    """A part that is a Pyro callable. It takes a `Study`, and computes in the study's dtype."""

    def forward(self, study: Any) -> Any:
        """The Pyro program."""
        raise NotImplementedError

    def __call__(self, study: Study) -> Any:
        if not isinstance(study, Study):
            raise InputError(f"Call a model or guide with a fit's `.data`, got {type(study).__name__}.")
        for path, slot in self.slots(f"{type(self).__name__}."):
            slot.name = path
        token = _program_dtype.set(study.dtype)
        try:
            return self.forward(study)
        finally:
            _program_dtype.reset(token)


class Model(Program):
    """A generative program. It scores the values that its study holds, and simulates those it lacks."""

    @property
    def normalised(self) -> bool:
        """False if the log density, and so the ELBO, leaves out an unknown partition function."""
        return True
