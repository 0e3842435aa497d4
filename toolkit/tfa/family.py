"""Topographic factor analysis as the toolkit sees it."""

from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

from voxelzoo.containers import Images
from voxelzoo.family import Family
from voxelzoo.files.output import subject_stem
from voxelzoo.files.tables import write_table
from voxelzoo.inference.engine import Engine
from voxelzoo.inference.tfa.engine import TFAEngine
from voxelzoo.inference.tfa.stochastic import BlackBoxVI, SubsampledVI
from voxelzoo.labelled import array
from voxelzoo.models import TFA, Blob, Ellipsoid
from voxelzoo.results import Fit
from voxelzoo.tfa import scores
from voxelzoo.tfa.figures import figures
from voxelzoo.tfa.networks import group_network
from voxelzoo.tfa.posterior import draws, frame_dim, group_sites, posterior, width_dims
from voxelzoo.tfa.prepare import coordinates_of, layout_of, prepare
from voxelzoo.tfa.simulation import simulate
from voxelzoo.tfa.sources import own, source_images

_PAPER = (
    "Manning JR, Ranganath R, Norman KA, Blei DM (2014). Topographic Factor Analysis: a Bayesian model for "
    "inferring brain networks from neural data."
)
_SCALINGS = {
    "subject": "Each location was centred within each run, and each subject was scaled by one number.",
    "location": "Each location was centred within each run, and scaled to unit variance.",
    "none": "The images were neither centred nor scaled.",
}
_SHAPES = {Blob: "isotropic Gaussian", Ellipsoid: "axis-aligned Gaussian"}


class TFAFamily(Family):
    """The family of `TFA`."""

    title = "Topographic factor analysis"
    score = "R² at held-out locations of held-out images"
    takes = (Images,)
    methods: ClassVar[dict[str, type[Engine]]] = {"svi": SubsampledVI, "bbvi": BlackBoxVI}
    prepare = staticmethod(prepare)
    posterior = staticmethod(posterior)
    group_sites = staticmethod(group_sites)
    draws = staticmethod(draws)
    simulate = staticmethod(simulate)
    figures = staticmethod(figures)
    agreement = staticmethod(scores.agreement)

    def engine(self, model: TFA) -> type[TFAEngine]:
        return TFAEngine

    def memory(self, model: TFA, data: Images) -> float:
        """Every subject's images, and one subject's float64 copies and moments of the sources."""
        sizes = [
            (sum(lengths), space.n_locations)
            for lengths, space in zip(data.run_lengths, data.spaces, strict=True)
        ]
        held = sum(4 * n_images * n_locations for n_images, n_locations in sizes)
        k = min(
            model.n_sources, *(n_locations for _, n_locations in sizes)
        )  # more than that is refused later
        return held + max((24 * n_images + 200 * k) * n_locations for n_images, n_locations in sizes)

    def split(self, data: Images) -> tuple[Images, Images]:
        return scores.split(data, fold=1, folds=2)

    def held_out(self, fit: Fit, train: Images, test: Images) -> float:
        return scores.held_out_r2(fit, test)

    def cautions(self, fit: Fit) -> Iterator[str]:
        q = fit.guide.template or fit.guide.subjects[0]
        spaces = zip(fit.layout.spaces, fit.layout.kept, strict=True)
        centre = layout_of(fit).frame.restore(array(q.centre_mean))
        size = np.exp(array(q.log_width_mean).reshape(len(centre), -1).max(1) / 2)
        distance = np.min([cdist(centre, coordinates_of(space)[kept]).min(1) for space, kept in spaces], 0)
        if len(outside := 1 + np.flatnonzero(distance > np.maximum(1.5 * size, 4))):
            yield (
                f"Only the tails of some sources reach the mask ({', '.join(map(str, outside))}), so their "
                "centres say little about where the signal is. Try fewer sources, or a wider mask."
            )

    def write(self, fit: Fit, folder: Path) -> None:
        write_table(folder / "sources.tsv", _source_table(fit.posterior))
        for j, subject in enumerate(fit.layout.subjects):
            q, stem = own(fit.posterior, j), subject_stem(subject)
            write_table(folder / f"{stem}_sources.tsv", _source_table(q))
            write_table(folder / f"{stem}_weights.tsv", q["weight"].to_pandas().add_prefix("source_"))
        if (correlation := group_network(fit)) is not None:
            table = correlation.to_pandas().add_prefix("source_").rename_axis("index").reset_index()
            write_table(folder / "network.tsv", table)
        space, names = fit.layout.spaces[0], [f"source {k + 1}" for k in range(fit.model.n_sources)]
        space.grid.write_maps(
            folder / "source_maps", space.fill(source_images(fit).astype(np.float32)), names
        )

    def describe(self, fit: Fit) -> tuple[str, list[str]]:
        model, q = fit.model, fit.posterior
        shape = _SHAPES.get(type(model.shape), type(model.shape).__name__)
        noise = "was estimated" if model.noise_sd is None else f"was fixed, at an SD of {model.noise_sd:g}"
        sentences = [
            f"Each image was modelled as a weighted sum of {model.n_sources} {shape} sources "
            "plus white noise, by topographic factor analysis (Manning et al., 2014).",
            _SCALINGS[model.scaling],
            "Centres, log widths and weights had normal priors and independent normal posteriors.",
            f"The noise {noise}.",
        ]
        if fit.guide.template is not None:
            sentences.append(
                "Each subject's centres and log widths were normal around those of a template, with SDs of "
                f"{float(q['centre_jitter']):.2g} mm and {float(q['log_width_jitter']):.2g}."
            )
        return " ".join(sentences), [_PAPER]

    def site_dims(self, fit: Fit) -> dict[str, tuple[str, ...]]:
        frame = layout_of(fit).frame
        dims = {"centre": ("source", frame_dim(frame)), "log_width": width_dims(fit.model, frame)}
        if fit.guide.template is not None:
            dims |= {f"subject_{name}": axes for name, axes in dims.items()}
        return dims | {"weight": ("image", "source"), "images": ("image", "location")}

    def sample_space(self, model: TFA) -> str:
        return f"images with scaling={model.scaling!r}"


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
