"""Several data sets on one grid, for one parcellation."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from voxelzoo.data.base import Data, united
from voxelzoo.data.maps import Maps
from voxelzoo.models.checks import InputError, require_instance, require_positive


class Fusion(Data):
    """Data sets with their own conditions. Subjects with the same label are the same person.

    Args:
        datasets: `Maps` by name, or a list of them, which are then named "1", "2" and so on.
        weights: The multiplier of each data set's log likelihood, in their order or by name. 1 by default.

    Attributes:
        datasets: The `Maps` by name.
        weights: The weights by name.
    """

    def __init__(self, datasets: Mapping[str, Maps] | Sequence[Maps], weights: Any = None) -> None:
        super().__init__()
        if not isinstance(datasets, Mapping | list | tuple) or not datasets:
            raise InputError("Fusion takes a list of one or more vz.Maps, or a dictionary of them.")
        pairs = datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets, 1)
        self.datasets = {str(name): maps for name, maps in pairs}
        for name, maps in self.datasets.items():
            require_instance(f"Data set {name}", maps, Maps)
            self.inputs += maps.inputs
            self.notes += [f"Data set {name}: {note}" for note in maps.notes]
            if own := maps.provenance.get("inventory"):
                for key, cells in ({"data_set": [name] * len(own["file"])} | own).items():
                    self.provenance.setdefault("inventory", {}).setdefault(key, []).extend(cells)
            for topic in sorted(maps.provenance.keys() - {"inventory", "methods"}):
                self.provenance.setdefault(f"{topic} of each data set", {})[name] = maps.provenance[topic]
            if methods := maps.provenance.get("methods"):
                self.provenance["methods"] = f"{self.provenance.get('methods', '')} {methods}".strip()
            for row in maps.provenance.get("volumes", []):
                self.provenance.setdefault("volumes", []).append({"data set": name} | row)
        self.weights = _weights(list(self.datasets), weights)
        self.subjects = list(
            dict.fromkeys(label for maps in self.datasets.values() for label in maps.subjects)
        )
        space = united("data set", {name: maps.shared_space() for name, maps in self.datasets.items()})
        self.spaces = [space] * len(self.subjects)

    def facts(self, j: int) -> dict[str, Any]:
        counts = {
            name: maps.facts(maps.subjects.index(self.subjects[j]))["maps"]
            for name, maps in self.datasets.items()
            if self.subjects[j] in maps.subjects
        }
        return {"data sets": ", ".join(counts), "maps": sum(counts.values())}


def datasets_of(data: Maps | Fusion) -> dict[str, Maps]:
    """The data sets by name. Plain maps are one, without a name, and must share their locations."""
    if isinstance(data, Fusion):
        return data.datasets
    data.shared_space()
    return {"": data}


def gathered(data: Any) -> Data:
    """`data` as one container. A list of maps is fused."""
    if isinstance(data, list | tuple) and data and isinstance(data[0], Maps):
        return Fusion(data)
    require_instance("data", data, Data)
    return data


def _weights(names: list[str], given: Any) -> dict[str, float]:
    if not isinstance(given, Mapping):
        values = [1.0] * len(names) if given is None else np.atleast_1d(given).tolist()
        if len(values) != len(names):
            raise InputError(f"Got {len(values)} weights for {len(names)} data sets.")
        given = dict(zip(names, values, strict=True))
    for name, weight in given.items():
        if name not in names:
            raise InputError(f"There is a weight for {name!r}, but the data sets are {', '.join(names)}.")
        require_positive(f"The weight of data set {name}", weight)
    return {name: float(given.get(name, 1)) for name in names}
