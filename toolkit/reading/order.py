"""Signs that maps or volumes which were taken in order should not have been."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

import pandas as pd

from voxelzoo.files.tables import listed
from voxelzoo.reading.called import Called
from voxelzoo.reading.inventory import REMEDY, Entry, Inventory, grouped
from voxelzoo.reading.names import natural, words

Rows = dict[Entry, int]


def warn_of_order(inventory: Inventory, groups: Iterable[Sequence[Entry]]) -> bool:
    """Warn of the first group whose files differ only in their numbers, and are not in the order of those."""
    for own in groups:
        names = list(dict.fromkeys(entry.name for entry in own))
        numbered = len({re.sub(r"\d+", "", name) for name in names}) == 1
        if numbered and names != sorted(names, key=natural):
            late, early = next((a, b) for a, b in pairwise(names) if natural(a) > natural(b))
            inventory.warnings.append(
                f"{late} comes before {early}, and files that are named one by one keep their order. If that "
                "is not meant, give their folder, pad the numbers with zeros, or use a design with a file "
                "column or an --inventory."
            )
            return True
    return False


def check_order(
    inventory: Inventory, called: dict[Entry, Called], subjects: list[tuple[pd.DataFrame, list[Entry], Rows]]
) -> None:
    """Where position decided, look for signs that it should not have."""
    blocks = (
        same
        for _, own, rows in subjects
        for same in (
            [own]
            if list(rows.values()) == sorted(rows.values())
            else grouped(own, lambda e: called[e].repeat).values()
        )
    )
    if warn_of_order(inventory, blocks):
        return
    shared = [
        (own, {row: words(called[e].name) for e, row in rows.items()})
        for table, own, rows in subjects
        if table is subjects[0][0]
    ]
    for own, names in shared[1:]:
        first, expected = shared[0]
        row = next((row for row in names if names[row] != expected.get(row, names[row])), None)
        if row is None or not set(names.values()) & set(expected.values()):
            continue
        message = (
            f"Row {row + 1} of the design is {listed(expected[row], ' ', 20)!r} for subject "
            f"{first[0].subject}, but {listed(names[row], ' ', 20)!r} for subject {own[0].subject}. "
            f"Give each subject its own design. Or: {REMEDY}"
        )
        reordered = sorted(names.values()) == sorted(expected.values())
        return inventory.refuse(message) if reordered else inventory.warnings.append(message)
