"""Atlases from files: their labels or probabilities, names and colours."""

from dataclasses import field
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from voxelzoo.files import legends
from voxelzoo.files.images import ImageFile, joined, open_image
from voxelzoo.files.legends import Legend
from voxelzoo.files.spaces import Space, same_columns
from voxelzoo.files.tables import listed
from voxelzoo.models import Atlas, Independent
from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.reading.inventory import as_list
from voxelzoo.reading.names import entities, stem
from voxelzoo.reading.series import both_sides
from voxelzoo.reports.palette import label_table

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
        values = np.concatenate([np.nan_to_num(block[:, place]) for block in self.image.blocks()])
        return (values if self.labels is None else values.round()) * (place >= 0)

    def on_space(self, space: Space, notes: list[str] | None = None) -> Atlas:
        """The atlas at the locations of a space. A voxel takes the value at its centre."""
        notes = [] if notes is None else notes
        values, name = self.values_at(space, notes), self.image.name
        covered = values.any(0)
        if covered.mean() < 0.5:
            raise InputError(
                f"The atlas {name} covers only {covered.sum()} of the data's {covered.size} locations. "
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
            On surfaces it may be a list with a file for each hemisphere.
        table: The labels' names and colours: a BIDS `dseg.tsv`, or a look-up table with an index, a name,
            and red, green and blue. By default they come from the image, or from a table beside it.
        confidence: For labels, the probability that a subject has the atlas's label at a location.
    """
    require_positive("confidence", confidence, at_most=1)
    files = as_list(file)
    if not 1 <= len(files) <= 2:
        raise InputError(f"An atlas is one file, or one for each hemisphere; got {len(files)}.")
    if len(files) == 2:
        image, legend = _both_hemispheres(files, tabled=table is not None)
    else:
        image = open_image(files[0])
        legend = legends.embedded(image) if table is None else {}
    if image.n_volumes > 1 and image.header.labels and legend:
        raise InputError(
            f"{image.name} has {image.n_volumes} maps of labels ({listed(image.header.names)}), but an atlas "
            "is one. Take one out, as with wb_command -cifti-merge or -label-merge."
        )
    labels = _labels(image) if image.n_volumes == 1 else None
    index = range(1, image.n_volumes + 1) if labels is None else labels.tolist()
    if labels is not None and len(index) > 1 and confidence <= 1 / len(index):
        raise InputError(f"confidence must be above chance, which is 1/{len(index)}; got {confidence!r}.")
    if not legend and (table := _beside(image) if table is None else table) is not None:
        legend = legends.tabled(table, None if labels is None else index)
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
    if abs(values - values.round()).max() > 0.01 or values.min() < -0.01 or values.max() < 0.5:
        raise InputError(
            f"{image.name}: an atlas with one map holds whole labels from 1, and 0 for none, but this has "
            f"{len(values)} values from {values.min():g} to {values.max():g}."
        )
    return np.unique(values[values > 0.5].round()).astype(int)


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


def _both_hemispheres(files: list, tabled: bool) -> tuple[ImageFile, Legend]:
    """One image of two. A label that has another name on the right is another parcel there."""
    sides = both_sides(list(map(open_image, files)))
    grid, values = (
        joined([side.grid for side in sides]),
        [np.nan_to_num(next(side.blocks())) for side in sides],
    )
    left, right = ({} if tabled else legends.embedded(side) for side in sides)
    shared = np.intersect1d(*values).astype(int).tolist() if len(values[0]) == 1 else []
    if any(left[key][0] != right[key][0] for key in shared if key and key in left and key in right):
        shift = int(values[0].max())
        values[1] = np.where(values[1] > 0, values[1] + shift, 0)
        right = {key + shift: entry for key, entry in right.items() if key}
    used = set(np.unique(values[1]).tolist())
    legend = right | left | {key: entry for key, entry in right.items() if key in used}
    header = sides[0].header._replace(grid=grid)
    return ImageFile(" and ".join(side.name for side in sides), np.hstack(values), header), legend


def _beside(image: ImageFile) -> Path | None:
    """The table that has the image's name, or else most of its BIDS entities and no others."""
    if not isinstance(image.source, Path):
        return None
    own, parts = entities(image.source), stem(image.source).split("_")
    stems = ["_".join(parts[:length]) for length in range(len(parts), 0, -1)]
    names = [start + ending for start in stems for ending in ("_dseg.tsv", ".tsv", ".lut")]
    tables = [path for path in map(image.source.with_name, names) if path.is_file()]
    tables += [path for path in sorted(image.source.parent.glob("*-*_dseg.tsv")) if entities(path)]
    atlas = {key for key in ("atlas", "seg") if key in own}
    fitting = [
        path for path in tables if entities(path).items() <= own.items() and atlas <= entities(path).keys()
    ]
    plain = image.source.with_name("dseg.tsv")
    return max(fitting, key=lambda path: len(entities(path)), default=plain if plain.is_file() else None)
