"""Output that parcellation and functional systems share: label tables, profiles and each subject's maps."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from voxelzoo.files.names import subject_stems, subject_titles
from voxelzoo.files.output import write_segmentation
from voxelzoo.files.spaces import Space
from voxelzoo.files.stages import counted
from voxelzoo.files.tables import write_table
from voxelzoo.results import Fit

MAX_MAPS = 7
"""How many rows of maps one figure shows."""


def write_subjects(fit: Fit, folder: Path, profile: xr.DataArray, table: pd.DataFrame) -> None:
    """Write the labels in `table`, their profiles (label, condition), and each subject's maps of them."""
    write_table(folder / "dseg.tsv", table)
    profiles = pd.DataFrame(profile.to_numpy(), columns=profile["condition"].to_numpy())
    write_table(folder / "profiles.tsv", pd.concat([table["index"], profiles], axis=1))
    for j, stem in enumerate(counted("writing", subject_stems(fit.layout.subjects).values())):
        membership = subject_membership(fit, j)[:, : len(table)]
        write_segmentation(folder, stem, fit.layout.spaces[j], membership, most_probable(membership), table)


def subject_membership(fit: Fit, j: int) -> np.ndarray:
    """Subject j's membership probabilities on its own space. (location, label)"""
    return fit.posterior["membership"][j, : fit.layout.spaces[j].n_locations].to_numpy()


def most_probable(membership: np.ndarray) -> np.ndarray:
    """Labels from 1, and 0 where no label has any probability."""
    return np.where(membership.any(-1), membership.argmax(-1) + 1, 0)


def shown_subjects(fit: Fit) -> Iterator[tuple[str, tuple[Space, np.ndarray]]]:
    """The title, space and labels of as many subjects as a figure has room for."""
    for j, title in enumerate(subject_titles(fit.layout.subjects[: MAX_MAPS - 1]).values()):
        yield title, (fit.layout.spaces[j], most_probable(subject_membership(fit, j)))
