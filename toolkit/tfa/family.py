"""Topographic factor analysis as the toolkit sees it."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd
import xarray as xr

from voxelzoo.data import Images
from voxelzoo.files.names import subject_stems
from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import write_table
from voxelzoo.fitting.family import Family
from voxelzoo.inference.svi import StochasticVI
from voxelzoo.inference.tfa.engine import TFAEngine
from voxelzoo.inference.tfa.svi import BlackBoxVI, SubsampledVI
from voxelzoo.models import TFA
from voxelzoo.results import Fit
from voxelzoo.tfa import scores
from voxelzoo.tfa.components import components
from voxelzoo.tfa.description import describe
from voxelzoo.tfa.networks import group_network
from voxelzoo.tfa.posterior import draws, frame_dim, group_sites, posterior, width_dims
from voxelzoo.tfa.prepare import layout_of, prepare
from voxelzoo.tfa.simulation import simulate
from voxelzoo.tfa.sources import own, source_images
from voxelzoo.tfa.trust import cautions, diagnose

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TFAFamily(Family):
    """The family of `TFA`."""

    title = "Topographic factor analysis"
    score = "R² at held-out locations of held-out images, from locations that do not share their noise"
    takes = (Images,)
    methods: ClassVar[dict[str, type[StochasticVI]]] = {"svi": SubsampledVI, "bbvi": BlackBoxVI}
    prepare = staticmethod(prepare)
    posterior = staticmethod(posterior)
    group_sites = staticmethod(group_sites)
    draws = staticmethod(draws)
    simulate = staticmethod(simulate)
    components = staticmethod(components)
    describe = staticmethod(describe)
    diagnose = staticmethod(diagnose)
    cautions = staticmethod(cautions)
    agreement = staticmethod(scores.agreement)

    def engine(self, model: TFA) -> type[TFAEngine]:
        return TFAEngine

    def memory(self, model: TFA, data: Images) -> float:
        """Every subject's images, and one subject's raw images and moments of the sources."""
        sizes = [
            (sum(lengths), space.n_locations)
            for lengths, space in zip(data.run_lengths, data.spaces, strict=True)
        ]
        held = sum(4 * n_images * n_locations for n_images, n_locations in sizes)
        k = min(model.n_sources, *(n_locations for _, n_locations in sizes))  # more is refused later
        return held + max((8 * n_images + 80 * k) * n_locations for n_images, n_locations in sizes)

    def split(self, data: Images) -> tuple[Images, Images]:
        return scores.split(data, fold=1, folds=2)

    def held_out(self, fit: Fit, train: Images, test: Images) -> float:
        return scores.held_out_r2(fit, test, gap="auto")

    def write(self, fit: Fit, folder: Path) -> None:
        write_table(folder / "sources.tsv", _source_table(fit.posterior))
        write_subjects(fit.posterior, dict(zip(fit.layout.subjects, fit.layout.spaces, strict=True)), folder)
        if (correlation := group_network(fit)) is not None:
            table = correlation.to_pandas().add_prefix("source_").rename_axis("index").reset_index()
            write_table(folder / "network.tsv", table)
        space, names = fit.layout.spaces[0], [f"source {k + 1}" for k in range(fit.model.n_sources)]
        space.grid.write_maps(
            folder / "source_maps", space.fill(source_images(fit).astype(np.float32)), names
        )

    def figures(self, fit: Fit) -> Iterator[tuple[str, "Figure"]]:
        from voxelzoo.tfa.figures import figures

        return figures(fit)

    def site_dims(self, fit: Fit) -> dict[str, tuple[str, ...]]:
        frame = layout_of(fit).frame
        dims = {"centre": ("source", frame_dim(frame)), "log_width": width_dims(fit.model, frame)}
        if fit.guide.template is not None:
            dims |= {f"subject_{name}": axes for name, axes in dims.items()}
        return dims | {
            "weight": ("image", "source"),
            "images": ("image", "location"),
            "noise_precision": ("location",),
        }

    def sample_space(self, model: TFA) -> str:
        removed = f", less drift up to {model.high_pass:.3g} Hz" if model.high_pass is not None else ""
        return f"images with scaling={model.scaling!r}{removed}{', less confounds' * model.remove_confounds}"


def write_subjects(posterior: xr.Dataset, spaces: dict[str, Space], folder: Path) -> None:
    """Write each subject's sources and weights, and its conditions' effects and noise map if it has any."""
    for j, (label, stem) in enumerate(subject_stems(list(spaces)).items()):
        q, space = own(posterior, j), spaces[label]
        write_table(folder / f"{stem}_sources.tsv", _source_table(q))
        write_table(folder / f"{stem}_weights.tsv", q["weight"].to_pandas().add_prefix("source_"))
        if "condition_effect" in q:
            effects = q["condition_effect"].to_pandas().add_prefix("source_").reset_index()
            write_table(folder / f"{stem}_conditions.tsv", effects)
        if "location_noise_sd" in q:
            sd = q["location_noise_sd"].to_numpy()[None, : space.n_locations]
            space.grid.write_maps(folder / f"{stem}_noise_sd", space.fill(sd), ["noise SD"])


def _source_table(q: xr.Dataset) -> pd.DataFrame:
    """A row per source. Of widths along each axis, `width` is the geometric mean, and they follow it."""
    log_width, sd = (
        q[name].to_numpy().reshape(q.sizes["source"], -1) for name in ("log_width", "log_width_sd")
    )
    variance = (sd**2).mean(1) / sd.shape[1]
    width = np.exp(log_width.mean(1) + variance / 2)
    means = q["centre"].to_pandas().assign(width=width)
    sds = q["centre_sd"].to_pandas().assign(width=width * np.sqrt(np.expm1(variance)))
    if q["width"].ndim > 1:
        means = means.join(q["width"].to_pandas().add_prefix("width_"))
        sds = sds.join(q["width_sd"].to_pandas().add_prefix("width_"))
    return means.join(sds.add_suffix("_sd")).rename_axis("index").reset_index()


FAMILY = TFAFamily()
