"""The scores of Lashkari et al. (2012): how well profiles repeat, and how well they tell categories apart."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.svm import SVC

from voxelzoo.data import Maps, Runs
from voxelzoo.fitting import run
from voxelzoo.models.checks import InputError, require_choice, require_count
from voxelzoo.results import Fit
from voxelzoo.systems.regions import of_subjects
from voxelzoo.systems.summaries import profiles


class Consistency(NamedTuple):
    """The mean correlation of matched profiles, its p-value, and a row for each pair."""

    score: float
    p_value: float
    pairs: pd.DataFrame


def consistency(
    first: Any, second: Any, *, unmatched: str = "ignore", permutations: int = 1000, seed: int = 0
) -> Consistency:
    """Match two sets of profiles one to one, so that the sum of their correlations is highest.

    Args:
        first: A fit, or a table of profiles (system, condition).
        second: Another, of the same conditions.
        unmatched: "ignore" the systems that are left over, or count each as "zero", as the paper does.
        permutations: How often the entries of every profile are shuffled for the p-value.
        seed: Fixes the shuffles.
    """
    require_choice("unmatched", unmatched, ("ignore", "zero"))
    require_count("permutations", permutations, minimum=0)
    first, shuffled = profile_table(first), partial(np.random.default_rng(seed).permuted, axis=1)
    second = _aligned(profile_table(second), first)
    one, other = unit_rows(first.to_numpy()), unit_rows(second.to_numpy())
    rows, columns, correlation = _matched(one, other)
    null = [_matched(shuffled(one), shuffled(other))[2].sum() for _ in range(permutations)]
    pairs = pd.DataFrame(
        {"first": first.index[rows], "second": second.index[columns], "correlation": correlation}
    )
    count = len(pairs) if unmatched == "ignore" else max(len(first), len(second))
    return Consistency(float(correlation.sum() / count), _p_value(correlation.sum(), null), pairs)


def subject_consistency(
    fit: Fit, data: Runs | Maps, *, permutations: int = 1000, seed: int = 0
) -> pd.DataFrame:
    """Each system's mean correlation with its match in a fit of each subject alone, and a p-value.

    A subject with no match counts as 0. The null distribution is that of any system's score when the entries
    of every profile are shuffled.
    """
    require_count("permutations", permutations, minimum=0)
    table, shuffled = profiles(fit), partial(np.random.default_rng(seed).permuted, axis=1)
    alone = (_refit(fit, of_subjects(data, [label])) for label in fit.layout.subjects)
    group, singles = (
        unit_rows(table.to_numpy()),
        [unit_rows(_aligned(profiles(own), table).to_numpy()) for own in alone],
    )

    def scores(group: np.ndarray, subjects: Sequence[np.ndarray]) -> np.ndarray:
        total = np.zeros(len(group))
        for rows, _, correlation in (_matched(group, own) for own in subjects):
            total[rows] += correlation
        return total / len(subjects)

    score = scores(group, singles)
    null = [scores(shuffled(group), list(map(shuffled, singles))) for _ in range(permutations)]
    return pd.DataFrame(
        {"consistency": score, "p_value": [_p_value(own, null) for own in score]}, table.index
    )


def classification_score(profiles: Any, categories: Any, folds: int = 8) -> float:
    """The mean accuracy of cross-validated linear SVMs, over all pairs of categories.

    Args:
        profiles: A fit, or a table (system, condition). Each condition is described by its column.
        categories: Each condition's category, in order or by name. One that is not named is left out.
        folds: The most folds. A pair with a smaller category has as many as that has conditions.
    """
    require_count("folds", folds, minimum=2)
    table = profile_table(profiles)
    category = category_of(table, categories).dropna()
    sizes, features = category.value_counts(), table.T.loc[category.index].to_numpy()
    if len(sizes) < 2 or sizes.min() < 2:
        raise InputError(
            f"Classifying needs 2 or more categories of 2 or more conditions, got {sizes.to_dict()}."
        )
    features = features / (features.std(0).mean() or 1)  # so that the profiles' units do not matter
    accuracies = []
    for pair in map(list, combinations(sizes.index, 2)):
        chosen, splits = category.isin(pair).to_numpy(), StratifiedKFold(min(folds, sizes.loc[pair].min()))
        target = (category == pair[0]).to_numpy()[chosen]
        accuracies.append(cross_val_score(SVC(kernel="linear"), features[chosen], target, cv=splits).mean())
    return float(np.mean(accuracies))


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
    its p-value, and, given `categories`, the classification score.
    """
    reference, rows = profiles(fit), []
    for name, values in {"alpha": alpha, "gamma": gamma, "seed": seed}.items():
        for value in np.atleast_1d(values).tolist():
            other = _refit(fit, data, **{name: value})
            score, p_value, _ = consistency(reference, other, unmatched="zero")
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


def profile_table(given: Any) -> pd.DataFrame:
    """The profiles (system, condition) of a fit, table or array."""
    table = (
        profiles(given) if isinstance(given, Fit) else given.to_pandas() if hasattr(given, "dims") else given
    )
    if np.ndim(table) != 2 or not np.size(table) or not np.isfinite(np.asarray(table, float)).all():
        raise InputError(f"Profiles must be finite, and systems by conditions; got shape {np.shape(table)}.")
    return pd.DataFrame(table).astype(float)


def category_of(table: pd.DataFrame, categories: Any) -> pd.Series:
    """The category of each of the table's conditions, from a sequence or from a mapping by name."""
    if isinstance(categories, Mapping | pd.Series):
        for name in pd.Series(categories).index.difference(table.columns):
            raise InputError(
                f"There is no condition {name!r}. There are: {', '.join(map(str, table.columns))}."
            )
        return pd.Series(categories).reindex(table.columns)
    if np.shape(categories) != table.columns.shape:
        raise InputError(f"Got {np.size(categories)} categories for {len(table.columns)} conditions.")
    return pd.Series(np.asarray(categories), table.columns)


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Rows centred and scaled, so that their products are correlations. A constant row becomes 0."""
    centred = values - values.mean(1, keepdims=True)
    length = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(length > 1e-12 * np.linalg.norm(values, axis=1, keepdims=True), length, np.inf)


def _refit(fit: Fit, data: Runs | Maps, seed: int | None = None, **changes: float) -> Fit:
    settings: dict[str, Any] = fit.settings.contents() | ({} if seed is None else {"seed": seed})
    return run.fit(fit.model.replace(**changes), data, fit.method, **settings, **fit.options)


def _aligned(table: pd.DataFrame, like: pd.DataFrame) -> pd.DataFrame:
    """The table with the other's order of conditions. Those of an array are taken to be in that order."""
    unnamed = isinstance(table.columns, pd.RangeIndex) or isinstance(like.columns, pd.RangeIndex)
    if table.shape[1] != like.shape[1] or not (unnamed or set(table.columns) == set(like.columns)):
        raise InputError(f"The profiles' conditions differ: {list(like.columns)} and {list(table.columns)}.")
    return table if unnamed else table[like.columns]


def _matched(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    correlation = first @ second.T
    rows, columns = linear_sum_assignment(correlation, maximize=True)
    return rows, columns, correlation[rows, columns]


def _p_value(score: float, null: Sequence) -> float:
    return float((1 + np.sum(np.array(null) >= score - 1e-12)) / (1 + np.size(null)))
