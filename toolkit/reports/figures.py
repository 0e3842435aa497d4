"""Figures that the families share. They are made without pyplot, which would keep them alive."""

from __future__ import annotations

import io
import textwrap
from collections.abc import Mapping, Sequence
from itertools import count
from typing import TYPE_CHECKING

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from voxelzoo.files.spaces import Space
from voxelzoo.reports.lettering import literal, literals
from voxelzoo.reports.palette import label_colour
from voxelzoo.reports.slices import View, views

if TYPE_CHECKING:
    from voxelzoo.results import Fit

_BACKGROUND = "#e6e6e6"


class _Shown(Figure):
    """A notebook draws it even if pyplot has not been started."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def new_figure(height: float) -> Figure:
    """An empty figure of the report's width. The height is in inches."""
    return _Shown(figsize=(10, height), layout="constrained")


def open_frame(axes: Axes) -> None:
    """Take away the top and the right of a plot's frame."""
    axes.spines[["top", "right"]].set_visible(False)


def trace_figure(fit: Fit) -> Figure:
    """The ELBO of every start, and its distance from the highest on a log scale."""
    figure = new_figure(3.2)
    level, gap = figure.subplots(1, 2)
    best = max(elbo for attempt in fit.attempts for elbo in attempt.elbos)
    for restart, attempt in enumerate(fit.attempts):
        kept = restart == fit.kept
        colour, label = ("C0", "kept start") if kept else ("0.75", None)
        level.plot(
            attempt.elbos, ".-" if fit.iterations < 30 else "-", color=colour, label=label, zorder=2 + kept
        )
        gap.plot(best - np.array(attempt.elbos), color=colour, zorder=2 + kept)
    level.set(xlabel="Iteration", ylabel="ELBO (nats)")
    level.legend(frameon=False)
    _as_gap(gap, "Iteration")
    for axes in (level, gap):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        open_frame(axes)
    return figure


def comparison_figure(groups: Sequence[Mapping[str, pd.DataFrame]]) -> Figure:
    """A row for each group of named traces: the ELBO against time, and its distance from the group's best."""
    figure, colours = new_figure(3.2 * len(groups)), map(label_colour, count(1))
    for (level, gap), traces in zip(figure.subplots(len(groups), 2, squeeze=False), groups, strict=True):
        best = max(trace["elbo"].max() for trace in traces.values())
        for (name, trace), colour in zip(traces.items(), colours, strict=False):
            style: dict = {"color": colour, "marker": "o", "markevery": [-1], "markersize": 4}
            level.plot(trace["seconds"], trace["elbo"], label=name.replace("$", r"\$"), **style)
            gap.plot(trace["seconds"], best - trace["elbo"], **style)
        level.set(xlabel="Seconds", xscale="log", ylabel="ELBO (nats)")
        level.legend(frameon=False, fontsize=8)
        gap.set_xscale("log")
        _as_gap(gap, "Seconds")
        for axes in (level, gap):
            open_frame(axes)
    return figure


