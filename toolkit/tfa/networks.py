"""Networks: correlations between sources' weights over images."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from voxelzoo.models.checks import InputError, require_count
from voxelzoo.results import Fit

_FEWEST_IMAGES = 3


def network(
    result: Fit | xr.Dataset,
    *,
    conditions: Sequence | None = None,
    window: int | None = None,
    step: int = 1,
    inter_subject: bool = False,
) -> xr.DataArray:
    """The correlation of each pair of sources' weights. (source, other_source)

    A group has a leading dimension `subject`; `conditions` adds `condition`, and `window` adds `window`.

    Args:
        result: A fit of `TFA`, or a posterior such as `fit.transform` gives.
        conditions: A label for each image, or a list of those for each subject. There is then a network for
            each label. Images labelled None or NaN are left out.
        window: A number of images. There is then a network for each window, named by its first image.
        step: The images from one window to the next.
        inter_subject: Correlate each subject's weights with the mean of the others', and symmetrise. That
            keeps only what the stimulus drives, and needs the same sequence of images in every subject.
    """
    posterior = result.posterior if isinstance(result, Fit) else result
    if not isinstance(posterior, xr.Dataset) or "weight" not in posterior or "source" not in posterior.dims:
        raise InputError("A network needs a fit of TFA, or its posterior.")
    weight = posterior["weight"]
    group = weight if "subject" in weight.dims else weight.expand_dims("subject")
    series = [
        own[np.isfinite(own).all(1)] for own in group.transpose("subject", "image", "source").to_numpy()
    ]
    partners = _others(series) if inter_subject else series
    dim, names, rows = _selections([len(own) for own in series], conditions, window, step)
    values = [
        [_correlation(own[chosen], partner[chosen]) for chosen in selections]
        for own, partner, selections in zip(series, partners, rows, strict=True)
    ]
    sources = weight["source"].to_numpy()
    coords = {"subject": group["subject"].to_numpy(), dim: names, "source": sources, "other_source": sources}
    networks = xr.DataArray(np.array(values), coords, tuple(coords), name="correlation")
    return networks.squeeze(
        [name for name in ("subject", "all") if name in coords and name not in weight.dims], drop=True
    )


def group_network(fit: Fit) -> xr.DataArray | None:
    """The network of a fit, averaged over its subjects, unless it has too few sources or images for one."""
    if fit.model.n_sources < 2 or min(n_images for n_images, _ in fit.layout.shapes) < _FEWEST_IMAGES:
        return None
    networks = network(fit)
    return networks.mean("subject") if "subject" in networks.dims else networks


def _others(series: list[np.ndarray]) -> list[np.ndarray]:
    """For each subject, the mean of the others' z-scored weights."""
    lengths = sorted({len(own) for own in series})
    if len(series) < 2 or len(lengths) > 1:
        raise InputError(
            "An inter-subject network needs two or more subjects with the same number of images; "
            f"got {len(series)} with {', '.join(map(str, lengths))}."
        )
    scores = np.stack([_standardised(own) for own in series])
    return list((scores.sum(0) - scores) / (len(series) - 1))


def _selections(
    lengths: list[int], conditions: Sequence | None, window: int | None, step: int
) -> tuple[str, list, list[list[np.ndarray]]]:
    """The name of a dimension, its labels, and for each subject and label the images that belong to it."""
    if conditions is not None and window is not None:
        raise InputError("Give `conditions` or `window`, not both.")
    if conditions is not None:
        labels = _labels(lengths, conditions)
        names = list(pd.concat(labels).dropna().unique())
        return "condition", names, [[np.flatnonzero(own.isin([name])) for name in names] for own in labels]
    if window is not None:
        require_count("window", window, _FEWEST_IMAGES)
        require_count("step", step)
        if window > min(lengths):
            raise InputError(f"The window has {window} images, but a subject has only {min(lengths)}.")
        firsts = list(range(0, max(lengths) - window + 1, step))
        return (
            "window",
            firsts,
            [
                [np.arange(first, first + window)[: window * (first + window <= n)] for first in firsts]
                for n in lengths
            ],
        )
    if min(lengths) < _FEWEST_IMAGES:
        raise InputError(f"A network needs at least {_FEWEST_IMAGES} images, got {min(lengths)}.")
    return "all", [0], [[np.arange(n)] for n in lengths]


def _labels(lengths: list[int], conditions: Sequence) -> list[pd.Series]:
    """Each subject's labels, from one sequence for all or one for each."""
    items = list(conditions)
    each = items if items and np.ndim(items[0]) else [items] * len(lengths)
    if (given := [len(own) for own in each]) != lengths:
        raise InputError(f"`conditions` must label every image: got {given} labels for {lengths} images.")
    return [pd.Series(list(own), dtype=object) for own in each]


def _correlation(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The symmetrised correlations of two (image, source) arrays. They are NaN if the images are too few."""
    if len(first) < _FEWEST_IMAGES:
        return np.full((first.shape[1],) * 2, np.nan)
    crossed = _standardised(first).T @ _standardised(second) / len(first)
    return (crossed + crossed.T) / 2


def _standardised(weights: np.ndarray) -> np.ndarray:
    spread = weights.std(0)
    return (weights - weights.mean(0)) / np.where(spread > 0, spread, 1)
