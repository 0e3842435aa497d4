"""The paper's first baseline: a finite mixture of the directions of GLM effects."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import normalize

from voxelzoo.models.checks import InputError, require_count, require_instance
from voxelzoo.models.distributions.bessel import log_scaled_normaliser, solve_concentration
from voxelzoo.systems.profile_tables import category_codes, profile_table
from voxelzoo.systems.scores import recurrence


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


def finite_mixture(profiles: Any, n_systems: int, *, restarts: int = 20, seed: int = 0) -> FiniteMixture:
    """The paper's baseline: EM for unit-length profiles (location, condition), with one concentration."""
    from sklearn.cluster import kmeans_plusplus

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


def mixture_consistency(
    mixture: FiniteMixture,
    profiles: pd.DataFrame,
    *,
    categories: Any = None,
    restarts: int = 20,
    permutations: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """`subject_consistency` for a finite mixture of these `glm_profiles`, with the most consistent first.

    Each subject alone gets a mixture of as many systems, or of one for each location if it has fewer.
    """
    require_instance("mixture", mixture, FiniteMixture)
    require_count("permutations", permutations, minimum=0)
    table, codes = profile_table(profiles), category_codes(mixture.profile, categories)
    if "subject" not in table.index.names:
        raise InputError("The profiles need an index level named subject, as glm_profiles gives them.")
    singles = [
        finite_mixture(own, min(len(mixture.profile), len(own)), restarts=restarts, seed=seed).profile
        for _, own in table.groupby(level="subject")
    ]
    found = recurrence(mixture.profile, singles, codes, permutations, seed)
    return found.sort_values("consistency", ascending=False, kind="stable")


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
