"""The update of a small part that has none in closed form."""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from voxelzoo.inference.gradient import ByPath, gradient_of, resilient_step
from voxelzoo.models.parts import Part

P = TypeVar("P", bound=Part)

_STEPS = 8


def climbed(part: P, objective: Callable[[P], Tensor]) -> P:
    """The best of the part and of a few gradient steps from it, so that the ELBO cannot fall."""
    if not any(part.slots()):
        return part
    path, moves = [part], ByPath()
    for _ in range(_STEPS):
        moved, moves = resilient_step(path[-1], gradient_of(path[-1], [objective]), moves)
        path.append(moved)
    return max(path, key=lambda own: float(objective(own)))
