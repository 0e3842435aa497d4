"""Functional systems' files and figures."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from voxelzoo import plots, segmentation
from voxelzoo.containers import Runs
from voxelzoo.family import Family
from voxelzoo.files.output import subject_stem, write_segmentation
from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import write_table
from voxelzoo.inference.systems.engine import SystemsEngine
from voxelzoo.models import FunctionalSystems
from voxelzoo.results import Fit
from voxelzoo.systems.posterior import draws, posterior
from voxelzoo.systems.prepare import prepare
from voxelzoo.systems.simulation import simulate


class SystemsFamily(Family):
    """The family of `FunctionalSystems`."""

    title = "Functional systems"
    takes = (Runs,)
    prepare = staticmethod(prepare)
    posterior = staticmethod(posterior)
    draws = staticmethod(draws)
    simulate = staticmethod(simulate)

    def engine(self, model: FunctionalSystems) -> type[SystemsEngine]:
        return SystemsEngine

    def write(self, fit: Fit, folder: Path) -> None:
        profile, table = _occupied(fit)
        segmentation.write_subjects(fit, folder, profile, table)
        write_table(
            folder / "hrf.tsv",
            pd.DataFrame(fit.posterior["hrf"].T.to_pandas()).rename(columns=subject_stem).reset_index(),
        )
        spaces = fit.layout.spaces
        if all(space.grid.matches(spaces[0].grid) for space in spaces):
            shared = Space(spaces[0].grid, np.unique(np.concatenate([space.index for space in spaces])))
            average = np.zeros((shared.n_locations, len(table)), np.float32)
            for j, space in enumerate(spaces):
                own = segmentation.subject_membership(fit, j)[:, : len(table)]
                average[np.searchsorted(shared.index, space.index)] += own / len(spaces)
            write_segmentation(folder, "group", shared, average, segmentation.most_probable(average), table)

    def figures(self, fit: Fit) -> Iterator[tuple[str, Figure]]:
        profile, table = _occupied(fit)
        yield "Profiles", plots.profile_figure(profile, table, "Activation probability", probability=True)
        yield "Most probable system", plots.label_figure(dict(segmentation.shown_subjects(fit)), table)
        yield "Haemodynamic responses", _hrf_figure(fit)


def _occupied(fit: Fit) -> tuple[xr.DataArray, pd.DataFrame]:
    n_occupied = int(fit.posterior["occupied"].sum())
    return fit.posterior["profile"][:n_occupied], plots.label_table("system", n_occupied)


def _hrf_figure(fit: Fit) -> Figure:
    figure = plots.new_figure(3.2)
    axes, hrf = figure.subplots(), fit.posterior["hrf"]
    lines = axes.plot(hrf["seconds"], hrf.T, color="C0", alpha=0.7)
    canonical = axes.plot(hrf["seconds"], fit.model.signal.canonical(), "k--")
    axes.legend([lines[0], *canonical], ["each subject", "canonical"], frameon=False)
    axes.set(xlabel="Seconds after the event", ylabel="Response")
    axes.spines[["top", "right"]].set_visible(False)
    return figure


FAMILY = SystemsFamily()
