"""Profiles and their conditions' categories, in whichever form the scores are given them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.models.checks import InputError
from voxelzoo.results import Fit
from voxelzoo.systems.summaries import profiles


def profile_table(given: Any) -> pd.DataFrame:
    """The profiles (system, condition) of a fit, table or array."""
    table = (
        profiles(given) if isinstance(given, Fit) else given.to_pandas() if hasattr(given, "dims") else given
    )
    if np.ndim(table) != 2 or not np.size(table) or not np.isfinite(np.asarray(table, float)).all():
        raise InputError(f"Profiles must be finite, and systems by conditions; got shape {np.shape(table)}.")
    return pd.DataFrame(table).astype(float)


def category_of(table: pd.DataFrame, categories: Any) -> pd.Series:
    """The category of each of the table's conditions, from a sequence or from a mapping by name."""
    if isinstance(categories, Mapping | pd.Series):
        for name in pd.Series(categories).index.difference(table.columns):
            raise InputError(
                f"There is no condition {name!r}. There are: {', '.join(map(str, table.columns))}."
            )
        return pd.Series(categories).reindex(table.columns)
    if np.shape(categories) != table.columns.shape:
        raise InputError(f"Got {np.size(categories)} categories for {len(table.columns)} conditions.")
    return pd.Series(np.asarray(categories), table.columns)


def category_codes(table: pd.DataFrame, categories: Any) -> np.ndarray | None:
    """Each condition's category, counted from 0. A condition without one is alone in its own."""
    if categories is None:
        return None
    codes, names = pd.factorize(category_of(table, categories))
    codes[codes < 0] = len(names) + np.arange((codes < 0).sum())
    return codes


def aligned(table: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """The table with the other's order of conditions. Those of an array are taken to be in that order."""
    unnamed = isinstance(table.columns, pd.RangeIndex) or isinstance(like.columns, pd.RangeIndex)
    if table.shape[1] != like.shape[1] or not (unnamed or set(table.columns) == set(like.columns)):
        raise InputError(f"The profiles' conditions differ: {list(like.columns)} and {list(table.columns)}.")
    return table if unnamed else table[like.columns]
