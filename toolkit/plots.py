"""Figures that the families share. They are made without pyplot, which would keep them alive."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import matplotlib
import nibabel as nib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, hsv_to_rgb, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voxelzoo.files.spaces import Space

if TYPE_CHECKING:
    from voxelzoo.results import Fit

MAX_MAPS = 7
"""How many rows of maps one figure shows."""

_BACKGROUND = "#e6e6e6"


def label_table(noun: str, n_labels: int) -> pd.DataFrame:
    """The `index`, `name` and `color` of labels 1 to `n_labels`. A colour depends on its index alone."""
    index = range(1, n_labels + 1)
    return pd.DataFrame(
        {"index": index, "name": [f"{noun} {i}" for i in index], "color": map(_colour, index)}
    )


def literal(name: object) -> str:
    """A name that Matplotlib will not read as mathematics."""
    return str(name).replace("$", r"\$")


def new_figure(height: float) -> Figure:
    """An empty figure of the report's width. The height is in inches."""
    return Figure(figsize=(10, height), layout="constrained")


def trace_figure(fit: Fit) -> Figure:
    """The ELBO of every start, and its distance from the final value on a log scale."""
    figure = new_figure(3.2)
    level, gap = figure.subplots(1, 2)
    for restart, attempt in enumerate(fit.attempts):
        kept = restart == fit.kept
        colour, label = ("C0", "kept start") if kept else ("0.75", None)
        level.plot(
            attempt.elbos, ".-" if fit.iterations < 30 else "-", color=colour, label=label, zorder=2 + kept
        )
        distance = fit.elbo - np.array(attempt.elbos)
        gap.plot(np.where(distance > 0, distance, np.nan), color=colour, zorder=2 + kept)
    level.set(xlabel="Iteration", ylabel="ELBO (nats)")
    level.legend(frameon=False)
    gap.set(xlabel="Iteration", ylabel="Nats below the final ELBO")
    gap.set_yscale("symlog", linthresh=1)
    for axes in (level, gap):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def profile_figure(
    profile: xr.DataArray, table: pd.DataFrame, unit: str, probability: bool = False
) -> Figure:
    """Profiles (label, condition) as a heat map, with each label's colour beside its row."""
    figure = new_figure(min(2.2 + 0.26 * len(table), 16))
    axes = figure.subplots()
    limit = 1.0 if probability else float(abs(profile).max())
    colours, low = ("Greys", 0.0) if probability else ("RdBu_r", -limit)
    figure.colorbar(axes.imshow(profile, colours, vmin=low, vmax=limit, aspect="auto"), label=unit)
    axes.scatter([-1] * len(table), range(len(table)), c=table["color"], marker="s", s=110)
    names = [literal(name) for name in profile["condition"].to_numpy()]
    every = len(names) // 60 + 1
    axes.set_xticks(
        range(0, len(names), every), names[::every], rotation=60, ha="right", rotation_mode="anchor"
    )
    axes.set_yticks(range(len(table)), map(literal, table["name"]))
    axes.set_xlim(-1.5, len(names) - 0.5)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def label_figure(maps: Mapping[str, tuple[Space, np.ndarray]], table: pd.DataFrame) -> Figure:
    """A row for each titled map of labels (location,): axial slices if it is a volume, or else a strip."""
    colours = ListedColormap([_BACKGROUND, *table["color"]])
    rows = {title: _panels(space, labels) for title, (space, labels) in maps.items()}
    n_columns = max(len(panels) for panels in rows.values())
    figure = new_figure(0.2 + (1.6 if n_columns > 1 else 2.0) * len(rows))
    grid = figure.subplots(len(rows), n_columns, squeeze=False)
    for row, (title, panels) in zip(grid, rows.items(), strict=True):
        for axes, (caption, image, aspect) in zip(row, panels, strict=False):
            axes.imshow(
                image, colours, vmin=-0.5, vmax=len(table) + 0.5, origin="lower", interpolation="nearest"
            )
            axes.set_aspect(aspect or "auto")
            axes.set_xlabel(caption, fontsize=8)
        _undress(row)
        row[0].set_ylabel(literal(title))
    return figure


def _panels(space: Space, labels: np.ndarray) -> list[tuple[str, np.ndarray, float | None]]:
    """Each panel's caption, its labels with NaN outside the space, and the aspect of its pixels."""
    if (voxels := space.grid.voxels(space.index)) is None:
        return [("Location", labels[None], None)]
    image = nib.Nifti1Image(np.zeros(voxels.shape, np.float32), voxels.affine)
    image.dataobj[tuple(voxels.ijk.T)] = labels[voxels.rows] + 1
    image = nib.as_closest_canonical(image)
    volume, (width, depth, _) = np.asarray(image.dataobj), image.header.get_zooms()
    x, y, z = (np.unique(axis) for axis in volume.nonzero())
    volume = np.where(volume > 0, volume - 1, np.nan)[x[0] : x[-1] + 1, y[0] : y[-1] + 1]
    slices = z if len(z) <= 6 else z[np.linspace(0, len(z) - 1, 8).round().astype(int)[1:-1]]
    heights = nib.affines.apply_affine(image.affine, [[x.mean(), y.mean(), k] for k in slices])[:, 2]
    return [
        (f"z = {mm:.0f} mm", volume[:, :, k].T, depth / width) for k, mm in zip(slices, heights, strict=True)
    ]


def _undress(row: Sequence[Axes]) -> None:
    for axes in row:
        axes.set(xticks=[], yticks=[])
        axes.spines[:].set_visible(False)


def _colour(label: int) -> str:
    # The dark half of the palette comes first, and its greys are left out, since grey means no label.
    order = [index for start in (0, 1) for index in range(start, 20, 2) if index not in (14, 15)]
    if label <= len(order):
        return to_hex(matplotlib.colormaps["tab20"](order[label - 1]))
    return to_hex(tuple(hsv_to_rgb((label * 0.618 % 1, 0.5 + 0.2 * (label % 3), 0.6 + 0.3 * (label % 2)))))
