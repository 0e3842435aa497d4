"""Resampled intervals in the output folder and the report."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voxelzoo.files.tables import write_table
from voxelzoo.reports.figures import label_table, literal, new_figure
from voxelzoo.results import Fit
from voxelzoo.results.intervals import interval, resampled_over

_MOST_PANELS, _MOST_TICKS = 24, 32


def table(fit: Fit) -> pd.DataFrame:
    """A row for each resampled value: its variable and labels, its estimate, and its interval."""
    rows = []
    for name, over in resampled_over(fit).items():
        assert fit.intervals is not None
        ends = {end: fit.intervals[f"{name}_{end}"] for end in ("low", "high", "sd")}
        own = fit.posterior[name].reset_coords(drop=True).to_dataset(name="estimate").assign(ends)
        rows.append(own.expand_dims(variable=[name]).to_dataframe().reset_index().assign(over=over))
    joined = pd.concat([own.convert_dtypes(convert_floating=False) for own in rows], ignore_index=True)
    last = ["estimate", "low", "high", "sd", "over"]
    return joined[list(dict.fromkeys(["variable", *joined.columns.drop(last), *last]))]


def write(fit: Fit, folder: Path) -> None:
    """Write intervals.tsv, if the fit has been resampled."""
    if resampled_over(fit):
        write_table(folder / "intervals.tsv", table(fit))


def figures(fit: Fit) -> Iterator[tuple[str, Figure]]:
    """Parcels' profiles with their intervals, which a heat map cannot show."""
    if "profile" in resampled_over(fit) and "parcel" in fit.posterior["profile"].dims:
        yield "Profiles with intervals", _profile_figure(fit)


def _profile_figure(fit: Fit) -> Figure:
    profile, (low, high, kind) = fit.posterior["profile"], interval(fit, "profile")
    labels, names = label_table("parcel", min(len(profile), _MOST_PANELS)), profile["condition"].to_numpy()
    n_rows, places, every = -(-len(labels) // 2), np.arange(len(names)), len(names) // _MOST_TICKS + 1
    figure = new_figure(1.6 + n_rows)
    grid = figure.subplots(n_rows, 2, squeeze=False).ravel()
    for k, (axes, colour) in enumerate(zip(grid, labels["color"], strict=False)):
        axes.bar(places, profile[k], color=colour)
        axes.vlines(places, low[k], high[k], color="k", linewidth=0.8)
        axes.set_title(f"parcel {k + 1}", loc="left", fontsize=9, pad=3)
        axes.spines[["top", "right"]].set_visible(False)
        shown = slice(None, None, every) if k >= len(labels) - 2 else slice(0)
        axes.set_xticks(places[shown], map(literal, names[shown]), rotation=90, fontsize=7)
        axes.xaxis.set_in_layout(k >= len(grid) - 2)
    for axes in grid[len(labels) :]:
        axes.remove()
    rest = f" The other {len(profile) - len(labels)} parcels are in intervals.tsv." * (
        len(profile) > len(labels)
    )
    figure.supylabel("Response", fontsize=10)
    figure.supxlabel(f"Whiskers: {kind}.{rest}", fontsize=9)
    return figure
