"""Where a fit's sources are: seen along each axis, or in axial slabs if there are many."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from voxelzoo.reports.figures import new_figure
from voxelzoo.results import Fit
from voxelzoo.results.intervals import interval
from voxelzoo.tfa.glass import MOST_NUMBERS, Views, number
from voxelzoo.tfa.prepare import layout_of

_PER_SLAB = 8
_COLUMNS = 4


def source_figure(fit: Fit, views: Views, colours: list[str]) -> Figure:
    """Each source's outline, number and interval, and subjects' centres."""
    q, frame = fit.posterior, layout_of(fit).frame
    centre, (low, high, kind) = frame.project(q["centre"].to_numpy()), interval(fit, "centre")
    half = np.sqrt(((high - low) / 2).to_numpy() ** 2 @ frame.basis.T**2)
    spread = np.sqrt(q["width"].to_numpy().reshape(len(centre), -1) / 2) * np.ones_like(centre)
    subjects = frame.project(q["subject_centre"].to_numpy()) if "subject_centre" in q else centre[None][:0]
    in_slabs = len(centre) > MOST_NUMBERS and len(views.planes) > 1
    figure, panels = _slabs(views, centre) if in_slabs else _sides(views, len(centre))
    for axes, plane, shown in panels:
        for k in shown:
            place, size, own = tuple(centre[k, plane]), 2 * spread[k, plane], subjects[:, k, plane]
            axes.add_patch(
                Ellipse(place, size[0], size[1], facecolor=(colours[k], 0.25), edgecolor=colours[k])
            )
            axes.scatter(own[:, 0], own[:, 1], color=colours[k], s=7, linewidths=0)
        (x, y), (x_error, y_error) = centre[shown][:, plane].T, half[shown][:, plane].T
        axes.errorbar(x, y, y_error, x_error, fmt="k.", markersize=2, linewidth=0.8)
        number(axes, centre[shown][:, plane], shown + 1)
    dots = " Dots: each subject's centres." if len(subjects) else ""
    figure.supxlabel(f"Outlines: one SD of each source.{dots}\nBars: {kind}.", fontsize=9)
    return figure


def _sides(views: Views, n_sources: int) -> tuple[Figure, list[tuple[Axes, list[int], np.ndarray]]]:
    figure = new_figure(7 if n_sources > MOST_NUMBERS else 4.2)
    panels = views.panels(figure)
    return figure, [
        (axes, plane, np.arange(n_sources)) for axes, plane in zip(panels, views.planes, strict=True)
    ]


def _slabs(views: Views, centre: np.ndarray) -> tuple[Figure, list[tuple[Axes, list[int], np.ndarray]]]:
    """The sources from bottom to top, a few in each panel, over the slice through their middle."""
    n_rows, plane = math.ceil(len(centre) / _PER_SLAB / _COLUMNS), [0, 1]
    width, depth = np.diff(views.limits[:, plane], axis=0)[0]
    figure = new_figure(0.9 + n_rows * (0.3 + 2.3 * min(depth / width, 1.5)))
    grid = figure.subplots(n_rows, _COLUMNS, sharex=True, sharey=True, squeeze=False).ravel()
    slabs, heights = np.array_split(centre[:, 2].argsort(), len(grid)), views.points[:, 2]
    for axes, shown in zip(grid, slabs, strict=True):
        own = centre[shown, 2]
        middle = heights[abs(heights - np.median(own)).argmin()]
        views.backdrop(axes, plane, abs(heights - middle) <= max(np.ptp(own), views.voxel[2]) / 2)
        axes.set_title(f"{views.names[2]} from {own.min():.0f} to {own.max():.0f} mm", fontsize=9)
        axes.label_outer()
    return figure, [(axes, plane, shown) for axes, shown in zip(grid, slabs, strict=True)]
