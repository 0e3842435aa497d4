"""Connectivity: each location's correlations with some seeds."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from scipy import sparse

from voxelzoo.data import Maps, Run, Runs
from voxelzoo.data.locations import inside
from voxelzoo.data.provenance import PARTITION_LENGTH
from voxelzoo.features.cleaning import Cleaning, censoring_in_words, clean, standardised
from voxelzoo.features.places import at, common_space, maps_of, require_room
from voxelzoo.features.seeds import Seeds, seeds_of
from voxelzoo.files.spaces import Space
from voxelzoo.files.stages import stage
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError, require_count, require_instance

_LARGEST_PLAIN, _COMPONENTS = 2**22, 100
"""A partition with more correlations than the first is by default reduced to the second many maps."""

_SUBJECTS_FOR_COMPONENTS = 20
_VALUES_AT_ONCE = 2**22


def connectivity(
    runs: Runs,
    seeds: Any = 1000,
    cleaning: Cleaning | None = None,
    *,
    within: Any = None,
    negative: bool = False,
    components: int | None = None,
) -> Maps:
    """Maps of each location's correlation with each seed, after cleaning.

    Each run is a partition, and so is each half of a subject's only run.

    Args:
        runs: Runs on one grid. Their events are ignored.
        seeds: How many evenly spaced locations to use; an atlas's image, whose regions or network maps are
            the seeds; or an array of labels (location,) or of weights (seed, location).
        cleaning: By default `Cleaning()`.
        within: A mask image, or a boolean for each location. Only these locations get maps, while seeds and
            the global signal still come from all of them.
        negative: Whether to keep negative correlations. By default they are set to 0.
        components: Reduce the maps to this many, along the principal axes of the correlations among the
            seeds. 0 keeps a map for each seed. By default 100 are kept if there are over 4 million
            correlations in a partition.
    """
    require_instance("runs", runs, Runs)
    require_instance("cleaning", cleaning := cleaning or Cleaning(), Cleaning)
    space, cleaning = common_space(runs), cleaning.suited(runs)
    cleaned, mapped = clean(at(runs, space), cleaning), _within(within, space)
    chosen = seeds_of(seeds, runs, space, cleaned.note)
    if components is None:
        components = _COMPONENTS * (len(chosen.names) * len(mapped) > _LARGEST_PLAIN)
    require_count("components", components, minimum=2 * (components != 0))
    axes = None
    if 0 < components < len(chosen.names):
        axes = _principal_axes(cleaned, chosen.weights, negative, components)
    recipe = {
        "kind": "connectivity",
        "cleaning": dataclasses.asdict(cleaning),
        "seeds": chosen.saved(),
        "negative": bool(negative),
        "axes": axes,
        "places": space.index,
        "mapped": mapped,
    }
    return _correlated(cleaned, recipe, space)


def made(runs: Runs, recipe: dict, space: Space) -> Maps:
    """The connectivity maps that a recipe describes, on the grid of `space`."""
    space = space.replace(index=recipe["places"])
    return _correlated(clean(at(runs, space), Cleaning(**recipe["cleaning"])), recipe, space)


def _correlated(cleaned: Runs, recipe: dict, space: Space) -> Maps:
    seeds, axes, mapped = Seeds.loaded(recipe["seeds"], space.n_locations), recipe["axes"], recipe["mapped"]
    names = seeds.names if axes is None else [f"component {number + 1}" for number in range(len(axes))]
    require_room(cleaned, len(names), len(mapped), "Use fewer seeds or --components, or a smaller mask.")
    with stage("connectivity"):
        each = workers().map(
            partial(_profiles, seeds.weights, recipe["negative"], axes, mapped), cleaned.runs
        )
    for subject, (_, silent) in zip(cleaned.subjects, each, strict=True):
        if silent > len(seeds.names) / 2:
            raise InputError(
                f"Subject {subject} has no signal at {silent} of the {len(seeds.names)} seeds. "
                "Check that its runs are in the same space as the others, and cover the same region."
            )
        if silent > len(seeds.names) / 20:
            cleaned.note(f"Subject {subject} has no signal at {silent} of the {len(seeds.names)} seeds.")
    values, space = [own for own, _ in each], space.replace(index=space.index[mapped])
    lengths = [run.n_volumes / (1 if own[1:] else 2) for own in cleaned.runs for run in own]
    facts = {"features": recipe, "methods": _described(recipe, cleaned), PARTITION_LENGTH: median(lengths)}
    return maps_of(cleaned, values, names, space, **facts)


def _within(mask: Any, space: Space) -> np.ndarray:
    if mask is None:
        return np.arange(space.n_locations)
    if not (mask := inside(mask, "within", space, "the runs")).any():
        raise InputError("None of the runs' locations lies within the mask of what is to be mapped.")
    return np.flatnonzero(mask)


def _partitions(runs: Sequence[Run], weights: sparse.csr_array) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The z-scored values (volume, location) and seeds' courses (seed, volume), which are 0 if silent."""
    used = np.unique(weights.indices)
    for run in runs:
        whole = run.values
        for values in [whole] if len(runs) > 1 else map(standardised, np.array_split(whole, 2)):
            courses = np.nan_to_num(values[:, used]) @ weights[:, used].T
            yield values, np.nan_to_num(standardised(courses)).T


