"""What the paper compares its systems with: GLM profiles, contrast maps, and a finite mixture."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from sklearn.cluster import kmeans_plusplus
from torch import Tensor
from torch.nn.functional import normalize

from voxelzoo.data import Maps, Runs
from voxelzoo.fitting.family import family_of
from voxelzoo.models import FixedDesign, FunctionalSystems
from voxelzoo.models.checks import InputError, InputWarning, require_count, require_positive
from voxelzoo.models.distributions.bessel import log_scaled_normaliser, solve_concentration
from voxelzoo.models.systems.signal import RegressionLayer
from voxelzoo.reports.segmentation import subject_membership
from voxelzoo.results import Fit
from voxelzoo.systems.glm import GLM
from voxelzoo.systems.prepare import completed
from voxelzoo.systems.regions import fitted_part
from voxelzoo.systems.scores import category_of, profile_table
from voxelzoo.systems.sources import source_of
from voxelzoo.systems.summaries import profiles
from voxelzoo.systems.survey import about_subject, left_out_note, select


class FiniteMixture(NamedTuple):
    """A mixture of von Mises-Fisher distributions. Systems count from 1, from the largest down.

    Attributes:
        profile: Mean directions. (system, condition)
        label: The most probable system of each row of the input.
    """

    profile: pd.DataFrame
    label: pd.Series
    weight: pd.Series
    concentration: float
    log_likelihood: float


def glm_profiles(data: Runs | Maps, model: FunctionalSystems | None = None) -> pd.DataFrame:
    """Least-squares effects, with a row per subject and location and a column per condition.

    The data is prepared, and the locations chosen, as for `model`. A condition that a subject lacks is NaN.
    """
    family_of(model := model or FunctionalSystems(), data)
    model, tables = completed(model, data), {}
    for label, locations, glm in _glms(model, data):
        with about_subject(label):
            kept = select(glm, model.f_test or 1)[1]
        if kept.any():
            effect = np.where(glm.occurs, glm.effect.T[kept], np.nan)
            tables[label] = pd.DataFrame(effect, locations[kept], pd.Index(data.conditions, name="condition"))
    if silent := [label for label in data.subjects if label not in tables]:
        warnings.warn(
            left_out_note(silent, len(data.subjects), model.f_test or 1), InputWarning, stacklevel=2
        )
    return pd.concat(tables, names=["subject", "location"])


def contrast_overlap(
    fit: Fit, data: Runs | Maps, contrast: Mapping[str, float], p_value: float = 1e-4
) -> pd.DataFrame:
    """How each subject's systems overlap with its GLM map of a contrast, thresholded at `p_value`.

    Args:
        fit: A fit to `data`.
        data: The runs or maps.
        contrast: The weight of each condition that has one, by name.
        p_value: Of the one-sided t-test, uncorrected.

    Returns:
        For each subject and system, its `size`, the mean `significance` (−log10 p) of its locations, the
        share of them that lies `inside` the map, and the `dice` coefficient. Locations count by membership.
    """
    require_positive("p_value", p_value, at_most=1)
    table, rows = profiles(fit), {}
    family_of(fit.model, data)
    data = fitted_part(fit, data)
    weights = category_of(pd.DataFrame(columns=data.conditions), contrast).fillna(0).to_numpy(float)
    for j, (label, locations, glm) in enumerate(_glms(fit.model, data)):
        if (
            glm.freedom < 1
            or not weights.any()
            or not np.allclose(glm.gram @ glm.covariance @ weights, weights)
        ):
            raise InputError(
                f"Subject {label}: the contrast cannot be tested. It needs repeated measures of its "
                "conditions, and weights that add up to 0 if the design has no baseline."
            )
        membership, significance = (
            subject_membership(fit, j)[locations, : len(table)],
            glm.significance(weights),
        )
        size, passes = membership.sum(0).clip(min=1e-30), significance > -np.log10(p_value)
        columns = {"size": size, "significance": significance @ membership / size}
        columns |= {
            "inside": passes @ membership / size,
            "dice": 2 * passes @ membership / (size + passes.sum()),
        }
        rows[label] = pd.DataFrame(columns, table.index)
    return pd.concat(rows, names=["subject", "system"])


def finite_mixture(profiles: Any, n_systems: int, *, restarts: int = 20, seed: int = 0) -> FiniteMixture:
    """The paper's baseline: EM for unit-length profiles (location, condition), with one concentration."""
    require_count("n_systems", n_systems)
    require_count("restarts", restarts)
    table = profile_table(profiles)
    if n_systems > len(table) or table.shape[1] < 2:
        raise InputError(f"Cannot find {n_systems} directions among profiles of shape {table.shape}.")
    points, generator = (
        normalize(torch.tensor(table.to_numpy()), dim=1, eps=1e-300),
        np.random.RandomState(seed),
    )
    starts = (kmeans_plusplus(points.numpy(), n_systems, random_state=generator)[0] for _ in range(restarts))
    fits = (_expectation_maximisation(points, torch.from_numpy(start)) for start in starts)
    log_likelihood, concentration, direction, responsibility = max(fits, key=lambda own: own[0])
    order, systems = (
        responsibility.sum(0).argsort(descending=True),
        pd.RangeIndex(1, n_systems + 1, name="system"),
    )
    return FiniteMixture(
        pd.DataFrame(direction[order].numpy(), systems, table.columns),
        pd.Series(responsibility[:, order].argmax(1).numpy() + 1, table.index, name="label"),
        pd.Series(responsibility.mean(0)[order].numpy(), systems, name="weight"),
        concentration,
        log_likelihood,
    )


def _expectation_maximisation(points: Tensor, direction: Tensor) -> tuple[float, float, Tensor, Tensor]:
    n_points, dimension = points.shape
    responsibility, log_likelihood = (1e3 * points @ direction.T).softmax(1), -np.inf
    for _ in range(300):
        resultant = responsibility.T @ points
        direction = normalize(resultant, dim=1)
        concentration = solve_concentration(resultant.norm(dim=1).sum() / n_points, dimension)
        joint = concentration * (points @ direction.T - 1) + responsibility.mean(0).log()
        density = joint.logsumexp(1) + log_scaled_normaliser(concentration, dimension)
        before, log_likelihood, responsibility = log_likelihood, float(density.sum()), joint.softmax(1)
        if log_likelihood - before < 1e-5 * n_points:
            break
    return log_likelihood, float(concentration), direction, responsibility


def _glms(model: FunctionalSystems, data: Runs | Maps) -> Iterator[tuple[str, np.ndarray, GLM]]:
    """Each subject's label, its usable locations, and the GLM there."""
    layer = model.signal if isinstance(model.signal, RegressionLayer) else FixedDesign()
    source, items, _ = source_of(layer, data, data.conditions)
    for label, item in zip(data.subjects, items, strict=True):
        with about_subject(label):
            regressed = source.regress(item)
        yield label, regressed.locations, regressed.glm()
