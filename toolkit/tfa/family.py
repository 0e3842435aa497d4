"""Topographic factor analysis' files and figures."""

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from voxelzoo import plots
from voxelzoo.containers import Images
from voxelzoo.family import Family
from voxelzoo.files.output import subject_stem
from voxelzoo.files.tables import write_table
from voxelzoo.inference.tfa.engine import TFAEngine
from voxelzoo.models import TFA
from voxelzoo.results import Fit
from voxelzoo.tfa.posterior import draws, posterior
from voxelzoo.tfa.prepare import prepare
from voxelzoo.tfa.simulation import simulate


class TFAFamily(Family):
    """The family of `TFA`."""

    title = "Topographic factor analysis"
    takes = (Images,)
    prepare = staticmethod(prepare)
    posterior = staticmethod(posterior)
    draws = staticmethod(draws)
    simulate = staticmethod(simulate)

    def engine(self, model: TFA) -> type[TFAEngine]:
        return TFAEngine

    def write(self, fit: Fit, folder: Path) -> None:
        q, stem = fit.posterior, subject_stem(fit.layout.subjects[0])
        means, sds = (q[f"centre{kind}"].to_pandas().assign(width=q[f"width{kind}"]) for kind in ("", "_sd"))
        sources = pd.concat([means, sds.add_suffix("_sd")], axis=1).rename_axis("index").reset_index()
        write_table(folder / "sources.tsv", sources)
        write_table(folder / f"{stem}_sources.tsv", sources)
        write_table(folder / f"{stem}_weights.tsv", q["weight"].to_pandas().add_prefix("source_"))

    def figures(self, fit: Fit) -> Iterator[tuple[str, Figure]]:
        if fit.posterior.sizes["axis"] > 1:
            yield "Sources", _source_figure(fit)
        yield "Weights", _weight_figure(fit)


def _source_figure(fit: Fit) -> Figure:
    """Each source as a circle of one standard deviation, over the locations seen along each axis."""
    q, points = fit.posterior, fit.layout.spaces[0].coordinates
    assert points is not None
    views = list(combinations(range(min(points.shape[1], 3)), 2))
    figure, table = plots.new_figure(3.8), plots.label_table("source", q.sizes["source"])
    for axes, view in zip(figure.subplots(1, len(views), squeeze=False)[0], map(list, views), strict=True):
        axes.scatter(*np.unique(points[:, view].round(), axis=0).T, color="0.85", s=6, marker="s")
        sources = zip(
            table["index"],
            table["color"],
            q["centre"].to_numpy()[:, view],
            q["width"].to_numpy(),
            strict=True,
        )
        for index, colour, centre, width in sources:
            axes.add_patch(Circle(centre, np.sqrt(width / 2), facecolor=colour, edgecolor=colour, alpha=0.45))
            axes.annotate(str(index), centre, ha="center", va="center", fontsize=8)
        axes.set(xlabel=f"{'xyz'[view[0]]} (mm)", ylabel=f"{'xyz'[view[1]]} (mm)", aspect="equal")
    return figure


def _weight_figure(fit: Fit) -> Figure:
    weight = fit.posterior["weight"].to_numpy().T
    figure, limit = plots.new_figure(3.5), float(np.quantile(abs(weight), 0.99))
    axes, extent = figure.subplots(), (0.5, weight.shape[1] + 0.5, len(weight) + 0.5, 0.5)
    image = axes.imshow(
        weight, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", extent=extent, interpolation="nearest"
    )
    figure.colorbar(image, label="Weight")
    axes.set(xlabel="Image", ylabel="Source")
    axes.locator_params(integer=True)
    return figure


FAMILY = TFAFamily()
