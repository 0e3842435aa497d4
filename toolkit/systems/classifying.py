"""How well profiles tell categories of conditions apart, and whether one method's do so better."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from voxelzoo.models.checks import InputError, require_count
from voxelzoo.systems.profile_tables import aligned, category_of, profile_table


class Classification(NamedTuple):
    """The mean accuracy over pairs of categories, its standard deviation, and a row for each pair."""

    score: float
    sd: float
    pairs: pd.DataFrame


class Advantage(NamedTuple):
    """How much higher one classification score is than another, and the one-sided p-value."""

    difference: float
    p_value: float


def classification(profiles: Any, categories: Any, folds: int = 8) -> Classification:
    """The accuracy of cross-validated linear SVMs, for each pair of categories.

    Args:
        profiles: A fit, or a table (system, condition). Each condition is described by its column.
        categories: Each condition's category, in order or by name. One that is not named is left out.
        folds: The most folds. A pair with a smaller category has as many as that has conditions.
    """
    from sklearn.model_selection import StratifiedKFold, cross_val_score
    from sklearn.svm import SVC

    require_count("folds", folds, minimum=2)
    table = profile_table(profiles)
    category = category_of(table, categories).dropna()
    sizes, features = category.value_counts(), table.T.loc[category.index].to_numpy()
    if len(sizes) < 2 or sizes.min() < 2:
        raise InputError(
            f"Classifying needs 2 or more categories of 2 or more conditions, got {sizes.to_dict()}."
        )
    features = features / (features.std(0).mean() or 1)  # so that the profiles' units do not matter
    rows = []
    for pair in map(list, combinations(sizes.index, 2)):
        chosen, splits = category.isin(pair).to_numpy(), StratifiedKFold(min(folds, sizes.loc[pair].min()))
        target = (category == pair[0]).to_numpy()[chosen]
        rows.append(
            (*pair, cross_val_score(SVC(kernel="linear"), features[chosen], target, cv=splits).mean())
        )
    pairs = pd.DataFrame(rows, columns=["first", "second", "accuracy"])
    return Classification(float(pairs["accuracy"].mean()), float(pairs["accuracy"].std()), pairs)


def classification_score(profiles: Any, categories: Any, folds: int = 8) -> float:
    """The mean accuracy alone of `classification`."""
    return classification(profiles, categories, folds).score


def classification_test(
    first: Any, second: Any, categories: Any, folds: int = 8, *, permutations: int = 10_000, seed: int = 0
) -> Advantage:
    """Whether the first set of profiles classifies better than the second, by a permutation test.

    Pairs that share a category are not independent, so the methods are swapped category by category: in each
    one's jackknife share of the difference. With C categories the p-value is at least 2^−C.
    """
    require_count("permutations", permutations)
    first = profile_table(first)
    second = aligned(profile_table(second), first).set_axis(first.columns, axis=1)
    ours, theirs = (classification(table, categories, folds).pairs for table in (first, second))
    gain, names = (
        ours["accuracy"] - theirs["accuracy"],
        pd.unique(ours[["first", "second"]].to_numpy().ravel()),
    )
    if len(names) < 3:
        raise InputError(f"Comparing classification scores needs 3 or more categories, got {len(names)}.")
    without = np.array([gain[(ours["first"] != name) & (ours["second"] != name)].mean() for name in names])
    shares = (len(names) * gain.mean() - (len(names) - 1) * without).round(12)
    test = scipy.stats.permutation_test(
        (shares,),
        np.mean,
        permutation_type="samples",
        n_resamples=permutations,
        alternative="greater",
        random_state=seed,
    )
    return Advantage(float(gain.mean()), float(test.pvalue))
