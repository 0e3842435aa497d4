"""Parameters of parts that have an axis of subjects, conditions or sources."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from voxelzoo.models.parameters import Slot
from voxelzoo.models.parts import Part

P = TypeVar("P", bound=Part)


def has_axis(part: Part, name: str) -> bool:
    """Whether any of a part's parameters has this axis."""
    return any(name in slot.parameter.dims for _, slot in part.slots())


def sized(part: P, sizes: Mapping[str, int]) -> P:
    """The part with its parameters spread over their axes. Those that have other sizes begin afresh."""
    slots = {path: slot for path, slot in part.slots() if sizes.keys() >= set(slot.parameter.dims) > set()}
    return part.with_values({path: _sized(slot, sizes) for path, slot in slots.items()})


def of_subject(part: P, j: int) -> P:
    """The part with subject `j` as its only one."""
    return part.with_values({path: value[j : j + 1] for path, value in _by_subject(part).items()})


def of_subjects(parts: Sequence[P]) -> P:
    """One part with the subjects of several."""
    own = [_by_subject(part) for part in parts]
    return parts[0].with_values({path: torch.cat([values[path] for values in own]) for path in own[0]})


def for_subjects(part: P, fitted: Sequence[int | None]) -> P:
    """The part for some of its subjects. None stands for a new one, which gets the mean of the others."""
    typical = part.with_values({path: own.mean(0, keepdim=True) for path, own in _by_subject(part).items()})
    return of_subjects([typical if j is None else of_subject(part, j) for j in fitted])


def _by_subject(part: Part) -> dict[str, Tensor]:
    return {path: slot.current() for path, slot in part.slots() if slot.parameter.dims[:1] == ("subject",)}


def _sized(slot: Slot, sizes: Mapping[str, int]) -> Tensor:
    shape, value = [sizes[name] for name in slot.parameter.dims], slot.current().double()
    if any(own not in (1, size) for own, size in zip(value.shape[::-1], shape[::-1], strict=False)):
        value = value.mean() if slot.parameter.start is None else slot.parameter.start.double()
    return value.expand(shape).clone()
