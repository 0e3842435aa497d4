"""A fit's parcels, systems or sources, in one form for whatever shows them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from voxelzoo.files.spaces import Space


class Profiles(NamedTuple):
    """What describes each component besides its map.

    Attributes:
        values: (component, item)
        items: The names of the items, such as conditions. None stands for a series in time.
        caption: What the values are.
        ends: The low and high ends of their intervals, if they have any.
    """

    values: np.ndarray
    items: list[str] | None
    caption: str
    ends: tuple[np.ndarray, np.ndarray] | None = None


class ComponentMaps(NamedTuple):
    """The group's or one subject's maps (location, component), from 0 to 1, and any profiles of its own."""

    space: Space
    values: np.ndarray
    profiles: Profiles | None = None


class Components(NamedTuple):
    """All of a fit's components.

    Attributes:
        noun: "parcel", "system" or "source".
        measure: What the maps hold, such as "probability".
        table: The `index`, `name` and `color` of each, and perhaps a `note`.
        maps: By title, a function that gives the maps. The group's come first.
        profiles: Those that all subjects share.
    """

    noun: str
    measure: str
    table: pd.DataFrame
    maps: dict[str, Callable[[], ComponentMaps]]
    profiles: Profiles | None = None
