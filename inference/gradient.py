"""The update of a part that has none in closed form: a step along the signs of its gradient."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import torch
from torch import Tensor
from torch.distributions import transform_to

from voxelzoo.models.parts import Part

P = TypeVar("P", bound=Part)

ByPath = dict[str, Tensor]
"""A tensor for each parameter of a part, in unconstrained units."""


def gradient_of(part: P, terms: Iterable[Callable[[P], Tensor]]) -> ByPath:
    """The gradient of a sum, taken one term at a time to bound its memory."""
    leaves = {name: own.requires_grad_() for name, own in _unconstrained(part).items()}
    with torch.enable_grad():
        for term in terms:
            if (value := term(_constrained(part, leaves))).requires_grad:
                value.backward()
    return {name: leaf.grad for name, leaf in leaves.items() if leaf.grad is not None}


def resilient_step(part: P, gradient: ByPath, last: ByPath) -> tuple[P, ByPath]:
    """Rprop (Riedmiller and Braun, 1993): each value's step grows while its gradient keeps its sign.

    Only signs are used, so the data's units and size do not matter. `last` holds the previous moves, and
    is empty at first. Gives the part and the new moves.
    """
    slots, moves = dict(part.slots()), {}
    for name, slope in gradient.items():
        scale = slots[name].step()
        before = last.get(name, 0.05 * scale * slope.sign())
        size = before.abs() * torch.where(before * slope > 0, 1.2, 0.5)
        moves[name] = size.clamp(1e-9 * scale, scale) * slope.sign()
    moved = {name: own + moves[name] for name, own in _unconstrained(part).items() if name in moves}
    return _constrained(part, moved), moves


def _unconstrained(part: Part) -> ByPath:
    return {
        name: transform_to(slot.parameter.constraint).inv(slot.current().double()).clone()
        for name, slot in part.slots()
    }


def _constrained(part: P, values: ByPath) -> P:
    slots = dict(part.slots())
    return part.with_values(
        {name: transform_to(slots[name].parameter.constraint)(own) for name, own in values.items()}
    )
