"""Atlases from files: their labels or probabilities, names and colours."""

import re
from dataclasses import field
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.colors import is_color_like, to_hex
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from voxelzoo.files.images import ImageFile, open_image
from voxelzoo.files.spaces import Space, same_columns
from voxelzoo.files.tables import column, has_column, numbers, read_table
from voxelzoo.models import Atlas, Independent
from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.reports.figures import label_table

Legend = dict[int, tuple[str, str | None]]
"""The name and colour of each label."""

_REACH = 2.0
"""A parcel that is this many mm further away is e times less likely to replace an atlas's label."""


class AtlasFile(Independent):
    """An atlas that has yet to be laid over some data. A fit turns it into an `Atlas`.

    Attributes:
        labels: The values that stand for parcels 1 to K in a label image, or None for probabilities.
    """

    image: ImageFile
    labels: np.ndarray | None
    confidence: float
    names: list[str]
    colours: list[str]
    frozen: bool = field(default=True, kw_only=True)

    @property
    def n_parcels(self) -> int:
        """The number of parcels."""
        return len(self.names)

    def values_at(self, space: Space, notes: list[str]) -> np.ndarray:
        """The image's values (map, location) at the locations of a space, and 0 outside it."""
        place = _places(self.image, space, notes)
        return np.concatenate([np.nan_to_num(block[:, place]) for block in self.image.blocks()]) * (
            place >= 0
        )

    def on_space(self, space: Space, notes: list[str] | None = None) -> Atlas:
        """The atlas at the locations of a space. A voxel takes the value at its centre."""
        notes = [] if notes is None else notes
        values, name = self.values_at(space, notes), self.image.name
        covered = values.any(0)
        if covered.mean() < 0.5:
            raise InputError(
                f"The atlas {name} covers only {covered.sum()} of the data's {len(covered)} locations. "
                "Check that both are in the same space, or keep to the atlas with a mask."
            )
        if not covered.all():
            notes.append(f"{(~covered).sum()} locations lie outside the atlas, and are open to every parcel.")
        if self.labels is not None:
            values = _softened(values == self.labels[:, None], self.confidence, space.coordinates) * covered
            if self.labels[-1] != self.n_parcels:
                notes.append(
                    f"The atlas's labels have gaps, so they are renumbered from 1 to {self.n_parcels}."
                )
        elif values.min() < -1e-3 * values.max():
            raise InputError(f"The atlas {name} has negative values, so it does not hold probabilities.")
        return Atlas(values.T.clip(min=0), self.names, self.colours, frozen=self.frozen)

    def __repr__(self) -> str:
        return f"<Atlas of {self.n_parcels} parcels in {self.image.name}>"


def read_atlas(file: Any, table: Any = None, confidence: float = 0.9) -> AtlasFile:
    """Read an atlas as a frozen arrangement, for `Parcellation(atlas.n_parcels, atlas)`.

    A volume may have any grid in the data's space. A surface atlas must have the data's vertices.

    Args:
        file: An image of labels with 0 for none, or one with a map of probabilities for each parcel.
        table: The labels' names and colours: a BIDS `dseg.tsv`, or a look-up table with an index, a name,
            and red, green and blue. By default they come from the image, or from a table beside it.
        confidence: For labels, the probability that a subject has the atlas's label at a location.
    """
    require_positive("confidence", confidence, at_most=1)
    image = open_image(file)
    labels = _labels(image) if image.n_volumes == 1 else None
    index = range(1, image.n_volumes + 1) if labels is None else labels.tolist()
    if labels is not None and len(index) > 1 and confidence <= 1 / len(index):
        raise InputError(f"confidence must be above chance, which is 1/{len(index)}; got {confidence!r}.")
    legend = (_embedded(image) if table is None else None) or _tabled(
        _beside(image) if table is None else table
    )
    if labels is None and len(legend.keys() - {0}) == len(index):
        index = sorted(legend.keys() - {0})
    elif labels is None and len(legend) == len(index):
        index = sorted(legend)
    entries = [legend.get(label, ("", None)) for label in index]
    names = [name or f"parcel {label}" for label, (name, _) in zip(index, entries, strict=True)]
    defaults = label_table("parcel", len(entries))["color"]
    colours = [colour or default for (_, colour), default in zip(entries, defaults, strict=True)]
    return AtlasFile(image, labels, confidence, names, colours)


def _softened(member: np.ndarray, confidence: float, points: np.ndarray | None) -> np.ndarray:
    """Probabilities (parcel, location). What `confidence` leaves over goes mostly to the nearest parcels."""
    doubt = np.ones(member.shape)
    if points is not None:
        distance = [KDTree(points[own]).query(points)[0] for own in member]
        doubt = np.exp(-np.minimum(np.array(distance) / _REACH, 200))
    doubt[member] = 0
    return np.where(member, confidence, (1 - confidence) * doubt / doubt.sum(0).clip(min=1e-300))


