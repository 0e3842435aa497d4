"""Parcellation's place in the toolkit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from torch import Tensor

from voxelzoo.data import Data, Maps
from voxelzoo.data.fusion import Fusion, datasets_of
from voxelzoo.files.output import write_segmentation
from voxelzoo.fitting.family import Family
from voxelzoo.guides import ParcellationGuide
from voxelzoo.inference.parcellation.contrastive import ContrastiveEngine
from voxelzoo.inference.parcellation.engine import ParcellationEngine
from voxelzoo.inference.parcellation.svi import PersistentSVI
from voxelzoo.models import Gaussian, GaussianExponential, Multinomial, Parcellation, VonMisesFisher
from voxelzoo.parcellation.description import cautions, describe
from voxelzoo.parcellation.figures import figures
from voxelzoo.parcellation.matching import compare_labels
from voxelzoo.parcellation.posterior import parcel_table, posterior
from voxelzoo.parcellation.prepare import MapLayout, prepare
from voxelzoo.parcellation.scores import held_out_error
from voxelzoo.parcellation.simulation import simulate
from voxelzoo.parcellation.validation import split_off_last
from voxelzoo.reports import segmentation
from voxelzoo.results import Fit


class ParcellationFamily(Family):
    """The family of `Parcellation`."""

    title = "Parcellation"
    score = "held-out cosine"
    takes = (Maps, Fusion)
    methods: ClassVar = {"svi": PersistentSVI}
    prepare = staticmethod(prepare)
    simulate = staticmethod(simulate)
    describe = staticmethod(describe)
    cautions = staticmethod(cautions)
    figures = staticmethod(figures)

    def engine(self, model: Parcellation) -> type[ParcellationEngine]:
        return ParcellationEngine if model.normalised else ContrastiveEngine

    def memory(self, model: Parcellation, data: Maps | Fusion) -> float:
        """Every subject's features, and some arrays the size of the atlas for the subject at hand."""
        rows = 0
        for d, maps in enumerate(datasets_of(data).values()):
            emission = model.emissions[d % len(model.emissions)]
            width = len(maps.conditions) if emission.closed_form else len(maps.matrix)
            width = model.n_parcels if isinstance(emission, Multinomial) else width
            rows += len(maps.subjects) * (width + 2) * (2 if isinstance(emission, Gaussian) else 1)
        atlases = 24 + 8 * getattr(model.arrangement, "n_hidden", 0)
        return 4.0 * data.spaces[0].n_locations * (rows + atlases * model.n_parcels)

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

    def site_dims(self, fit: Fit) -> dict[str, tuple[str, ...]]:
        dims: dict[str, tuple[str, ...]] = {"label": ("location",), "hidden": ("unit",)}
        for d, emission in enumerate(fit.model.emissions):
            axes: tuple[str, ...] = ("map",)
            if isinstance(emission, VonMisesFisher):
                axes = ("partition", "condition")
            elif isinstance(emission, GaussianExponential):
                axes = ("repeat", "map")
            site = fit.model.site(d)
            dims[site] = ("location", *(axis + site.removeprefix("maps") for axis in axes))
        return dims

    def sample_space(self, model: Parcellation) -> str:
        words = {VonMisesFisher: "directions", Multinomial: "labels", object: "values"}
        kinds = [
            next(word for kind, word in words.items() if isinstance(own, kind)) for own in model.emissions
        ]
        return f"the maps' {' and '.join(kinds if len(set(kinds)) > 1 else kinds[:1])}"

    def split(self, data: Maps | Fusion) -> tuple[Data, Data]:
        if isinstance(data, Maps):
            return split_off_last(data)
        parts = {name: split_off_last(maps) for name, maps in data.datasets.items()}
        train, test = (
            Fusion({name: own[side] for name, own in parts.items()}, data.weights) for side in (0, 1)
        )
        return train, test

    def held_out(self, fit: Fit, train: Any, test: Any) -> float:
        """1 − `held_out_error`, averaged over data sets. For maps of labels it is the share that is right."""
        scores, space = [], fit.layout.spaces[0]
        pairs = zip(datasets_of(train).values(), datasets_of(test).values(), strict=True)
        for emission, (before, after) in zip(fit.model.emissions, pairs, strict=True):
            labels, own = fit.posterior["label"].sel(subject=before.subjects).to_numpy(), before.spaces[0]
            if own.n_locations != space.n_locations:
                labels = space.fill(labels)[:, own.index]
            if isinstance(emission, Multinomial):
                right = [(shown == found)[shown > 0] for shown, found in zip(after.raw, labels, strict=True)]
                scores.append(np.concatenate(right).mean())
            else:
                scores.append(1 - held_out_error(labels, before, after))
        return float(np.mean(scores))

    def agreement(self, fit: Fit, other: Fit) -> float:
        return compare_labels(fit.posterior["label"], other.posterior["label"])["ari"]


FAMILY = ParcellationFamily()
