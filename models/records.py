"""Records: the plain objects that hold data and settings, and that a saved fit is made of."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable
from functools import cache, partial
from operator import methodcaller
from typing import TYPE_CHECKING, Any, ClassVar, Self, dataclass_transform

from voxelzoo.models.checks import InputError
from voxelzoo.models.lazy import Lazy

if TYPE_CHECKING:  # grids and spaces are records too, and are read without torch
    import torch
    from torch import Tensor


@dataclass_transform(eq_default=False, field_specifiers=(dataclasses.field,))
class Record:
    """A dataclass that can be copied, cast and saved. Subclasses need no decorator.

    Records are treated as immutable: `replace` makes a changed copy.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    kinds: ClassVar[dict[str, type[Record]]] = {}
    """Every subclass by `kind()`. A saved fit can name these classes and no others."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(eq=False, repr=False)(cls)
        known = Record.kinds.get(cls.kind(), cls)
        if known.__module__ != cls.__module__:
            raise TypeError(f"{known.__module__} already defines a record named {cls.__name__}.")
        Record.kinds[cls.kind()] = cls

    @classmethod
    def kind(cls) -> str:
        """The name in saved fits. Built-in classes leave out their module, so they are free to move."""
        return cls.__name__ if built_in(cls) else f"{cls.__module__}.{cls.__name__}"

    @classmethod
    def holds(cls, name: str) -> bool:
        """Whether `name` is one of the things that such a record holds."""
        return name in cls.__dataclass_fields__

    def __post_init__(self) -> None:
        """Check the fields. It runs for every new record and every changed copy."""

    def contents(self) -> dict[str, Any]:
        """Everything that the record holds, by name."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def replace(self, **changes: Any) -> Self:
        """A copy with some contents changed. It shares tensors with the original."""
        other = copy.copy(self)
        for name, value in changes.items():
            if not self.holds(name):
                raise InputError(f"{type(self).__name__} has nothing named {name!r}.")
            setattr(other, name, value)
        other.__post_init__()
        return other

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """A copy with `function` applied to every tensor, however deeply nested."""
        return self.replace(**{name: _map(function, value) for name, value in self.contents().items()})

    def to(self, dtype: torch.dtype) -> Self:
        """A copy with every floating-point tensor cast to `dtype`."""
        return self.map(partial(_cast, dtype))

    def on(self, device: str) -> Self:
        """A copy with every tensor on `device`."""
        return self.map(methodcaller("to", device=device))

    def __repr__(self) -> str:
        """The call that would make the record, without the fields that have their defaults."""
        shown = (
            (field, _brief(getattr(self, field.name))) for field in dataclasses.fields(self) if field.repr
        )
        given = (f"{field.name}={text}" for field, text in shown if text != _brief(_default(field)))
        return f"{type(self).__name__}({', '.join(given)})"


def built_in(kind: type) -> bool:
    """Whether a class is the library's own."""
    return kind.__module__.startswith("voxelzoo.")


@cache
def _tensor_class() -> type[Tensor]:
    from torch import Tensor

    return Tensor


def _map(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, _tensor_class()):
        return function(value)
    if isinstance(value, Record):
        return value.map(function)
    if isinstance(value, Lazy):
        return Lazy.map(partial(_map, function), value)
    if isinstance(value, list | tuple):
        return type(value)(_map(function, item) for item in value)
    if isinstance(value, dict):
        return {key: _map(function, item) for key, item in value.items()}
    return value


def _cast(dtype: torch.dtype, tensor: Tensor) -> Tensor:
    return tensor.to(dtype) if tensor.is_floating_point() else tensor


def _default(field: dataclasses.Field) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def _brief(value: Any) -> str:
    if getattr(value, "ndim", 0) > 0:
        return f"<{' × '.join(map(str, value.shape))}>"
    if isinstance(value, Lazy) or (isinstance(value, list | tuple) and len(value) > 4):
        return f"<{len(value)} items>"
    if isinstance(value, tuple) and len(value) > 1:
        return f"({', '.join(map(_brief, value))})"
    return repr(float(f"{value:.7g}") if isinstance(value, float) else value)