def _labels(image: ImageFile) -> np.ndarray:
    values = np.unique(np.nan_to_num(next(image.blocks())))
    if (values != values.round()).any() or values.min() < 0 or values.max() == 0:
        raise InputError(
            f"{image.name}: an atlas with one map holds whole labels from 1, and 0 for none, but this has "
            f"{len(values)} values from {values.min():g} to {values.max():g}."
        )
    return values[values > 0].astype(int)


def _places(image: ImageFile, space: Space, notes: list[str]) -> np.ndarray:
    """The place in the image of each location, or −1."""
    whole = Space(image.grid, np.arange(image.grid.size))
    if image.grid.matches(space.grid):
        return space.index
    if same_columns(whole, space):
        return whole.index
    place, comparable = np.full(space.n_locations, -1), False
    if (own := space.grid.voxels(space.index)) and (theirs := image.grid.voxels(whole.index)):
        lookup = np.full(theirs.shape, -1)
        lookup[tuple(theirs.ijk.T)] = theirs.rows
        ijk = np.floor(apply_affine(np.linalg.pinv(theirs.affine) @ own.affine, own.ijk) + 0.5001).astype(int)
        inside = ((ijk >= 0) & (ijk < theirs.shape)).all(1)
        place[own.rows[inside]], comparable = lookup[tuple(ijk[inside].T)], True
        if not np.allclose(theirs.affine, own.affine, atol=1e-3):
            notes.append(
                "The atlas has another grid than the data, so it was read at the centre of each voxel."
            )
    for wanted in space.grid.vertices(space.index):
        for given in image.grid.vertices(whole.index):
            if given.size == wanted.size and given.structure in (wanted.structure or given.structure, ""):
                lookup = np.full(given.size, -1)
                lookup[given.vertex] = given.rows
                place[wanted.rows], comparable = lookup[wanted.vertex], True
    if not comparable:
        raise InputError(
            f"The atlas {image.name} has {image.grid.describe()}, but the data has {space.grid.describe()}. "
            "Use an atlas of the same voxels or vertices."
        )
    return place


def _embedded(image: ImageFile) -> Legend:
    """The label table inside a CIFTI or GIFTI file."""
    loaded = nib.load(image.source) if isinstance(image.source, Path) else image.source
    if isinstance(loaded, nib.GiftiImage):
        entries = {label.key: (label.label, label.rgba) for label in loaded.labeltable.labels}
    elif isinstance(loaded, nib.Cifti2Image) and image.labels:
        entries = loaded.header.get_axis(0).label[0]
    else:
        return {}
    return {key: (str(name), None if None in rgba else to_hex(rgba)) for key, (name, rgba) in entries.items()}


def _beside(image: ImageFile) -> Path | None:
    """A table whose name is the image's, or its first few BIDS entities."""
    if not isinstance(image.source, Path):
        return None
    parts = re.sub(r"(\.(dlabel|dscalar|label|func))?\.\w+(\.gz)?$", "", image.source.name).split("_")
    stems = ["_".join(parts[:length]) for length in range(len(parts), 0, -1)]
    names = [stem + ending for stem in stems for ending in ("_dseg.tsv", ".tsv", ".lut")] + ["dseg.tsv"]
    return next(filter(Path.is_file, map(image.source.with_name, names)), None)


def _tabled(source: Any) -> Legend:
    if source is None:
        return {}
    table = read_table(source, "The label table", ["index", "name"])
    if has_column(table, "name"):
        colours = column(table, "color") if has_column(table, "color") else [""] * len(table)
        rows = zip(numbers(table, "index"), column(table, "name"), colours, strict=True)
        return {int(i): (str(name), to_hex(own) if is_color_like(own) else None) for i, name, own in rows}
    return _looked_up(table)


def _looked_up(table: pd.DataFrame) -> Legend:
    """Rows of an index, then a name and red, green and blue in either order. Colours go up to 1 or to 255."""
    numbered = [str(name) for name in table.columns] == [str(number) for number in range(table.shape[1])]
    cells = pd.DataFrame([list(table.columns)] * (not numbered) + table.to_numpy().tolist())
    values = cells.apply(pd.to_numeric, errors="coerce")
    cells, values = cells[values[0].notna()], values[values[0].notna()]
    text = [position for position in cells.columns[1:] if values[position].isna().any()]
    if not text or cells[text[0]].astype(str).str.startswith("#").all():
        raise InputError(f"{table.attrs['source']}: a label table needs an index and a name in each row.")
    rgb = values.drop(columns=[0, *text]).to_numpy(float)[:, :3]
    rgb = (rgb / (255 if rgb.max(initial=0) > 2 else 1)).clip(0, 1)
    return {
        int(index): (str(name), to_hex(own) if len(own) == 3 else None)
        for index, name, own in zip(values[0], cells[text[0]], rgb, strict=True)
    }
