"""Labels and probabilities that name their subjects, as those of a posterior do."""

from collections.abc import Sequence
from typing import Any


def named_subjects(labels: Any) -> list[str] | None:
    """The subjects along an axis of an xarray, if it has such an axis with names."""
    named = "subject" in getattr(labels, "dims", ()) and "subject" in labels.coords
    return list(map(str, labels["subject"].to_numpy())) if named else None


def in_order(labels: Any, subjects: Sequence[str] | None) -> Any:
    """Labels that name just these subjects, in their order. Any others stay as they are."""
    known = named_subjects(labels)
    if known is None or subjects is None or known == list(subjects) or sorted(known) != sorted(subjects):
        return labels
    return labels.isel(subject=[known.index(subject) for subject in subjects])
