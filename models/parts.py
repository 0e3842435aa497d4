"""Parts: the pieces of models and guides. Every kind of part keeps the same contract.

A part has settings, `Parameter`s with start values, a distribution or sites, and a log prior. It may also
have a closed-form update. An engine uses that only if nothing that it was derived for is overridden.
"""

from abc import ABC
from collections.abc import Collection, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import cache, cached_property
from inspect import isabstract, isroutine
from typing import Any, ClassVar, Self

import torch
from pyro import poutine
from torch import Tensor

from voxelzoo.models.parameters import Latent, Parameter, Slot
from voxelzoo.models.records import Record, built_in


class Part(Record, ABC):
    """A piece of a model or guide. Annotated fields are its settings, `Parameter`s its learned state."""

    free_methods: ClassVar[tuple[str, ...]] = ()
    """The methods that no closed-form update restates. Engines call them, so any override is honoured."""

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        part = super().__new__(cls)
        for name, parameter in declared(cls, Parameter).items():
            if parameter.start is not None:
                setattr(part, name, parameter.start)
        return part

    @classmethod
    def holds(cls, name: str) -> bool:
        return super().holds(name) or isinstance(getattr(cls, name, None), Parameter)

    def log_prior(self) -> Tensor | None:
        """The log prior density of the part's parameters, which the ELBO counts once. None is flat."""
        return None

    def parameters(self) -> dict[str, Tensor]:
        """The values of this part's own parameters, leaving out those that have none yet."""
        return {name: slot.current() for name, slot in vars(self).items() if isinstance(slot, Slot)}

    def parts(self, prefix: str = "") -> Iterator[tuple[str, "Part"]]:
        """This part and those inside it, each with its path, which is empty or ends in a dot."""
        yield prefix, self
        for name, value in vars(self).items():
            if not name.startswith("_"):
                yield from _parts_of(value, f"{prefix}{name}.")

    def slots(self, prefix: str = "") -> Iterator[tuple[str, Slot]]:
        """The parameters of this part and of the parts inside it, by dotted path."""
        for path, part in self.parts(prefix):
            yield from ((path + name, slot) for name, slot in vars(part).items() if isinstance(slot, Slot))

    def with_values(self, values: Mapping[str, Tensor]) -> Self:
        """A copy in which some parameters, named as in `slots`, have other values."""
        if not any("." in path for path in values):
            return self.replace(**values)
        other = self.clone()
        slots = dict(other.slots())
        for path, value in values.items():
            slots[path].value = value
        return other

    def overrides(self, since: Collection[str] = (), besides: Collection[str] = ()) -> list[str]:
        """What subclasses have changed that closed-form code does not know of, each as "Class.name".

        That is every overridden method but `free_methods`, and every new `Parameter` or `Latent`.

        Args:
            since: Look at the subclasses of the last class to define one of these. By default look at
                the classes that are not the library's.
            besides: More methods that are free.
        """
        kinds, found = type(self).__mro__, []
        free = {*self.free_methods, *besides, "__post_init__", "__init__", "__repr__"}
        for place, kind in enumerate(kinds):
            if vars(kind).keys() & since or kind is Part:
                break
            for name, member in vars(kind).items():
                is_new = isinstance(member, Parameter | Latent) and (bool(since) or not built_in(kind))
                is_method = isroutine(member) or isinstance(member, property | cached_property)
                inherited = any(name in vars(base) for base in kinds[place + 1 :])
                if is_new or (is_method and inherited and name not in free and not built_in(kind)):
                    found.append(f"{kind.__name__}.{name}")
        patched = (name for name in vars(self) if isroutine(getattr(type(self), name, None)))
        return found + [f"{type(self).__name__}.{name}" for name in patched]

    def as_built_in(self) -> "Part | None":
        """The same settings and values in the nearest of the library's classes, unless that is abstract."""
        kind: Any = next(kind for kind in type(self).__mro__ if built_in(kind))
        if isabstract(kind):
            return None
        other: Part = object.__new__(kind)
        other.__setstate__({name: own for name, own in self.contents().items() if kind.holds(name)})
        return other

    def taking(self, other: "Part") -> Self:
        """A copy with the contents of a simpler part, such as one from `as_built_in`, at every depth."""
        own = self.contents()
        shared = {name: value for name, value in other.contents().items() if self.holds(name)}
        return self.replace(**{name: _taking(own.get(name), value) for name, value in shared.items()})

    def contents(self) -> dict[str, Any]:
        return super().contents() | self.parameters()

    def __getstate__(self) -> dict[str, Any]:
        # Copies and pickles take values, not slots, so that each has leaves of its own.
        return vars(self) | self.parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)

    def clone(self) -> Self:
        """A copy that training cannot leak into or out of."""
        return self.map(Tensor.detach)


def unlearned(held: bool) -> AbstractContextManager:
    """A block whose parameters Pyro's optimisers do not see, if `held`."""
    return poutine.block(hide_fn=lambda site: site["type"] == "param") if held else nullcontext()


def total_log_prior(whole: Part) -> Tensor:
    """The sum of the log priors of a part and of those inside it."""
    terms = [term.sum() for _, part in whole.parts() if (term := part.log_prior()) is not None]
    return sum(terms[1:], terms[0]) if terms else torch.zeros(())


@cache
def declared(kind: type, descriptor: type) -> dict[str, Any]:
    """The `Parameter`s or `Latent`s of a class, by name."""
    members = {name: own for base in reversed(kind.__mro__) for name, own in vars(base).items()}
    return {name: own for name, own in members.items() if isinstance(own, descriptor)}


def _parts_of(value: object, prefix: str) -> Iterator[tuple[str, Part]]:
    if isinstance(value, Record):
        yield from value.parts(prefix) if isinstance(value, Part) else ()
    elif isinstance(value, list | tuple | dict):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _parts_of(item, f"{prefix}{key}.")


def _taking(own: Any, other: Any) -> Any:
    if isinstance(own, Part) and isinstance(other, Part):
        return own.taking(other)
    if isinstance(own, list) and isinstance(other, list) and len(own) == len(other):
        return list(map(_taking, own, other))
    return other
