"""The figures of a parcellation's report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voxelzoo.files.names import subject_titles
from voxelzoo.parcellation.posterior import parcel_table
from voxelzoo.reports import segmentation
from voxelzoo.reports.figures import (
    heatmap_figure,
    label_figure,
    literal,
    new_figure,
    open_frame,
    value_figure,
)
from voxelzoo.results import Fit
from voxelzoo.results.intervals import interval, resampled_over

_MOST_SUBJECTS, _MOST_PANELS, _MOST_TICKS = 30, 24, 32


def figures(fit: Fit) -> Iterator[tuple[str, Figure]]:
    """Profiles, maps, and how large and how certain each parcel is."""
    table, profile, emissions = parcel_table(fit.model), fit.posterior["profile"], fit.model.emissions
    if (spaces := {own.sample_space for own in emissions}) == {"labels"}:
        yield "Profiles", heatmap_figure(profile, table, "Probability that a map shows the label", True)
    elif profile.size:
        unit = "Response (unit length)" if spaces == {"directions"} else "Response"
        yield "Profiles", heatmap_figure(profile, table, unit)
    if "profile" in resampled_over(fit):
        yield "Profiles with intervals", _interval_figure(fit, table)
    space, atlas = fit.layout.spaces[0], fit.posterior["atlas"].to_numpy()
    maps = {"group": (space, segmentation.most_probable(atlas))}
    yield "Most probable parcel", label_figure(maps | dict(segmentation.shown_subjects(fit)), table)
    certainty = {"group": (space, atlas.max(1))}
    for j, subject in enumerate(fit.layout.subjects[:2]):
        certainty[subject_titles(fit.layout.subjects)[subject]] = (
            space,
            segmentation.subject_membership(fit, j).max(1),
        )
    yield "Certainty", value_figure(certainty, "Probability of the most probable parcel")
    yield "Size and certainty of each parcel", _parcel_figure(fit, table)
    if found := fit.diagnostics.get("replication"):
        yield "Replication between halves of the partitions", _replication_figure(found)
    if (choice := fit.diagnostics.get("choice")) and len(choice["pilots"]) > 1:
        yield f"Choices made by predicting held-out {choice['held_out']}", _choice_figure(choice)


def _replication_figure(found: dict[str, float]) -> Figure:
    names = {
        "stated": "Mean probability of a label, from all of the data",
        "confidence": "The same from one half",
        "confirmed": "The same label's, once the other half is added",
        "agreement": "Share of labels that both halves give",
    }
    figure = new_figure(1.8)
    axes = figure.subplots()
    bars = axes.barh(list(names.values()), [found[name] for name in names], color=["0.6", "C0", "C0", "C1"])
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.set(xlim=(0, 1.06), ylim=(3.6, -0.6))
    open_frame(axes)
    return figure


def _choice_figure(choice: dict) -> Figure:
    """The score of each number of parcels, and of the pilots of the one that was taken."""
    candidates, pilots = (pd.DataFrame(choice[name]) for name in ("candidates", "pilots"))
    for table in (candidates, pilots):
        table["weight"] = [float(np.prod(own)) ** (1 / len(own)) for own in table["weights"]]
    taken = candidates.set_index("n_parcels", drop=False).loc[choice["n_parcels"]]
    pilots = pilots[pilots["n_parcels"] == choice["n_parcels"]]
    titles = {"n_parcels": "Number of parcels", "weight": "Likelihood's weight", "smoothing": "Smoothing"}
    curves = {
        name: (candidates if name == "n_parcels" else pilots).groupby(name)["information"].max()
        for name in titles
    }
    curves = {name: curve for name, curve in curves.items() if len(curve) > 1}
    figure = new_figure(3)
    for axes, (name, curve) in zip(
        figure.subplots(1, len(curves), squeeze=False)[0], curves.items(), strict=True
    ):
        axes.plot(curve, "o-", markersize=4)
        axes.axvline(taken[name], color="C1", linestyle="--", label=f"taken: {taken[name]:g}")
        if name == "weight":
            axes.set_xscale("log", base=2)
            axes.xaxis.set_major_formatter("{x:.2g}")
        elif name == "n_parcels":
            axes.set_xticks(curve.index)
        axes.set(xlabel=titles[name])
        axes.legend(frameon=False)
        open_frame(axes)
    figure.axes[0].set_ylabel("Information (nats per location)")
    return figure


def _parcel_figure(fit: Fit, table: pd.DataFrame) -> Figure:
    """Bars for the mean over subjects, and a dot for each subject."""
    n_parcels, sizes, certainties = len(table), [], []
    for j in range(min(len(fit.layout.subjects), _MOST_SUBJECTS)):
        membership = segmentation.subject_membership(fit, j)
        count = np.bincount(membership.argmax(1), minlength=n_parcels)
        sizes.append(100 * count / count.sum())
        certainties.append(
            np.bincount(membership.argmax(1), membership.max(1), n_parcels) / np.where(count, count, np.nan)
        )
    figure = new_figure(min(1.2 + 0.26 * n_parcels, 16))
    size, certainty = figure.subplots(1, 2, sharey=True)
    for axes, values in ((size, pd.DataFrame(sizes)), (certainty, pd.DataFrame(certainties))):
        axes.barh(range(n_parcels), values.mean(), color=table["color"])
        axes.plot(values.to_numpy().T, range(n_parcels), ".", color="0.15", markersize=3)
        open_frame(axes)
    every = n_parcels // 60 + 1
    size.set_yticks(range(0, n_parcels, every), map(literal, table["name"][::every]))
    whose = (
        f"one of the first {len(sizes)} subjects" if len(sizes) < len(fit.layout.subjects) else "a subject"
    )
    size.set(xlabel=f"Share of locations (%); a dot is {whose}", ylim=(n_parcels - 0.4, -0.6))
    certainty.set(xlabel="Mean probability of the label, where it is the most probable", xlim=(0, 1.01))
    return figure


def _interval_figure(fit: Fit, table: pd.DataFrame) -> Figure:
    """Profiles with their resampled intervals, which a heat map cannot show."""
    profile, (low, high, kind) = fit.posterior["profile"], interval(fit, "profile")
    labels, names = table[:_MOST_PANELS], profile["condition"].to_numpy()
    n_rows, places, every = -(-len(labels) // 2), np.arange(len(names)), len(names) // _MOST_TICKS + 1
    figure = new_figure(1.6 + n_rows)
    grid = figure.subplots(n_rows, 2, squeeze=False).ravel()
    for k, (axes, colour) in enumerate(zip(grid, labels["color"], strict=False)):
        axes.bar(places, profile[k], color=colour)
        axes.vlines(places, low[k], high[k], color="k", linewidth=0.8)
        axes.set_title(literal(labels["name"].iloc[k]), loc="left", fontsize=9, pad=3)
        open_frame(axes)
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
