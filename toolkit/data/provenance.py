"""What the provenance of a fit says of each of its data sets."""

from typing import Any

PARTITION_LENGTH = "volumes per partition"
"""The topic that holds the median number of volumes behind a partition of connectivity maps."""


def by_dataset(provenance: dict[str, Any], topic: str) -> dict[str, Any]:
    """A topic for each data set that has it. A lone data set is named ""."""
    alone = {"": provenance[topic]} if topic in provenance else {}
    return provenance.get(f"{topic} of each data set", alone)


def relative_weight(new: dict[str, Any], fitted: dict[str, Any], dataset: str) -> float:
    """The share of a likelihood weight that new maps get, which is less if their runs are shorter."""
    now, then = new.get(PARTITION_LENGTH), by_dataset(fitted, PARTITION_LENGTH).get(dataset)
    return min(now / then, 1.0) if now and then else 1.0
