"""The names and places behind a study's axes."""

from __future__ import annotations

import numpy as np

from voxelzoo.files.spaces import Space
from voxelzoo.models.records import Record


class Layout(Record):
    """The names and places behind the axes of a study's tensors.

    Attributes:
        spaces: Where each subject's locations are.
        kept: For each subject, the locations of its space that the study holds.
        shapes: For each subject, the sizes of its data. A fit can only carry on with the same.
    """

    subjects: list[str]
    conditions: list[str]
    spaces: list[Space]
    kept: list[np.ndarray]
    shapes: list[tuple[int, ...]]

    def difference(self, other: Layout) -> str | None:
        """The first thing in which two layouts differ."""
        for name in ("subjects", "conditions", "shapes"):
            if (own := getattr(self, name)) != (others := getattr(other, name)):
                return f"{name} ({own} and {others})"
        same = all(map(Space.matches, self.spaces, other.spaces)) and all(
            map(np.array_equal, self.kept, other.kept)
        )
        return None if same else "locations"
