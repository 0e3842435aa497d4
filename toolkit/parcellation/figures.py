"""The figures of a parcellation's report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voxelzoo.files.output import subject_stem
from voxelzoo.models import Multinomial, VonMisesFisher
from voxelzoo.parcellation.posterior import parcel_table
from voxelzoo.reports import segmentation
from voxelzoo.reports.figures import heatmap_figure, label_figure, literal, new_figure, value_figure
from voxelzoo.results import Fit

_MOST_SUBJECTS = 30


def figures(fit: Fit) -> Iterator[tuple[str, Figure]]:
    """Profiles, maps, and how large and how certain each parcel is."""
    table, profile, emissions = parcel_table(fit.model), fit.posterior["profile"], fit.model.emissions
    if all(isinstance(own, Multinomial) for own in emissions):
        yield "Profiles", heatmap_figure(profile, table, "Probability that a map shows the label", True)
    elif profile.size:
        unit = (
            "Response (unit length)" if all(isinstance(e, VonMisesFisher) for e in emissions) else "Response"
        )
        yield "Profiles", heatmap_figure(profile, table, unit)
    space, atlas = fit.layout.spaces[0], fit.posterior["atlas"].to_numpy()
    maps = {"group": (space, segmentation.most_probable(atlas))}
    yield "Most probable parcel", label_figure(maps | dict(segmentation.shown_subjects(fit)), table)
    certainty = {"group": (space, atlas.max(1))}
    for j, subject in enumerate(fit.layout.subjects[:2]):
        certainty[subject_stem(subject)] = space, segmentation.subject_membership(fit, j).max(1)
    yield "Certainty", value_figure(certainty, "Probability of the most probable parcel")
    yield "Size and certainty of each parcel", _parcel_figure(fit, table)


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
        axes.spines[["top", "right"]].set_visible(False)
    every = n_parcels // 60 + 1
    size.set_yticks(range(0, n_parcels, every), map(literal, table["name"][::every]))
    size.set(xlabel="Share of locations (%); a dot is a subject", ylim=(n_parcels - 0.4, -0.6))
    certainty.set(xlabel="Mean probability of the label, where it is the most probable", xlim=(0, 1.01))
    return figure
