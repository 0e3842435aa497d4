"""How well sources predict images that they were not fitted to, and choosing their number by that."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy
import torch
from torch import Tensor

from voxelzoo.data import Images
from voxelzoo.fitting.run import fit as fit_model
from voxelzoo.guides.tfa import ImageFactors
from voxelzoo.inference.held import at_posterior
from voxelzoo.inference.tfa import bound
from voxelzoo.inference.tfa.state import ReducedImages, SubjectVariances, packed
from voxelzoo.models import TFA
from voxelzoo.models.checks import InputError, InputWarning, require_count, require_instance, require_positive
from voxelzoo.models.tfa.data import SubjectImages
from voxelzoo.results import Fit
from voxelzoo.tfa.gaps import noise_range, predicted_across, probes
from voxelzoo.tfa.prepare import coordinates_of, prepare_again
from voxelzoo.tfa.sources import source_images

_TIE = 1e-3


def held_out_r2(fit: Fit, images: Images, *, gap: float | str | None = None) -> float:
    """How well a fit predicts held-out locations of new images of its subjects.

    Each image's weights are inferred from a random half of the locations, and predict the other half; then
    the halves swap. The score is 1 − the squared error over the variance of the images around their mean,
    averaged over subjects. Neighbours share smooth noise, so predicting that counts too.

    With a `gap` in mm, a sample of locations is predicted, each from all that are farther away than that.
    "auto" takes the distance over which the images' noise is correlated, so that noise earns nothing.
    """
    if gap not in (None, "auto"):
        require_positive("gap", gap, or_zero=True)
    study, layout = prepare_again(fit, images)
    scores = []
    for label, subject, j, scaling in zip(
        images.subjects, study.subjects, study.fitted, layout.scalings, strict=True
    ):
        if j is None:
            raise InputError(f"Subject {label} is not in the fit, so it has no sources to predict with.")
        assert subject.values is not None
        with at_posterior(fit.model.on("cpu"), fit.guide) as model:
            columns, predicted = _predicted(model, fit.guide.subjects[j].on("cpu"), j, subject, gap)
        values, scale = subject.values[:, columns], torch.from_numpy(scaling.scale[columns])
        error, total = (((values - own) * scale).square().sum() for own in (predicted, values.mean(0)))
        if not total:
            raise InputError(f"Subject {label}: scoring needs at least two images that differ.")
        scores.append(float(1 - error / total))
    return float(np.mean(scores))


def cross_validate(
    model: TFA,
    images: Images,
    n_sources: Iterable[int],
    *,
    folds: int = 3,
    gap: float | str | None = "auto",
    **options: Any,
) -> pd.DataFrame:
    """`held_out_r2` for each number of sources. `cross_validate(...)["chosen"].idxmax()` is the one to use.

    Args:
        model: Gives every setting but the number of sources.
        images: Each subject's images are cut into `folds` consecutive blocks, each held out in turn.
        n_sources: The numbers to try.
        folds: How many blocks.
        gap: As for `held_out_r2`. Without one, smooth noise always favours more sources.
        options: Arguments of `vz.fit`.

    Returns:
        A row for each number, with the mean score `r2`, its `shortfall` from the best row, and the standard
        error `shortfall_se` of that over the folds. Spare sources do little harm, so the score levels off.
        `chosen` marks the fewest sources that come within 0.1% of the best score.
    """
    require_instance("model", model, TFA)
    require_instance("images", images, Images)
    require_count("folds", folds, minimum=2)
    if not isinstance(n_sources, Iterable) or not (counts := list(dict.fromkeys(n_sources))):
        raise InputError(f"n_sources must list the numbers of sources to try, got {n_sources!r}.")
    models = [model.replace(n_sources=count) for count in counts]
    scores = pd.DataFrame(index=pd.Index(counts, name="n_sources"))
    for fold in range(folds):
        train, test = split(images, fold, folds)
        with warnings.catch_warnings():
            if fold:  # the same locations would be reported again
                warnings.simplefilter("ignore", InputWarning)
            scores[fold] = [held_out_r2(fit_model(each, train, **options), test, gap=gap) for each in models]
    r2 = scores.mean(axis=1)
    shortfall = scores.loc[r2.idxmax()] - scores
    fewest = r2.index[r2 >= r2.max() - _TIE * abs(r2.max())].min()
    columns = {"r2": r2, "shortfall": shortfall.mean(axis=1), "shortfall_se": shortfall.sem(axis=1)}
    return pd.DataFrame(columns).assign(chosen=r2.index == fewest)


def split(images: Images, fold: int, folds: int) -> tuple[Images, Images]:
    """Every subject's images outside one of `folds` consecutive blocks, and those inside it."""
    held = []
    for label, n_images in zip(images.subjects, map(sum, images.run_lengths), strict=True):
        if n_images < 2 * folds:
            raise InputError(f"Subject {label} has {n_images} images, and {folds} folds need {2 * folds}.")
        held.append(np.arange(n_images) * folds // n_images == fold)
    train, test = (images.select(images=[np.flatnonzero(own == side) for own in held]) for side in (0, 1))
    return train, test


def agreement(fit: Fit, other: Fit) -> float:
    """The mean cosine between two fits' paired source images. A source without a pair counts as 0."""
    places = coordinates_of(fit.layout.spaces[0])[fit.layout.kept[0]]
    first, second = (
        images / np.linalg.norm(images, axis=1, keepdims=True)
        for images in (source_images(each, places) for each in (fit, other))
    )
    cosine = first @ second.T
    return float(
        cosine[scipy.optimize.linear_sum_assignment(cosine, maximize=True)].sum() / max(cosine.shape)
    )


def _predicted(
    model: TFA, q: ImageFactors, j: int, subject: SubjectImages, gap: float | str | None
) -> tuple[np.ndarray, Tensor]:
    """Some of a subject's locations, and their values (image, location) as other locations predict them."""
    assert subject.values is not None
    n_locations = len(subject.coordinates)
    variances = SubjectVariances.of(model)[j].replace(precision=q.noise and q.noise.at(subject.fitted_at))
    if gap is not None:
        gap = (
            noise_range(subject.values.numpy(), subject.coordinates.numpy()) if gap == "auto" else float(gap)
        )
        reduced = ReducedImages.of(subject, torch.float32)
        return probes(n_locations), predicted_across(gap, model, reduced, packed(q), variances)
    order, precision = np.random.default_rng(0).permutation(n_locations), variances.location_weights
    halves, rows = torch.from_numpy(order).tensor_split(2), torch.arange(subject.n_images)
    parts = [ReducedImages.of(subject.batch(rows, half), torch.float32) for half in halves]
    moments = [
        bound.products(model, part, packed(q), None if precision is None else precision[half])
        for part, half in zip(parts, halves, strict=True)
    ]
    predictions = [
        bound.best_weights(model, parts[0], seen, variances).mean @ unseen.images.double()
        for seen, unseen in zip(moments[::-1], moments, strict=True)
    ]
    return order, torch.cat(predictions, 1)
