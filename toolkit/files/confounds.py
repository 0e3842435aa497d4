"""The confounds of a run."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from voxelzoo.files.tables import PathLike, column, has_column, numbers, read_table
from voxelzoo.models.checks import InputError

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
DEFAULT_CONFOUNDS = (*_MOTION, "csf", "white_matter", "non_steady_state_outlier*")
"""The columns that are taken from an fMRIPrep table. Any other table is used whole."""

_HEAD_RADIUS = 50.0  # mm, by which Power et al. (2012) turn rotations into distances


class Confounds(NamedTuple):
    """The chosen columns (volume, column), their names, and the framewise displacement in mm if known."""

    values: np.ndarray
    names: tuple[str, ...] = ()
    displacement: np.ndarray | None = None


def read_confounds(source: Any, name: str, n_volumes: int, columns: Sequence[str] | None) -> Confounds:
    """Confounds from a table or an array. `columns` may have wildcards. A gap in row 1 is filled from row 2.

    CompCor components come with the table's cosines, since they were computed after that filter.
    """
    if source is None:
        return Confounds(np.empty((n_volumes, 0)))
    if not isinstance(source, PathLike) and np.ndim(source) > 2:
        raise InputError(f"{name} must be volumes by columns, got shape {np.shape(source)}.")
    wanted = [columns] if isinstance(columns, str) else columns
    table = read_table(
        source if isinstance(source, PathLike) else pd.DataFrame(source), name, wanted or _MOTION
    )
    if len(table) != n_volumes:
        raise InputError(
            f"{table.attrs['source']} has {len(table)} rows, but the run has {n_volumes} volumes."
        )
    if all(
        has_column(table, own) for own in ("X", "Y", "Z", "RotX", "RotY", "RotZ", "FramewiseDisplacement")
    ):
        table = table.rename(columns=_modern)
        wanted = wanted and list(map(_modern, wanted))
    if wanted is not None:
        chosen = [own for pattern in wanted for own in _matching(table, pattern) or [pattern]]
    elif all(has_column(table, own) for own in (*_MOTION, "framewise_displacement")):
        chosen = [own for pattern in DEFAULT_CONFOUNDS for own in _matching(table, pattern)]
    else:
        chosen = list(table.columns)
    if any(re.match("[atcw]_comp_cor", str(own)) for own in chosen):
        chosen += [own for own in _matching(table, "cosine*") if own not in chosen]
    return Confounds(_filled(table, chosen), tuple(map(str, chosen)), _displacement(table))


def _filled(table: pd.DataFrame, names: Sequence) -> np.ndarray:
    values = np.empty((len(table), len(names)))
    for position, own in enumerate(names):
        column(table, own, "--confound-columns")
        values[:, position] = numbers(table, own, optional=np.arange(len(table)) == 0)
    values[0] = np.where(np.isnan(values[0]), values[min(1, len(values) - 1)], values[0])
    return values


def _displacement(table: pd.DataFrame) -> np.ndarray | None:
    if has_column(table, "framewise_displacement"):
        return np.append(0.0, numbers(table, "framewise_displacement", optional=True)[1:])
    if all(has_column(table, own) for own in _MOTION):
        motion = np.column_stack([numbers(table, own, optional=True) for own in _MOTION])
        return np.append(0.0, np.abs(np.diff(motion, axis=0)) @ np.repeat([1, _HEAD_RADIUS], 3))
    return None


def _modern(name: str) -> str:
    """A column of fMRIPrep before version 1.2, such as aCompCor00, under its later name."""
    if name in ("X", "Y", "Z"):
        return f"trans_{name.lower()}"
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=Cor)(?=\d)", "_", name).lower()


def _matching(table: pd.DataFrame, pattern: str) -> list:
    return [
        name for name in table.columns if fnmatchcase(str(name).lower().replace(" ", "_"), pattern.lower())
    ]
