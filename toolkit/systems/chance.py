"""What sets of profiles would look like if they had nothing to do with each other.

Lashkari et al. (2012) shuffle the entries of each profile. That takes the conditions, and the systems of a
set, to be independent, and finds unrelated sets alike when either is not so. A score here has to beat two
kinds of draws. `Shuffles` keep each profile's values and the conditions' categories. `Rotations` keep the
correlations among a set's systems, and the number of dimensions in which profiles vary.
"""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.special import gammaln

Sets = Sequence[np.ndarray]
"""Sets of profiles (system, condition), with rows that are centred and of unit length."""

_UNREMARKABLE = 0.2
"""A score that shuffles reach more often than this needs no second test."""


def p_values(
    scores: np.ndarray,
    statistic: Callable[[Sets], float],
    sets: Sets,
    categories: np.ndarray | None,
    n_draws: int,
    seed: int,
) -> np.ndarray:
    """How often the statistic of unrelated sets reaches each score, by the kind of draw that does so most.

    Args:
        categories: Each condition's, counted from 0. Without them, how the conditions depend on each other
            is judged from the profiles.
    """
    if categories is None:
        categories, dimension = categories_in(np.vstack(sets)), dimension_between(sets)
    else:
        dimension = dimension_within(np.vstack(sets), categories)
    random, rates = np.random.default_rng(seed), []
    for draw in (Shuffles(sets, categories), Rotations(sets, dimension)):
        null = np.array([statistic(draw(random)) for _ in range(n_draws)])
        rates.append((1 + (null >= scores[:, None] - 1e-9).sum(1)) / (1 + n_draws))
        if rates[0].min() > _UNREMARKABLE:
            break
    return np.max(rates, 0)


class Shuffles:
    """Each profile with its categories' means in a new order, and what is left shuffled within categories."""

    def __init__(self, sets: Sets, categories: np.ndarray) -> None:
        order = np.argsort(categories, kind="stable")
        self.categories, profiles = categories[order], np.vstack(sets)[:, order]
        self.means = _means(profiles, self.categories)
        self.rest = profiles - self.means[:, self.categories]
        self.ends = np.cumsum([len(own) for own in sets])[:-1]

    def __call__(self, random: np.random.Generator) -> Sets:
        within = np.argsort(self.categories + random.random(self.rest.shape), axis=1)
        drawn = random.permuted(self.means, axis=1)[:, self.categories] + np.take_along_axis(
            self.rest, within, 1
        )
        return np.split(unit_rows(drawn), self.ends)


class Rotations:
    """Each set's principal components, turned at random as a whole. A `dimension` may be fractional."""

    def __init__(self, sets: Sets, dimension: float) -> None:
        self.dimension = dimension
        self.components = [left * size for left, size, _ in (np.linalg.svd(own, False) for own in sets)]

    def __call__(self, random: np.random.Generator) -> Sets:
        dimension, drawn = int(self.dimension + random.random()), []
        for own in (own[:, :dimension] for own in self.components):
            axes, triangle = np.linalg.qr(random.standard_normal((dimension, own.shape[1])))
            length = np.linalg.norm(own, axis=1, keepdims=True).clip(min=1e-12)
            drawn.append(own / length @ (axes * np.sign(triangle.diagonal())).T)
        return drawn


def dimension_between(sets: Sets) -> float:
    """The d in which unrelated directions are as correlated as the sets are: their mean square is 1/d.

    It is that of independent conditions unless the mean square is two standard errors above theirs.
    """
    varying = [own[own.any(1)] for own in sets]
    squares = np.concatenate([(one @ other.T).ravel() ** 2 for one, other in combinations(varying, 2)])
    least, count = 1 / max(sets[0].shape[1] - 1, 1), max(len(squares), 1)
    mean = squares.sum() / count
    return 1 / (min(mean, 1) if mean > least * (1 + 2 * np.sqrt(2 / count)) else least)


def dimension_within(profiles: np.ndarray, categories: np.ndarray) -> float:
    """The same, from the share of the profiles' variance that lies between known categories."""
    sizes = np.bincount(categories)
    between = sizes @ (_means(profiles, categories) ** 2).sum(0) / max((profiles**2).sum(), 1e-12)
    # Unequal categories vary in fewer dimensions than their number.
    centred = np.diag(sizes) - np.outer(sizes, sizes) / sizes.sum()
    n_between, n_within = max(centred.trace() ** 2 / max((centred**2).sum(), 1e-12), 1), (sizes - 1).sum()
    return max(1 / (between**2 / n_between + (1 - between) ** 2 / max(n_within, 1)), 1)


def categories_in(profiles: np.ndarray) -> np.ndarray:
    """Groups of conditions that the profiles treat alike. Without evidence of any, each condition is alone.

    Of the cuts of Ward's tree, it takes the most probable under a model with a random effect of the category,
    and with a Chinese restaurant's prior on the groups.
    """
    n_profiles, n_conditions = profiles.shape
    best, most = np.arange(n_conditions), 0.0
    if n_conditions < 3 or not profiles.any():
        return best
    ratios = np.geomspace(0.1, 1e3, 21)[:, None]  # of the variance between categories to that within them
    for cut in cut_tree(linkage(profiles.T, "ward"), range(2, n_conditions)).T:
        sizes, means = np.bincount(cut), _means(profiles, cut)
        within = ((profiles - means[:, cut]) ** 2).sum()
        weight = sizes / (1 + ratios * sizes)
        between = weight @ (means**2).sum(0) - ((weight @ means.T) ** 2).sum(1) / weight.sum(1)
        spread = np.log1p(ratios * sizes).sum(1) + np.log(weight.sum(1) / n_conditions)
        fit = (n_conditions - 1) * np.log((within + between) / (profiles**2).sum())
        prior = gammaln(sizes).sum() - gammaln(n_conditions + 1)
        if (evidence := -n_profiles / 2 * (fit + spread).min() + prior) > most:
            best, most = cut, evidence
    return best


def unit_rows(values: np.ndarray) -> np.ndarray:
    """Rows centred and scaled, so that their products are correlations. A constant row becomes 0."""
    centred = values - values.mean(1, keepdims=True)
    length = np.linalg.norm(centred, axis=1, keepdims=True)
    return centred / np.where(length > 1e-12 * np.linalg.norm(values, axis=1, keepdims=True), length, np.inf)


def _means(profiles: np.ndarray, categories: np.ndarray) -> np.ndarray:
    members = categories[:, None] == np.arange(categories.max() + 1)
    return profiles @ members / members.sum(0)
