"""Parameters and latent variables that belong to a part.

Pyro keeps parameters in one global store, where two fits would overwrite each other. A `Parameter`
lives on its part instead. While a program runs, reading it is an ordinary Pyro param site, so SVI
finds it. At any other time it is a plain tensor, so closed-form engines pay nothing for Pyro.
"""

import weakref
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, NamedTuple, Self, overload

import torch
from pyro.distributions import Distribution
from pyro.poutine.runtime import effectful
from torch import Tensor
from torch.distributions import constraints, transform_to

from voxelzoo.models.checks import InputError


class Running(NamedTuple):
    """The program that is running: its dtype, and its draws of each `Latent` by the part's id and name."""

    dtype: torch.dtype
    draws: dict[tuple[int, str], Tensor]


running: ContextVar[Running | None] = ContextVar("running", default=None)


def in_program_dtype(value: Tensor) -> Tensor:
    """A factor in the dtype of the running program, since Pyro's enumeration cannot mix dtypes."""
    program = running.get()
    return value if program is None else value.to(program.dtype)


def within(support: constraints.Constraint, mean: Tensor) -> Tensor:
    """A value in the support that stands for a mean. Discrete sets and spheres do not hold their means."""
    if elementary(support) is constraints.one_hot:
        return torch.nn.functional.one_hot(mean.argmax(-1), mean.shape[-1]).to(mean)
    if support.is_discrete:
        return mean.round()
    return mean if support.check(mean).all() else (onto := transform_to(support))(onto.inv(mean))


def elementary(support: constraints.Constraint) -> constraints.Constraint:
    """A support without the axes that `to_event` has joined."""
    return elementary(support.base_constraint) if isinstance(support, constraints.independent) else support


class Parameter:
    """Declares a learned tensor on a `Part`, as in `scale = Parameter(constraint=positive, start=1.0)`.

    Args:
        dims: The names of the tensor's axes.
        constraint: The set that its values lie in.
        step: The size of a typical change in the unconstrained value, which multiplies SVI's learning
            rate. The default is 1 for a constrained tensor, and the root mean square of a real one.
        start: Its first value. If that depends on the data, set it in the part's `start` method.
    """

    def __init__(
        self,
        *dims: str,
        constraint: constraints.Constraint = constraints.real,
        step: float | None = None,
        start: Tensor | float | None = None,
    ) -> None:
        self.dims, self.constraint, self.step = dims, constraint, step
        self.start = None if start is None else torch.as_tensor(start) * 1.0
        self.name = ""
        self.owner: type = object

    def __set_name__(self, owner: type, name: str) -> None:
        self.name, self.owner = name, owner

    def __set__(self, part: object, value: Any) -> None:
        vars(part)[self.name] = Slot(self, torch.as_tensor(value))

    @overload
    def __get__(self, part: None, owner: type) -> Self: ...
    @overload
    def __get__(self, part: object, owner: type) -> Tensor: ...
    def __get__(self, part: object, owner: type) -> "Tensor | Self":
        if part is None:
            return self
        if (slot := vars(part).get(self.name)) is None:
            raise InputError(
                f"{owner.__name__}.{self.name} has no value yet. Use the model of a fit, give it one with "
                f".replace({self.name}=...), or declare it as Parameter(start=...)."
            )
        program = running.get()
        return slot.current() if program is None else slot.site(program.dtype)


class Latent:
    """Declares a variable that all subjects share, as in `gain = Latent(lambda self: LogNormal(0, 1))`.

    The model draws it once in each run, outside all plates, at a Pyro site of the same name. Outside a
    run, as when a start is made, it reads as the mean of its prior.

    Args:
        prior: Takes the part, and gives the distribution. All of its axes are taken as one event.
    """

    def __init__(self, prior: Callable[[Any], Distribution]) -> None:
        self.prior = prior

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, part: object, owner: type) -> Any:
        if part is None:
            return self
        program = running.get()
        return self.prior(part).mean if program is None else program.draws[id(part), self.name]


class Slot:
    """One parameter's value, and the unconstrained leaf that gradients act on once a program has run."""

    def __init__(self, parameter: Parameter, value: Tensor) -> None:
        self.parameter, self.value, self.name = parameter, value, parameter.name
        self.leaf: Tensor | None = None
        self._origin: Tensor | None = None

    def current(self) -> Tensor:
        """Exactly the value that was assigned, until an optimiser moves the leaf."""
        # Some optimisers write through `.data`, so only the numbers can tell whether it has moved.
        if self.leaf is None or (self._origin is not None and torch.equal(self.leaf, self._origin)):
            return self.value
        self._origin = None
        return transform_to(self.parameter.constraint)(self.leaf.detach().to(self.value.dtype, copy=True))

    def trainable(self, dtype: torch.dtype) -> Tensor:
        """The value as a function of the leaf, in the form that Pyro's optimisers expect."""
        transform = transform_to(self.parameter.constraint)
        if self.leaf is None:
            # A probability of exactly 0 has no logarithm.
            self._origin = transform.inv(self.value.detach().double()).nan_to_num(torch.nan, neginf=-80.0)
            self.leaf = self._origin.clone(memory_format=torch.contiguous_format).requires_grad_()
        value = transform(self.leaf).to(dtype)
        value.unconstrained = weakref.ref(self.leaf)
        return value

    def site(self, dtype: torch.dtype) -> Tensor:
        """The value as a Pyro param site."""
        constraint = self.parameter.constraint
        return _param_site(
            self.name, self.trainable(dtype), constraint=constraint, owned=True, name=self.name
        )

    def step(self) -> float:
        """The multiplier of SVI's learning rate."""
        if self.parameter.step is not None:
            return self.parameter.step
        if self.parameter.constraint is constraints.real:
            return float(self.value.square().mean().sqrt()) or 1.0
        return 1.0


@effectful(type="param")
def _param_site(name: str, value: Tensor, /, constraint: constraints.Constraint, owned: bool) -> Tensor:
    return value
