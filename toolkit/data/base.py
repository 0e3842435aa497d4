"""What the containers share: subjects, their spaces, and blocks of values in memory or on disk."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np

from voxelzoo.files.spaces import Space, require_same_grid
from voxelzoo.models.checks import InputError, InputWarning
from voxelzoo.models.lazy import Lazy


class Stored(ABC):
    """A block of values (observation, location) that is read each time it is needed."""

    ndim = 2
    shape: tuple[int, int]

    @abstractmethod
    def read(self) -> np.ndarray:
        """The values."""

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.read(), dtype)


class Data:
    """The base of the containers.

    Attributes:
        subjects: The subjects' labels.
        spaces: Where each subject's locations are.
        inputs: The files that were read.
        notes: What was left out or looked wrong. A fit keeps them as its warnings.
        provenance: How the data was found and made, by topic, as plain values and records. A fit keeps it.
    """

    subjects: list[str]
    spaces: list[Space]

    def __init__(self) -> None:
        self.inputs: list[str] = []
        self.notes: list[str] = []
        self.provenance: dict[str, Any] = {}

    def note(self, message: str) -> None:
        """Warn now, and remember the warning."""
        if message not in self.notes:
            self.notes.append(message)
            warnings.warn(message, InputWarning, stacklevel=3)

    def facts(self, j: int) -> dict[str, Any]:
        """What subject j has, for an overview."""
        return {}

    def _group(self, values: Any, subjects: Sequence | None, space: Any) -> tuple[list, list[list[int]]]:
        """Set subjects and spaces. Gives all blocks of values, and the indices of each subject's."""
        items = [values] if is_matrix(values) else list(values)
        labels = [f"{j + 1:02d}" for j in range(len(items))] if subjects is None else np.atleast_1d(subjects)
        if not items or len(labels) != len(items):
            raise InputError(f"Got values for {len(items)} subjects, and {len(labels)} subject labels.")
        blocks: list = []
        owned: dict[str, list[int]] = {}
        for label, item in zip(map(str, labels), items, strict=True):
            for block in item if isinstance(item, list | tuple) and not is_matrix(item) else [item]:
                owned.setdefault(label, []).append(len(blocks))
                blocks.append(_matrix(block, label))
        self.subjects = list(owned)
        widths = [blocks[own[0]].shape[1] for own in owned.values()]
        spaces = for_each(space, len(owned), "spaces", "subjects")
        self.spaces = [given or Space.of_points(width) for given, width in zip(spaces, widths, strict=True)]
        for (label, own), own_space in zip(owned.items(), self.spaces, strict=True):
            for width in {blocks[index].shape[1] for index in own} - {own_space.n_locations}:
                raise InputError(f"Subject {label}: expected {own_space.n_locations} locations, got {width}.")
        return blocks, list(owned.values())

    def __repr__(self) -> str:
        sizes = sorted({space.n_locations for space in self.spaces})
        locations = str(sizes[0]) if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        return f"<{type(self).__name__}: {len(self.subjects)} subjects, {locations} locations>"


def usable(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Which locations have at least two different finite values, over blocks of (observation, location)."""
    finite = [np.isfinite(block) for block in blocks]
    high = np.max([np.max(b, 0, where=f, initial=-np.inf) for b, f in zip(blocks, finite, strict=True)], 0)
    low = np.min([np.min(b, 0, where=f, initial=np.inf) for b, f in zip(blocks, finite, strict=True)], 0)
    return high > low


def end_to_end(blocks: list, owned: list[list[int]]) -> Sequence[np.ndarray]:
    """Each subject's blocks as one array of its own. It is lazy if any block is on disk."""
    joined = Lazy.map(np.concatenate, [[blocks[index] for index in own] for own in owned])
    return joined if any(isinstance(block, Stored) for block in blocks) else list(joined)


def mapped(function: Callable[..., np.ndarray], values: Sequence, *more: Sequence) -> Sequence[np.ndarray]:
    """`function` of each subject's values and its item of `more`, lazily if the values are lazy."""
    results = Lazy.map(function, values, *more)
    return results if isinstance(values, Lazy) else list(results)


def is_matrix(values: Any) -> bool:
    """Whether `values` has at most two levels."""
    depth = 0
    while isinstance(values, list | tuple) and values:
        depth, values = depth + 1, values[0]
    return depth + np.ndim(values) <= 2


def for_each(given: Any, count: int, what: str, owners: str) -> list:
    """One item for each owner, from one for all, or from a list that may be nested."""
    items = _flat(given)
    if len(items) not in (1, count):
        raise InputError(f"Got {len(items)} {what} for {count} {owners}.")
    return items * (count // len(items))


def positions(known: list[str], wanted: Any, what: str) -> list[int]:
    """Where some labels are among those that are known. None means all."""
    labels = known if wanted is None else [str(label) for label in np.atleast_1d(wanted)]
    if not labels or not set(labels) <= set(known):
        raise InputError(f"Choose each {what} from {', '.join(known)}; got {', '.join(labels) or 'none'}.")
    return [known.index(label) for label in labels]


def space_at(coordinates: Any) -> Any:
    """The space of some coordinates (location, axis), or a list of spaces for a list of them."""
    if not is_matrix(coordinates):
        return [space_at(each) for each in coordinates]
    points = np.array(coordinates, float)
    if points.ndim != 2 or not np.isfinite(points).all():
        raise InputError(f"Coordinates must be finite, and locations by axes; got shape {points.shape}.")
    return Space.of_points(len(points), points)


def united(what: str, spaces: Mapping[str, Space]) -> Space:
    """The locations that any subject or data set has. All must be on one grid, or be an array's columns."""
    (first, space), *others = spaces.items()
    for name, other in others:
        require_same_grid(other, f"{what.capitalize()} {name}", space, f"{what} {first}")
    indices = (own.index for own in spaces.values() if own.grid.matches(space.grid))
    return space.replace(index=reduce(np.union1d, indices))


def _flat(given: Any) -> list:
    return [leaf for item in given for leaf in _flat(item)] if isinstance(given, list | tuple) else [given]


def _matrix(values: Any, subject: str) -> np.ndarray | Stored:
    if isinstance(values, Stored):
        return values
    try:
        array = np.asarray(values)
        array = (
            array
            if array.dtype in (np.float32, np.float64)
            else array.astype(np.float32, casting="same_kind")
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"Subject {subject}: the values are not an array of numbers ({error}).") from error
    if array.ndim != 2 or not array.size:
        raise InputError(f"Subject {subject}: expected observations by locations, got shape {array.shape}.")
    return array
