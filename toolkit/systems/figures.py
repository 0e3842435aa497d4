"""Figures of profiles, categories, sizes and haemodynamic responses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from voxelzoo.files.names import subject_titles
from voxelzoo.reports.figures import (
    heatmap_figure,
    label_figure,
    literal,
    new_figure,
    open_frame,
    value_figure,
)
from voxelzoo.reports.palette import label_table
from voxelzoo.reports.segmentation import MAX_MAPS, most_probable, shown_subjects, subject_membership
from voxelzoo.results import Fit
from voxelzoo.results.intervals import interval
from voxelzoo.systems.diagnosis import support
from voxelzoo.systems.profile_tables import category_of, profile_table
from voxelzoo.systems.summaries import group_average, occupied, shared_space, system_order

_MOST_SUBJECTS = 12
"""How many subjects a figure tells apart."""


def figures(fit: Fit) -> Iterator[tuple[str, Figure]]:
    """Those of the report."""
    found, maps = occupied(fit), dict(shown_subjects(fit))
    yield "Profiles", profile_figure(fit)
    if "category" in found:
        yield "Systems by categories", cocluster_figure(fit)
    if len(fit.layout.subjects) > 1 and (space := shared_space(fit)) is not None:
        maps = {"group": (space, most_probable(group_average(fit).to_numpy()))} | maps
    yield (
        "Most probable system",
        label_figure(maps, label_table("system", found.sizes["system"])),
    )
    yield "Membership probabilities", membership_figure(fit)
    yield "Sizes and certainty", size_figure(fit)
    if "hrf" in found:
        yield "Haemodynamic responses", hrf_figure(fit)


def profile_figure(profiles: Any, categories: Any = None) -> Figure:
    """Each system's profile as bars. Those of a fit have whiskers for their 90% intervals.

    Args:
        profiles: A fit, or a table (system, condition).
        categories: Each condition's category, in order or by name, by which bars are grouped and coloured.
            The default is a co-clustering fit's own.
    """
    table, posterior = profile_table(profiles), occupied(profiles) if isinstance(profiles, Fit) else None
    if categories is None and posterior is not None and "category" in posterior:
        categories = posterior["category"].to_numpy()
    codes, names = np.zeros(table.shape[1], int), pd.Index([])
    if categories is not None:
        codes, names = pd.factorize(category_of(table, categories), sort=True, use_na_sentinel=False)
    order, palette = codes.argsort(kind="stable"), _colours(max(len(table), len(names)))

    n_columns = min(len(table), 3 if table.shape[1] <= 16 else 2)
    n_rows = -(-len(table) // n_columns)
    margins = 0.4 + 0.07 * min(max(len(str(name)) for name in table.columns), 30) + 0.6 * bool(len(names))
    figure = new_figure(margins + (1.3 if n_rows < 6 else 0.85) * n_rows)
    grid = figure.subplots(n_rows, n_columns, sharey=True, squeeze=False).ravel()
    if posterior is not None:
        (low, high, kind), marks = interval(profiles, "profile"), _support_marks(profiles)
        figure.supxlabel(f"Whiskers: {kind}.", fontsize=9)
    for k, (axes, (label, row)) in enumerate(zip(grid, table.iterrows(), strict=False)):
        title = literal(f"system {label}")
        if posterior is not None:
            title += f" ({float(posterior['count'][:, k].sum() / posterior['count'].sum()):.1%})"
            axes.vlines(range(len(row)), low[k][order], high[k][order], "k", linewidth=0.7, zorder=3)
            title += marks[k]
            axes.set(**({} if profiles.model.responses.signed else {"ylim": (0, 1.02), "yticks": (0, 1)}))
        colour = palette[codes[order]] if len(names) else palette[k]
        axes.bar(range(len(row)), row.iloc[order], color=colour)
        axes.set_title(title, loc="left", fontsize=9, pad=3)
        axes.set(xticks=[], xlim=(-0.7, len(row) - 0.3))
        open_frame(axes)
        if k >= len(table) - n_columns:
            _name_conditions(axes, table.columns[order], 100 // n_columns - 15)
            axes.xaxis.set_in_layout(k >= (n_rows - 1) * n_columns)  # others have a gap below them
    for axes in grid[len(table) :]:
        axes.remove()
    figure.supylabel("Profile" if posterior is None else _unit(profiles), fontsize=10)
    if 0 < len(names) <= 20:
        handles = [Patch(color=own, label=literal(name)) for own, name in zip(palette, names, strict=False)]
        figure.legend(handles=handles, title="Category", loc="outside upper center", ncols=10, frameon=False)
    return figure


def cocluster_figure(fit: Fit) -> Figure:
    """Systems by conditions, with the conditions grouped into their categories."""
    posterior = occupied(fit)[["profile", "category"]].sortby("category")
    table = label_table("system", posterior.sizes["system"])
    figure = heatmap_figure(
        posterior["profile"], table, _unit(fit), probability=not fit.model.responses.signed
    )
    names, first, size = np.unique(posterior["category"], return_index=True, return_counts=True)
    for edge in first[1:]:
        figure.axes[0].axvline(edge - 0.5, color="C1")
    top = figure.axes[0].secondary_xaxis("top")
    top.set_xticks(first + (size - 1) / 2, names)
    top.set_xlabel("Category")
    return figure


def membership_figure(fit: Fit) -> Figure:
    """The probability of the steadiest systems: the group's average, or else the first subject's."""
    systems, space = system_order(fit).index[: MAX_MAPS - 1], shared_space(fit)
    if space is not None and len(fit.layout.subjects) > 1:
        membership, unit = group_average(fit).to_numpy(), "Mean over subjects"
    else:
        space, membership = fit.layout.spaces[0], subject_membership(fit, 0)
        unit = f"Probability in {literal(subject_titles(fit.layout.subjects)[fit.layout.subjects[0]])}"
    membership = np.where(membership.any(1, keepdims=True), membership, np.nan)
    return value_figure({f"system {label}": (space, membership[:, label - 1]) for label in systems}, unit)


def size_figure(fit: Fit) -> Figure:
    """Each system's share of each subject, in the paper's order, and how sure the labels are."""
    order, count = system_order(fit).index, fit.posterior["count"]
    share, colours = (100 * count / count.sum("system")).sel(system=order), _colours(len(order))[order - 1]
    figure = new_figure(3.4)
    sizes, certainty = figure.subplots(1, 2, width_ratios=(2.5, 1))
    sizes.bar(range(len(order)), share.mean("subject"), color=colours)
    sizes.plot(share.T, "k.", markersize=4, alpha=0.6)
    sizes.set_xticks(range(len(order)), order, fontsize=10 if len(order) <= 25 else 7)
    sizes.set(xlabel="System, from the steadiest across subjects (dots)", ylabel="Share of locations (%)")
    shown = list(enumerate(fit.layout.kept))[:_MOST_SUBJECTS]
    best = np.concatenate([subject_membership(fit, j)[kept].max(1) for j, kept in shown])
    certainty.hist(best.clip(max=1), np.linspace(0, 1, 21), color="0.5")
    certainty.set(xlabel="Probability of a location's label", ylabel="Locations")
    for axes in (sizes, certainty):
        open_frame(axes)
    return figure


def hrf_figure(fit: Fit) -> Figure:
    """Each subject's HRF, within its 90% intervals."""
    figure, seconds = new_figure(3.4), fit.posterior["seconds"]
    axes, few = figure.subplots(), len(fit.layout.subjects) <= _MOST_SUBJECTS
    colours = _colours(len(fit.layout.subjects)) if few else ["0.5"] * len(fit.layout.subjects)
    *ends, kind = interval(fit, "hrf")
    titles = subject_titles(fit.layout.subjects).values()
    for title, colour, mean, low, high in zip(titles, colours, fit.posterior["hrf"], *ends, strict=True):
        axes.plot(seconds, mean, color=colour, label=literal(title) if few else None)
        axes.fill_between(seconds, low, high, color=colour, alpha=0.25, linewidth=0)
    axes.plot(seconds, fit.model.signal.canonical(), "k--", label="canonical")
    axes.legend(frameon=False, ncols=3)
    axes.set(xlabel="Seconds after the event", ylabel="Response")
    figure.supxlabel(f"Bands: {kind}.", fontsize=9)
    open_frame(axes)
    return figure


def _unit(fit: Fit) -> str:
    return "Response, in units of the amplitude" if fit.model.responses.signed else "Activation probability"


def _support_marks(fit: Fit) -> list[str]:
    """What each system's title says of its support, if there are several subjects."""
    n_subjects, table = len(fit.layout.subjects), support(fit)
    marks = np.where(
        table["single_subject"],
        ", rests on ONE subject",
        [f", in {n} of {n_subjects} subjects" for n in table["subjects"]],
    )
    return [mark * (n_subjects > 1) for mark in marks.tolist()]


def _colours(n_labels: int) -> np.ndarray:
    return label_table("", n_labels)["color"].to_numpy(object)


def _name_conditions(axes: Axes, names: pd.Index, at_most: int) -> None:
    every = -(-len(names) // at_most)
    axes.set_xticks(range(0, len(names), every), map(literal, names[::every]), rotation=90, fontsize=8)
