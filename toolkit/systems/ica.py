"""The paper's second baseline: tensorial group ICA (Beckmann and Smith, 2005) of GLM effects."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import khatri_rao, polar

from voxelzoo.data import Maps, Runs
from voxelzoo.fitting.family import family_of
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.checks import ConvergenceWarning, InputError, require_count
from voxelzoo.systems.baselines import subject_glms
from voxelzoo.systems.prepare import completed
from voxelzoo.systems.survey import FTest, about_subject, left_out_note, select

_MAX_ITER, _TOLERANCE = 1000, 1e-6


class TensorialICA(NamedTuple):
    """Effects as a sum over components of profile × map × loading. Components count from 1.

    They are in the paper's order: by rising variation of the loadings across subjects.

    Attributes:
        profile: Of unit length. (component, condition)
        maps: Of unit mean square, by place in the grid that the subjects share. (location, component)
        loading: How strongly each subject has each component, in noise SDs. (subject, component)
        variation: The loadings' coefficient of variation.
    """

    profile: pd.DataFrame
    maps: pd.DataFrame
    loading: pd.DataFrame
    variation: pd.Series


def tensorial_ica(
    data: Runs | Maps,
    n_components: int | None = None,
    model: FunctionalSystems | None = None,
    *,
    seed: int = 0,
) -> TensorialICA:
    """Find spatially independent maps that all subjects share, each with one profile.

    Args:
        data: Runs or maps of subjects that are aligned on one grid.
        n_components: By default it is estimated by the method of Minka (2001), as in FSL's MELODIC.
        model: The data is prepared as for this. A location counts if its F-test keeps it in any subject.
        seed: Fixes the start.
    """
    family_of(model := model or FunctionalSystems(), data)
    if n_components is not None:
        require_count("n_components", n_components)
    places, effects = _effects(completed(model, data), data)
    axes = _principal_axes(effects, n_components)
    loading, profile, maps = _decomposed(np.einsum("cr,jcl->jrl", axes, effects), seed)

    skew, lean = (np.where(own < 0, -1, 1) for own in ((maps**3).sum(1), loading.sum(0)))
    size = np.sqrt((maps**2).mean(1))
    maps, loading, profile = maps.T * skew / size, loading * lean * size, axes @ profile * skew * lean
    variation = loading.std(0) / loading.mean(0)
    order, index = variation.argsort(kind="stable"), pd.RangeIndex(1, len(size) + 1, name="component")
    return TensorialICA(
        pd.DataFrame(profile.T[order], index, pd.Index(data.conditions, name="condition")),
        pd.DataFrame(maps[:, order], pd.Index(places, name="location"), index),
        pd.DataFrame(loading[:, order], pd.Index(data.subjects, name="subject"), index),
        pd.Series(variation[order], index, name="variation"),
    )


def _effects(model: FunctionalSystems, data: Runs | Maps) -> tuple[np.ndarray, np.ndarray]:
    """The places that any subject keeps, and the effects (subject, condition, place) in noise SDs, or 0."""
    for label, space in zip(data.subjects, data.spaces, strict=True):
        if not space.grid.matches(data.spaces[0].grid):
            raise InputError(
                f"Tensorial ICA needs aligned subjects, but subject {label} has {space.grid.describe()} and "
                f"subject {data.subjects[0]} has {data.spaces[0].grid.describe()}."
            )
    found, kept = [], []
    for space, (label, locations, glm) in zip(data.spaces, subject_glms(model, data), strict=True):
        with about_subject(label):
            kept.append(space.index[locations[select(glm, FTest.of(model))[1]]])
        found.append((space.index[locations], (glm.effect / np.sqrt(glm.noise_variance)).astype(np.float32)))
    if not len(places := np.unique(np.concatenate(kept))):
        raise InputError(left_out_note(data.subjects, len(data.subjects), FTest.of(model)))
    effects = np.zeros((len(found), len(data.conditions), len(places)))
    for own, (index, effect) in zip(effects, found, strict=True):
        _, there, here = np.intersect1d(places, index, return_indices=True)
        own[:, there] = effect[:, here]
    return places, effects


def _principal_axes(effects: np.ndarray, n_components: int | None) -> np.ndarray:
    """The leading axes (condition, component) of the subjects' mean covariance between conditions."""
    from sklearn.decomposition import PCA

    rows = effects.transpose(0, 2, 1)[effects.any(1)]
    variance, axes = (own[..., ::-1] for own in np.linalg.eigh(rows.T @ rows))
    # A design without a baseline leaves a direction with no noise, which would pass all others off as signal.
    rank = int((variance > 1e-8 * variance[0]).sum())
    most = min(rank, effects.shape[2] - 1)
    if n_components is None:
        n_components = min(PCA("mle").fit(rows @ axes[:, :rank]).n_components_, most) if rank > 1 else 1
    if not 0 < n_components <= most:
        raise InputError(f"These effects hold at most {most} components, but {n_components} were asked for.")
    return axes[:, :n_components]


def _decomposed(reduced: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Loadings, profiles (axis, component) and maps (component, place) of effects (subject, axis, place).

    Steps of FastICA on the stacked subjects alternate with making each column of the mixing matrix the
    product of a loading and a profile.
    """
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning as StartNotConverged

    n_subjects, n_components, n_places = reduced.shape
    stacked = reduced.reshape(-1, n_places)
    left, size, right = np.linalg.svd(stacked - stacked.mean(1, keepdims=True), full_matrices=False)
    colouring, white = (left * size)[:, :n_components], right[:n_components] * np.sqrt(n_places)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StartNotConverged)
        unmixing = FastICA(whiten=False, random_state=seed).fit(white.T).components_
    whitening = np.linalg.pinv(colouring)
    for _ in range(_MAX_ITER):
        loading, profile = _rank_one(colouring @ unmixing.T, n_subjects)
        mixing = whitening @ khatri_rao(loading, profile)
        before, unmixing = unmixing, polar((mixing / np.linalg.norm(mixing, axis=0)).T)[0]
        bent = np.tanh(unmixing @ white)
        unmixing = polar(bent @ white.T / n_places - (1 - bent**2).mean(1, keepdims=True) * unmixing)[0]
        if 1 - abs((unmixing * before).sum(1)).min() < _TOLERANCE:
            break
    else:
        message = "Tensorial ICA did not converge. Some components may be noise; ask for fewer."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    loading, profile = _rank_one(colouring @ unmixing.T, n_subjects)
    return loading, profile, np.linalg.pinv(khatri_rao(loading, profile)) @ stacked


def _rank_one(mixing: np.ndarray, n_subjects: int) -> tuple[np.ndarray, np.ndarray]:
    """The loading and the profile of unit length whose product is closest to each column."""
    left, size, right = np.linalg.svd(mixing.T.reshape(mixing.shape[1], n_subjects, -1), full_matrices=False)
    return (left[:, :, 0] * size[:, :1]).T, right[:, 0].T
