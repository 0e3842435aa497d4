"""Parcellation's results, files and figures."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from voxelzoo import plots, segmentation
from voxelzoo.containers import Maps
from voxelzoo.family import Family, Layout
from voxelzoo.files.output import write_segmentation
from voxelzoo.guides import ParcellationGuide
from voxelzoo.inference.parcellation.engine import ParcellationEngine
from voxelzoo.labelled import array, by_subject, parameter_variables
from voxelzoo.models import Parcellation
from voxelzoo.parcellation.prepare import prepare
from voxelzoo.parcellation.simulation import simulate
from voxelzoo.results import Fit


class ParcellationFamily(Family):
    """The family of `Parcellation`."""

    title = "Parcellation"
    takes = (Maps,)
    prepare = staticmethod(prepare)
    simulate = staticmethod(simulate)

    def engine(self, model: Parcellation) -> type[ParcellationEngine]:
        return ParcellationEngine

    def posterior(
        self, model: Parcellation, guide: ParcellationGuide, layout: Layout, earlier: Fit | None = None
    ) -> xr.Dataset:
        variables = parameter_variables(model.emission) | {
            "atlas": xr.Variable(("location", "parcel"), array(model.arrangement.atlas())),
            "membership": by_subject(layout, lambda j: guide.subjects[j].membership, parcel=model.n_parcels),
            "label": by_subject(layout, lambda j: guide.subjects[j].membership.argmax(1) + 1, np.int32),
        }
        coords = {
            "subject": layout.subjects,
            "parcel": range(1, model.n_parcels + 1),
            "condition": layout.conditions,
        }
        return xr.Dataset(variables, coords)

    def draws(self, fit: Fit, n_draws: int) -> xr.Dataset:
        return fit.posterior[list(fit.model.emission.parameters())].expand_dims(draw=n_draws)

    def write(self, fit: Fit, folder: Path) -> None:
        table, atlas = plots.label_table("parcel", fit.model.n_parcels), fit.posterior["atlas"].to_numpy()
        segmentation.write_subjects(fit, folder, fit.posterior["profile"], table)
        write_segmentation(
            folder, "group", fit.layout.spaces[0], atlas, segmentation.most_probable(atlas), table
        )

    def figures(self, fit: Fit) -> Iterator[tuple[str, Figure]]:
        table, atlas = plots.label_table("parcel", fit.model.n_parcels), fit.posterior["atlas"].to_numpy()
        yield "Profiles", plots.profile_figure(fit.posterior["profile"], table, "Response")
        maps = {"group": (fit.layout.spaces[0], segmentation.most_probable(atlas))}
        yield "Most probable parcel", plots.label_figure(maps | dict(segmentation.shown_subjects(fit)), table)


FAMILY = ParcellationFamily()
