"""The figures of a TFA fit: its sources, their network, their weights, and an image beside its model."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from torch import Tensor

from voxelzoo.models.tfa.data import ImageStudy
from voxelzoo.reports.figures import new_figure, open_frame
from voxelzoo.reports.palette import label_table
from voxelzoo.results import Fit
from voxelzoo.results.labelled import array
from voxelzoo.tfa.glass import MOST_NUMBERS, Views, number
from voxelzoo.tfa.networks import group_network
from voxelzoo.tfa.prepare import layout_of
from voxelzoo.tfa.source_figure import source_figure
from voxelzoo.tfa.sources import own, source_images

_Z90 = 1.645
_EDGES = 30
_TRACES = 4
_TRACED_IMAGES = 200


def figures(fit: Fit) -> Iterator[tuple[str, Figure]]:
    """Each figure that this fit has something to show in, with its title."""
    views, label = Views.of(layout_of(fit), fit.posterior["centre"].to_numpy()), fit.layout.subjects[0]
    colours = label_table("source", fit.model.n_sources)["color"].tolist()
    whose = "" if fit.guide.template is None else f" of subject {label}"
    if views.planes:
        yield "Sources", source_figure(fit, views, colours)
    if (correlation := group_network(fit)) is not None:
        yield "Network", _network_figure(fit, views, colours, correlation.to_numpy())
    yield f"Weights{whose}", _weight_figure(own(fit.posterior, 0), colours)
    if views.planes and isinstance(fit.data, ImageStudy) and fit.data.example is not None:
        yield f"An image{whose} and its reconstruction", _reconstruction_figure(fit, views, *fit.data.example)


def _network_figure(fit: Fit, views: Views, colours: list[str], correlation: np.ndarray) -> Figure:
    n_sources, figure = len(correlation), new_figure(7.5 if views.planes else 4)
    between = np.where(np.eye(n_sources), np.nan, correlation)
    scale = Normalize(-(limit := max(np.nanmax(abs(between)), 0.3)), limit)
    *above, bottom = figure.subfigures(1 + bool(views.planes), squeeze=False).flat
    axes = bottom.subplots()
    image = axes.imshow(between, "RdBu_r", scale, extent=(0.5, n_sources + 0.5, n_sources + 0.5, 0.5))
    mean = "" if fit.guide.template is None else ", mean of subjects"
    bottom.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)), label=f"Correlation of weights{mean}")
    axes.set(xlabel="Source", ylabel="Source")
    axes.locator_params(integer=True)
    if not above:
        return figure
    centre = layout_of(fit).frame.project(fit.posterior["centre"].to_numpy())
    pairs = np.column_stack(np.triu_indices(n_sources, 1))
    pairs = pairs[np.argsort(abs(correlation[*pairs.T]))[-min(3 * n_sources // 2, _EDGES) :]]
    for axes, plane in zip(views.panels(above[0]), views.planes, strict=True):
        edges = list(centre[:, plane][pairs])
        axes.add_collection(
            LineCollection(edges, array=correlation[*pairs.T], cmap="RdBu_r", norm=scale, lw=2)
        )
        axes.scatter(centre[:, plane[0]], centre[:, plane[1]], c=colours, s=40, edgecolors="white", zorder=3)
        if n_sources <= MOST_NUMBERS:
            number(axes, centre[:, plane], np.arange(n_sources) + 1)
    above[0].suptitle(f"The {len(pairs)} strongest of the correlations below", fontsize=9)
    return figure


def _weight_figure(q: xr.Dataset, colours: list[str]) -> Figure:
    weight, sd = q["weight"].to_numpy().T, q["weight_sd"].to_numpy().T
    traced = np.sort(np.argsort(-(weight.var(1) / (sd**2).mean(1)))[:_TRACES])
    figure, limit = new_figure(3.4 + 0.7 * len(traced)), float(np.quantile(abs(weight), 0.99))
    whole, *rows = figure.subplots(1 + len(traced), height_ratios=[4] + [1] * len(traced))
    extent = (0.5, weight.shape[1] + 0.5, len(weight) + 0.5, 0.5)
    image = whole.imshow(
        weight, "RdBu_r", Normalize(-limit, limit), aspect="auto", interpolation="nearest", extent=extent
    )
    figure.colorbar(image, ax=whole, label="Weight")
    whole.set(xlabel="Image", ylabel="Source")
    whole.locator_params(integer=True, min_n_ticks=1)
    for axes, k in zip(rows, traced, strict=True):
        mean, half = weight[k, :_TRACED_IMAGES], _Z90 * sd[k, :_TRACED_IMAGES]
        images = np.arange(len(mean)) + 1
        axes.fill_between(images, mean - half, mean + half, color=colours[k], alpha=0.3, linewidth=0)
        axes.plot(images, mean, color=colours[k], linewidth=1)
        axes.set_xlim(0.5, len(mean) + 0.5)
        axes.set_ylabel(f"Source\n{k + 1}")
        axes.tick_params(labelbottom=axes is rows[-1])
        axes.locator_params("x", integer=True)
        open_frame(axes)
    rows[0].set_title("The strongest sources' weights, with 90% posterior intervals", fontsize=9)
    rows[-1].set_xlabel("Image")
    return figure


def _reconstruction_figure(fit: Fit, views: Views, scaled: Tensor, index: int) -> Figure:
    """An image above its reconstruction, in the slices through the peak of that."""
    layout, weight = layout_of(fit), own(fit.posterior, 0)["weight"].to_numpy()[index]
    image = array(scaled) * layout.scalings[0].unit
    modelled = weight @ source_images(fit, subject=layout.subjects[0])[:, layout.kept[0]]
    explained = 1 - np.square(image - modelled).sum() / (np.square(image).sum() or 1)
    rows = {f"Image {index + 1}": image, f"Reconstruction (R² {explained:.2f})": modelled}
    peak, limit = (
        views.points[abs(modelled).argmax()],
        max(np.quantile(abs(image), 0.99), abs(modelled).max()),
    )
    figure = new_figure(5.2 if len(views.planes) > 1 else 3.6)
    grid = (
        figure.subplots(2, len(views.planes), squeeze=False)
        if len(views.planes) > 1
        else figure.subplots(1, 2)[:, None]
    )
    for row, (title, values) in zip(grid, rows.items(), strict=True):
        for axes, plane in zip(row, views.planes, strict=True):
            near = np.delete(abs(views.points - peak) <= views.voxel / 2, plane, 1).all(1)
            style = {"array": values[near], "cmap": "RdBu_r", "norm": Normalize(-limit, limit)}
            tiles = views.tiles(axes, plane, views.points[near][:, plane], **style)
            axes.set_facecolor("0.85")
        row[len(row) // 2].set_title(title)
    figure.colorbar(tiles, ax=grid, label="Signal, less its baseline", shrink=0.7)
    return figure
