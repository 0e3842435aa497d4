"""How well profiles repeat: between two sets, between subjects, and between fits (Lashkari et al., 2012)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from voxelzoo.data import Maps, Runs
from voxelzoo.fitting import run
from voxelzoo.models.checks import InputError, require_choice, require_count
from voxelzoo.results import Fit
from voxelzoo.systems.chance import Sets, p_values, unit_rows
from voxelzoo.systems.classifying import classification_score
from voxelzoo.systems.profile_tables import aligned, category_codes, profile_table
from voxelzoo.systems.regions import fitted_part, of_subjects
from voxelzoo.systems.summaries import profiles


class Consistency(NamedTuple):
    """The mean correlation of matched profiles, its p-value, and a row for each pair."""

    score: float
    p_value: float
    pairs: pd.DataFrame


def consistency(
    first: Any,
    second: Any,
    *,
    unmatched: str = "ignore",
    categories: Any = None,
    permutations: int = 1000,
    seed: int = 0,
) -> Consistency:
    """Match two sets of profiles one to one, so that the sum of their correlations is highest.

    The p-value is the chance that unrelated sets match as well. It needs sets from separate data.

    Args:
        first: A fit, or a table of profiles (system, condition).
        second: Another, of the same conditions.
        unmatched: "ignore" the systems that are left over, or count each as "zero", as the paper does.
        categories: Each condition's category, in order or by name. One that is not named is alone in its own.
            By default the profiles show which conditions go together, which makes the test more cautious.
        permutations: How many unrelated sets of each kind are drawn for the p-value.
        seed: Fixes the draws.
    """
    require_choice("unmatched", unmatched, ("ignore", "zero"))
    require_count("permutations", permutations, minimum=0)
    first = profile_table(first)
    second = aligned(profile_table(second), first)
    sets = [unit_rows(first.to_numpy()), unit_rows(second.to_numpy())]
    rows, columns, correlation = _matched(*sets)
    total, codes = correlation.sum(keepdims=True), category_codes(first, categories)
    (p_value,) = p_values(total, lambda drawn: _matched(*drawn)[2].sum(), sets, codes, permutations, seed)
    pairs = pd.DataFrame(
        {"first": first.index[rows], "second": second.index[columns], "correlation": correlation}
    )
    count = len(pairs) if unmatched == "ignore" else max(len(first), len(second))
    return Consistency(float(correlation.sum() / count), float(p_value), pairs)


def subject_consistency(
    fit: Fit, data: Runs | Maps, *, categories: Any = None, permutations: int = 1000, seed: int = 0
) -> pd.DataFrame:
    """How each system recurs in fits of each subject alone. The options are those of `consistency`.

    Returns:
        For each system, the paper's `consistency`: its mean correlation with its match in each subject, or 0
        where it has none. The group has seen every subject, so that is high in noise too. `replication`
        starts from the one subject's profile that is most like the system, and is its mean correlation with
        the closest in each other subject. The `p_value` is the chance that any profile of unrelated subjects
        replicates as well, so it needs no correction for the number of systems.
    """
    require_count("permutations", permutations, minimum=0)
    table, data = profiles(fit), fitted_part(fit, data)
    codes = category_codes(table, categories)
    singles = [profiles(_refit(fit, of_subjects(data, [label]))) for label in data.subjects]
    return recurrence(table, singles, codes, permutations, seed)


def recurrence(
    group: pd.DataFrame,
    singles: Sequence[pd.DataFrame],
    categories: np.ndarray | None,
    n_draws: int,
    seed: int,
) -> pd.DataFrame:
    """The table of `subject_consistency`, from the group's profiles and those of each subject alone."""
    ours, sets = unit_rows(group.to_numpy()), [unit_rows(aligned(own, group).to_numpy()) for own in singles]
    total = np.zeros(len(ours))
    for rows, _, correlation in (_matched(ours, own) for own in sets):
        total[rows] += correlation
    replication = p_value = np.full(len(ours), np.nan)
    if len(sets) > 1:
        likeness = ours @ np.vstack(sets).T
        nearest = likeness.argmax(1)
        # A system that no subject has must not borrow the replication of whichever profile is nearest.
        closest = _closest(likeness, sets)
        replication = np.minimum(
            _replication(sets)[nearest], (closest.sum(1) - closest.max(1)) / (len(sets) - 1)
        )
        p_value = p_values(
            replication, lambda drawn: _replication(drawn).max(), sets, categories, n_draws, seed
        )
    columns = {"consistency": total / len(sets), "p_value": p_value, "replication": replication}
    return pd.DataFrame(columns, group.index)


def sensitivity(
    fit: Fit,
    data: Runs | Maps,
    *,
    alpha: Sequence[float] = (),
    gamma: Sequence[float] = (),
    seed: Sequence[int] = (),
    categories: Any = None,
) -> pd.DataFrame:
    """Fit again with each of these values in turn, and give a row for each fit.

    A row has the number of systems, the ELBO, the consistency with `fit` (unmatched systems count as 0) with
    its p-value, and, given `categories`, the classification score. The fits share their data, so the p-value
    speaks only of the method's stability.
    """
    reference, rows = profiles(fit), []
    for name, values in {"alpha": alpha, "gamma": gamma, "seed": seed}.items():
        for value in np.atleast_1d(values).tolist():
            other = _refit(fit, data, **{name: value})
            score, p_value, _ = consistency(reference, other, unmatched="zero", categories=categories)
            row = {"alpha": other.model.alpha, "gamma": other.model.gamma, "seed": other.settings.seed}
            row |= {
                "systems": len(profiles(other)),
                "elbo": other.elbo,
                "consistency": score,
                "p_value": p_value,
            }
            rows.append(
                row
                if categories is None
                else row | {"classification": classification_score(other, categories)}
            )
    if not rows:
        raise InputError("Give some values of alpha, gamma or seed to try.")
    return pd.DataFrame(rows)


def _refit(fit: Fit, data: Runs | Maps, seed: int | None = None, **changes: float) -> Fit:
    settings: dict[str, Any] = fit.settings.contents() | ({} if seed is None else {"seed": seed})
    return run.fit(fit.model.replace(**changes), data, fit.method, **settings, **fit.options)


def _matched(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    correlation = first @ second.T
    rows, columns = scipy.optimize.linear_sum_assignment(correlation, maximize=True)
    return rows, columns, correlation[rows, columns]


def _replication(sets: Sets) -> np.ndarray:
    """Each profile's mean correlation with the closest one in each other set."""
    pooled = np.vstack(sets)
    return (_closest(pooled @ pooled.T, sets).sum(1) - (pooled**2).sum(1)) / (len(sets) - 1)


def _closest(correlation: np.ndarray, sets: Sets) -> np.ndarray:
    """The highest of each row's correlations with each set. (row, set)"""
    return np.maximum.reduceat(correlation, np.cumsum([0, *map(len, sets[:-1])]), axis=1)
