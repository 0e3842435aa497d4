"""Parcellation's place in the toolkit."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import xarray as xr
from torch import Tensor

from voxelzoo.data import Data, Maps
from voxelzoo.data.fusion import Fusion, datasets_of
from voxelzoo.files.output import write_segmentation
from voxelzoo.fitting.family import Family
from voxelzoo.guides import ParcellationGuide
from voxelzoo.inference.parcellation.contrastive import ContrastiveEngine
from voxelzoo.inference.parcellation.engine import ParcellationEngine
from voxelzoo.inference.parcellation.svi import ParcellationSVI
from voxelzoo.models import Parcellation
from voxelzoo.parcellation import replication
from voxelzoo.parcellation.components import components
from voxelzoo.parcellation.description import describe, twins
from voxelzoo.parcellation.matching import compare_labels
from voxelzoo.parcellation.posterior import parcel_table, posterior
from voxelzoo.parcellation.prepare import MapLayout, prepare
from voxelzoo.parcellation.simulation import simulate
from voxelzoo.parcellation.validation import split_off, split_off_last
from voxelzoo.reports import segmentation
from voxelzoo.results import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ParcellationFamily(Family):
    """The family of `Parcellation`."""

    title = "Parcellation"
    score = "nats per location that the labels tell of held-out maps"
    start = "It clustered the maps. Under a Potts or RBM prior it is a whole fit without that prior."
    takes = (Maps, Fusion)
    methods: ClassVar = {"svi": ParcellationSVI}
    prepare = staticmethod(prepare)
    simulate = staticmethod(simulate)
    components = staticmethod(components)
    describe = staticmethod(describe)

    def engine(self, model: Parcellation) -> type[ParcellationEngine]:
        return ParcellationEngine if model.normalised else ContrastiveEngine

    def memory(self, model: Parcellation, data: Maps | Fusion) -> float:
        """Every subject's features, and some arrays the size of the atlas for the subject at hand."""
        features = 0
        for d, maps in enumerate(datasets_of(data).values()):
            emission = model.emissions[d % len(model.emissions)].for_parcels(model.n_parcels)
            sizes = len(maps.conditions), len(set(maps.partition))
            features += len(maps.subjects) * emission.bytes_per_location(*sizes)
        atlases = 24 + 8 * getattr(model.arrangement, "n_hidden", 0)
        return data.spaces[0].n_locations * (features + 4.0 * atlases * model.n_parcels)

    def posterior(
        self, model: Parcellation, guide: ParcellationGuide, layout: MapLayout, earlier: Fit | None = None
    ) -> xr.Dataset:
        return posterior(model, guide, layout)

    def draws(self, fit: Fit, sites: Mapping[str, Tensor], n_draws: int) -> xr.Dataset:
        small = [name for name, own in fit.posterior.items() if not {"location", "edge"} & set(own.dims)]
        return fit.posterior[small].expand_dims(draw=n_draws)

    def write(self, fit: Fit, folder: Path) -> None:
        table, atlas = parcel_table(fit.model), fit.posterior["atlas"].to_numpy()
        segmentation.write_subjects(fit, folder, fit.posterior["profile"], table)
        write_segmentation(
            folder, "group", fit.layout.spaces[0], atlas, segmentation.most_probable(atlas), table
        )

    def figures(self, fit: Fit) -> Iterator[tuple[str, "Figure"]]:
        from voxelzoo.parcellation.figures import figures

        return figures(fit)

    def site_dims(self, fit: Fit) -> dict[str, tuple[str, ...]]:
        dims: dict[str, tuple[str, ...]] = {"label": ("location",), "hidden": ("unit",)}
        for d, emission in enumerate(fit.model.emissions):
            site = fit.model.site(d)
            dims[site] = (
                "location",
                *(axis + site.removeprefix("maps") for axis in emission.observation_axes),
            )
        return dims

    def sample_space(self, model: Parcellation) -> str:
        kinds = [
            own.sample_space + f" to the power {own.power:g}" * (own.power != 1) for own in model.emissions
        ]
        smoothing = model.base.contents().get("smoothing")
        penalty = f", times a penalty for a smoothing of {smoothing}" if smoothing else ""
        return f"the maps' {' and '.join(kinds if len(set(kinds)) > 1 else kinds[:1])}{penalty}"

    def split(self, data: Maps | Fusion) -> tuple[Data, Data]:
        if isinstance(data, Maps):
            return split_off(data)
        parts = {name: split_off_last(maps) for name, maps in data.datasets.items()}
        train, test = (
            Fusion({name: own[side] for name, own in parts.items()}, data.weights) for side in (0, 1)
        )
        return train, test

    def diagnose(self, fit: Fit, data: Maps | Fusion) -> dict[str, Any]:
        return replication.diagnose(fit)

    def cautions(self, fit: Fit) -> Iterator[str]:
        yield from replication.cautions(fit)
        yield from twins(fit)

    def held_out(self, fit: Fit, train: Any, test: Any) -> float:
        return replication.held_out_information(fit, train, test)

    def agreement(self, fit: Fit, other: Fit) -> float:
        return compare_labels(fit.posterior["label"], other.posterior["label"])["ari"]


FAMILY = ParcellationFamily()
