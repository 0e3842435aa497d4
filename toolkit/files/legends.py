"""The names and colours of an atlas's labels: from the image, or from a table."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from nibabel.gifti import GiftiImage

from voxelzoo.files import formats
from voxelzoo.files.images import ImageFile
from voxelzoo.files.surfaces import NO_LABEL
from voxelzoo.files.tables import listed, read_table
from voxelzoo.models.checks import InputError, InputWarning

Legend = dict[int, tuple[str, str | None]]
"""The name and colour of each label."""

_INDEX = ("index", "id", "labelid", "roiid", "regionid", "roilabel", "label", "value", "key", "number", "roi")
_NAME = ("name", "labelname", "roiname", "regionname", "label", "region", "structure", "parcel", "roi")


def embedded(image: ImageFile) -> Legend:
    """The label table inside a CIFTI or GIFTI file or an annotation."""
    from matplotlib.colors import to_hex

    loaded = formats.load(image.source, image.name, header_only=True)
    if isinstance(loaded, GiftiImage):
        entries = {label.key: (label.label, label.rgba) for label in loaded.labeltable.labels}
    elif hasattr(loaded, "rows") and image.header.labels:
        entries = loaded.rows.label[0]
    else:
        return {}
    return {key: (str(name), None if None in rgba else to_hex(rgba)) for key, (name, rgba) in entries.items()}


def tabled(source: Any, labels: Sequence[int] | None) -> Legend:
    """The entries of a table for an image's `labels`, which are None if it holds probabilities."""
    from matplotlib.colors import is_color_like, to_hex

    table = read_table(source, "The label table", ("index", "name"), comments=True)
    name, header = table.attrs["source"], [re.sub(r"[\W_]", "", str(own).lower()) for own in table.columns]
    rows = table.to_numpy(object).tolist()
    if header != list(map(str, range(len(header)))) and not set(header) & {*_INDEX, *_NAME}:
        headless = header[0].isdecimal() or len(header) == 1
        rows, header = ([list(table.columns), *rows], [""] * len(header)) if headless else (rows, header)
    cells = pd.DataFrame(rows, columns=range(len(header)))
    values = cells.apply(pd.to_numeric, errors="coerce")
    numeric = [own for own in cells if values[own].notna().all()]
    colour = next((own for own in cells if cells[own].astype(str).str.fullmatch(r"#\w{6,8}").any()), None)
    colour = next((header.index(own) for own in ("color", "colour") if own in header), colour)
    text = _by_header([own for own in cells if own not in (*numeric, colour)], header, _NAME)
    if not text:
        raise InputError(f"{name}: a label table needs an index and a name in each row.")
    names = [str(cell) for cell in cells[text[0]].fillna("")]
    keys = [own for own in numeric if (values[own] % 1 == 0).all() and values[own].is_unique]
    keys = _by_header(
        [own for own in keys if header[own] not in ("r", "g", "b", "x", "y", "z")], header, _INDEX
    )
    for own in (own for own in cells if header[own] in ("index", "id") and own not in keys):
        raise InputError(f"{name}: its {header[own]} column must have another whole number in each row.")
    key, index = _index(name, {own: values[own].astype(int).tolist() for own in keys}, names, labels)
    channels = [header.index(own) for own in ("r", "g", "b", "red", "green", "blue") if own in header]
    channels = channels or [own for own in numeric if own not in (key, 0) and not header[own].isalpha()]
    colours = _colours(values[channels[:3]].to_numpy(float)) if colour is None else cells[colour]
    return {
        label: (title, to_hex(own) if own and is_color_like(own) else None)
        for label, title, own in zip(index, names, colours, strict=True)
    }


def _by_header(columns: list[int], header: list[str], usual: Sequence[str]) -> list[int]:
    return sorted(columns, key=lambda own: usual.index(header[own]) if header[own] in usual else len(usual))


def _index(
    name: str, keys: dict[int, list[int]], names: list[str], labels: Sequence[int] | None
) -> tuple[int | None, list[int]]:
    """The column that holds the labels, and the label of each row."""
    first, numbers = next(
        iter(keys.items()), (None, list(range(not NO_LABEL.search(names[0]), len(names) + 1))[: len(names)])
    )
    if labels is None:
        return first, numbers
    if not keys and max(labels) != max(numbers):
        raise InputError(
            f"{name} has {len(names)} names and no index, but the atlas's labels go up to {max(labels)}."
        )
    for key, own in keys.items():
        if set(labels) <= set(own):
            return key, own
    if sorted(numbers) == list(range(max(labels))) and not NO_LABEL.search(names[numbers.index(0)]):
        message = (
            f"{name} counts from 0 and the atlas from 1, so label 1 is taken as {names[numbers.index(0)]!r}."
        )
        warnings.warn(message, InputWarning, stacklevel=4)
        return first, [number + 1 for number in numbers]
    lacking = sorted(set(labels) - set(numbers))
    if len(lacking) > len(labels) / 2:
        raise InputError(
            f"{name} has no row for the atlas's labels {listed(lacking)}. Give its own table with "
            "--atlas-labels."
        )
    if lacking:
        warnings.warn(f"{name} has no name for the labels {listed(lacking)}.", InputWarning, stacklevel=4)
    return first, numbers


def _colours(rgb: np.ndarray) -> list[tuple | None]:
    """From red, green and blue, which go up to 1 or to 255."""
    if rgb.shape[1] < 3:
        return [None] * len(rgb)
    return list(map(tuple, (rgb / (255 if rgb.max() > 2 else 1)).clip(0, 1)))