def heatmap_figure(
    profile: xr.DataArray, table: pd.DataFrame, unit: str, probability: bool = False
) -> Figure:
    """Profiles (label, condition) as a heat map, with each label's colour beside its row."""
    names = literals(profile["condition"].to_numpy())
    figure = new_figure(min(1.5 + 0.26 * len(table), 15) + 0.07 * max(map(len, names)))
    every = 1 if len(names) <= 230 else -(-len(names) // 60)  # too many to name, however wide the figure
    figure.set_figwidth(max(10, 2.5 + 0.12 * len(names) / every))
    axes = figure.subplots()
    limit = 1.0 if probability else float(abs(profile).max())
    colours, low = ("Greys", 0.0) if probability else ("RdBu_r", -limit)
    image = axes.imshow(profile, colours, vmin=low, vmax=limit, aspect="auto", interpolation="nearest")
    figure.colorbar(image, label=unit, shrink=min(1, 5 / figure.get_figheight()))
    margin = max(1, 0.25 * len(names) / figure.get_figwidth())  # in columns
    axes.scatter([-0.5 - margin / 2] * len(table), range(len(table)), c=table["color"], marker="s", s=110)
    style: dict = {"rotation": 60, "ha": "right", "rotation_mode": "anchor"}
    style = style if len(names) <= 36 else {"rotation": 90, "fontsize": 7}
    axes.set_xticks(range(0, len(names), every), names[::every], **style)
    axes.set_yticks(range(len(table)), literals(table["name"]))
    axes.set_xlim(-0.5 - margin, len(names) - 0.5)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


def label_figure(maps: Mapping[str, tuple[Space, np.ndarray]], table: pd.DataFrame) -> Figure:
    """A row of views for each titled map of labels (location,), which count from 1 along `table`."""
    colours = to_rgba_array([_BACKGROUND, *table["color"]])
    figure = _map_figure({title: (space, colours[labels]) for title, (space, labels) in maps.items()})
    if len(table) <= 40:
        patches = [Patch(color=row["color"], label=literal(row["name"])) for _, row in table.iterrows()]
        figure.set_figheight(figure.get_figheight() + 0.22 * (len(table) // 8 + 1))
        figure.legend(handles=patches, loc="outside lower center", ncols=8, frameon=False, fontsize=8)
    return figure


def value_figure(
    maps: Mapping[str, tuple[Space, np.ndarray]],
    unit: str,
    low: float = 0,
    high: float = 1,
    colours: str = "viridis",
) -> Figure:
    """A row of views for each titled map of values (location,), with one colour bar. NaN is grey."""
    scale = ScalarMappable(Normalize(low, high), matplotlib.colormaps[colours].with_extremes(bad=_BACKGROUND))
    figure = _map_figure({title: (space, scale.to_rgba(values)) for title, (space, values) in maps.items()})
    figure.colorbar(
        scale,
        ax=figure.axes,
        label=textwrap.fill(unit, int(12 * figure.get_figheight())),
        panchor=False,
        fraction=0.03,
        shrink=min(1, 3 / figure.get_figheight()),
    )
    return figure


def _as_gap(axes: Axes, along: str) -> None:
    axes.set_yscale("symlog", linthresh=1)
    axes.set(xlabel=along, ylabel="Nats below the best", ylim=(-0.2, 2 * max(axes.dataLim.ymax, 1)))


def _map_figure(maps: Mapping[str, tuple[Space, np.ndarray]]) -> Figure:
    """The same for maps of colours (location, 4). All share one axes, since fifty would be slow to lay out.

    A view fits in a box that is 1 wide and `tall` high. Rows with the same captions have them once, below.
    """
    seen = {key: views(space) for key, space in {id(space): space for space, _ in maps.values()}.items()}
    rows = [(literal(title), seen[id(space)], colours) for title, (space, colours) in maps.items()]
    n_views = max(map(len, seen.values()))
    abreast = n_views == 1 and rows[0][1][0].aspect  # lone pictures stand side by side
    n_across = min(len(rows), 4) if abreast else 1
    width = max(n_across, 3) if abreast else n_views
    inches = 9 / width
    tall = min(max(_height(view) for own in seen.values() for view in own), (2.2 + (n_views == 1)) / inches)
    line, bottom = 0.2 / inches, 0.0
    longest = 0.09 * max(len(title) for title, _, _ in rows)  # in inches
    angle = 90 if n_across > 1 or longest < tall * inches else 0
    axes = (figure := new_figure(1)).subplots()
    for place, (title, own, colours) in enumerate(rows):
        left = place % n_across + (width - n_across * n_views) / 2
        bottom -= 0 if place % n_across else tall + line / 3
        after = rows[place + 1][1] if n_across == 1 and place + 1 < len(rows) else []
        captioned = [view.caption for view in own] != [view.caption for view in after]
        for column, view in enumerate(own):
            across, up = left + column + 0.5, bottom + tall / 2
            x = min(1, tall / _height(view)) * (0.48 if n_across == 1 else 0.42)
            y = x * _height(view)
            extent = (across - x, across + x, up - y, up + y)
            axes.imshow(_painted(view, colours), origin="lower", interpolation="nearest", extent=extent)
            if captioned:
                axes.text(across, up - y - line / 6, view.caption, ha="center", va="top", size=8)
            if not column:
                axes.text(across - x - line / 4, up, title, ha="right", va="center", rotation=angle)
        bottom -= line * captioned * (place % n_across == n_across - 1 or place == len(rows) - 1)
    axes.set(xlim=(-line if angle else -line - longest / inches, width), ylim=(bottom, 0))
    axes.set_axis_off()
    figure.set_figheight(0.15 - bottom * inches)
    return figure


def _height(view: View) -> float:
    """That of a view that is 1 wide."""
    return view.aspect * view.location.shape[0] / view.location.shape[1] if view.aspect else 0.04


def _painted(view: View, colours: np.ndarray) -> np.ndarray:
    backdrop, colour = view.backdrop[..., None].clip(0, 1), colours[view.location, :3]
    colour = colour * backdrop / 0.9 if view.lit else colour * (0.75 + 0.25 * backdrop)
    return np.where(view.location[..., None] >= 0, colour, backdrop).clip(0, 1)
