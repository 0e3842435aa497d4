"""Parameters of parts that have an axis of subjects, conditions or sources."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from voxelzoo.models.parameters import Slot, within
from voxelzoo.models.parts import Part
from voxelzoo.models.records import built_in

P = TypeVar("P", bound=Part)


def has_axis(part: Part, name: str) -> bool:
    """Whether any of a part's parameters has this axis."""
    return any(name in slot.parameter.dims for _, slot in part.slots())


def sized(part: P, sizes: Mapping[str, int]) -> P:
    """The part with its parameters spread over their axes. Those that have other sizes begin afresh."""
    slots = {path: slot for path, slot in part.slots() if sizes.keys() >= set(slot.parameter.dims) > set()}
    return part.with_values({path: _sized(slot, sizes) for path, slot in slots.items()})


def subject_axis(slot: Slot) -> int | None:
    """The place of a parameter's axis of subjects, if it has one."""
    dims = slot.parameter.dims
    return dims.index("subject") if "subject" in dims and slot.value.ndim == len(dims) else None


def declared_by_subject(part: Part) -> list[str]:
    """The paths of the parameters with an axis of subjects that a user's classes declare."""
    return [path for path, slot, _ in _by_subject(part) if not built_in(slot.parameter.owner)]


def of_subject(part: P, j: int) -> P:
    """The part with subject `j` as its only one."""
    return for_subjects(part, [j])


def of_subjects(parts: Sequence[P]) -> P:
    """One part with the subjects of several."""
    slots = [dict(part.slots()) for part in parts]
    return parts[0].with_values(
        {
            path: torch.cat([own[path].current() for own in slots], axis)
            for path, _, axis in _by_subject(parts[0])
        }
    )


def for_subjects(part: P, fitted: Sequence[int | None]) -> P:
    """The part for some of its subjects. None stands for a new one, which gets the mean of the others."""
    return part.with_values({path: _chosen(slot, axis, fitted) for path, slot, axis in _by_subject(part)})


def for_new_subjects(part: P, n_subjects: int) -> P:
    """The same for new subjects alone, and `declared_by_subject` alone. Engines start the library's own."""
    slots = dict(for_subjects(part, [None] * n_subjects).slots())
    return part.with_values({path: slots[path].current() for path in declared_by_subject(part)})


def _by_subject(part: Part) -> list[tuple[str, Slot, int]]:
    return [(path, slot, axis) for path, slot in part.slots() if (axis := subject_axis(slot)) is not None]


def _chosen(slot: Slot, axis: int, fitted: Sequence[int | None]) -> Tensor:
    value = slot.current()
    typical = within(slot.parameter.constraint, value.mean(axis)) if None in fitted else value
    return torch.stack([typical if j is None else value.select(axis, j) for j in fitted], axis)


def _sized(slot: Slot, sizes: Mapping[str, int]) -> Tensor:
    shape, value = [sizes[name] for name in slot.parameter.dims], slot.current().double()
    if any(own not in (1, size) for own, size in zip(value.shape[::-1], shape[::-1], strict=False)):
        value = value.mean() if slot.parameter.start is None else slot.parameter.start.double()
    return value.expand(shape).clone()