def _correlation(courses: np.ndarray, values: np.ndarray, negative: bool) -> np.ndarray:
    correlation = (courses / len(values)) @ values
    return correlation if negative else np.maximum(correlation, 0, out=correlation)


def _profiles(
    weights: sparse.csr_array,
    negative: bool,
    axes: np.ndarray | None,
    mapped: np.ndarray,
    runs: Sequence[Run],
) -> tuple[np.ndarray, int]:
    """A subject's maps (partition, seed or component, location), and the most seeds that had no signal."""
    n_seeds, silent = weights.shape[0], 0
    maps = np.empty((max(len(runs), 2), n_seeds if axes is None else len(axes), len(mapped)), np.float32)
    for own, (values, courses) in zip(maps, _partitions(runs, weights), strict=True):
        silent = max(silent, int((~courses.any(1)).sum()))
        for start in range(0, len(mapped), step := _VALUES_AT_ONCE // n_seeds + 1):
            block = _correlation(courses, values.take(mapped[start : start + step], 1), negative)
            own[:, start : start + step] = block if axes is None else axes @ block
    return maps, silent


def _principal_axes(cleaned: Runs, weights: sparse.csr_array, negative: bool, count: int) -> np.ndarray:
    """The axes (component, seed) that keep most of the seeds' own unit-length profiles, in some subjects."""
    some = cleaned.runs[:: -(-len(cleaned.runs) // _SUBJECTS_FOR_COMPONENTS)]
    with stage("connectivity"):
        scatter = np.sum(workers().map(partial(_scatter, weights, negative), some), 0, np.float64)
    axes = np.linalg.eigh(scatter)[1][:, : -count - 1 : -1].T
    largest = np.take_along_axis(axes, abs(axes).argmax(1, keepdims=True), 1)
    return (axes * np.sign(largest)).astype(np.float32)


def _scatter(weights: sparse.csr_array, negative: bool, runs: Sequence[Run]) -> np.ndarray:
    total = np.zeros((weights.shape[0],) * 2, np.float32)
    for _, courses in _partitions(runs, weights):
        profiles = _correlation(courses, courses.T, negative)
        profiles /= np.linalg.norm(profiles, axis=0).clip(min=1e-12)
        total += profiles @ profiles.T
    return total


def _described(recipe: dict, cleaned: Runs) -> str:
    cleaning, seeds, rows = Cleaning(**recipe["cleaning"]), recipe["seeds"], cleaned.provenance["volumes"]
    terms, most = ["a linear trend"], max(row["confounds"] for row in rows)
    terms += [f"cosines up to {cleaning.high_pass:g} Hz"] * bool(cleaning.high_pass)
    terms += [f"up to {most} confounds"] * (most > 0)
    terms += ["the global signal"] * cleaning.global_signal
    kept, volumes = (sum(row[name] for row in rows) for name in ("kept", "volumes"))
    sentences = [
        censoring_in_words(cleaning.max_displacement, rows) or "No volume was censored for motion.",
        f"Of {volumes:,} volumes, {kept:,} were used.",
        f"Runs and regressors were low-pass filtered at {cleaning.low_pass:g} Hz." * (cleaning.low_pass > 0),
        f"These were regressed out of each run: {', '.join(terms)}.",
        f"Each run, or half of a lone run, gave every location's correlations with {len(seeds['names']):,} "
        f"seeds ({seeds['words']}){'' if recipe['negative'] else ', with negative ones set to 0'}.",
        "" if recipe["axes"] is None else f"They were reduced to {len(recipe['axes'])} principal components.",
    ]
    return " ".join(filter(None, sentences))
