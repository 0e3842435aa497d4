"""Choosing what a model leaves to the data: weights, smoothing, the emission and the number of parcels."""

import math
from typing import Any

from torch import Tensor

from voxelzoo.inference.parcellation.held_out import (
    evenly,
    halves,
    on_locations,
    standard_error,
    with_subjects,
)
from voxelzoo.inference.parcellation.pilots import Candidate, Pilots, given, smoothing_is_open
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import Parcellation
from voxelzoo.models.checks import InputError
from voxelzoo.models.parcellation.data import MapStudy

_MOST_SUBJECTS, _FEWEST_LOCATIONS, _LOCATIONS_PER_PARCEL = 30, 6000, 200
_MOST_CONDITIONS = 100
"""A rival emission is tried up to here. A full covariance over more is slow, and hard to estimate."""
_CLEAR_GAIN = 1.1
"""A rival has to tell this many times as much of held-out data."""
_PER_DOUBLING = 0.02
"""The share of the score that twice the parcels must gain. Near copies of true parcels gain about 0.5%."""


def choose(model: Parcellation, study: MapStudy, seen: Tensor, notes: list[str]) -> Parcellation:
    """The model with a value for everything that was left to the data, and with the record of its choice.

    `seen` are the locations that have data. Pilots take a sample of a large study's subjects and locations.
    """
    best = Candidate.first(model)
    if not (best.log2_weights or model.candidates or model.rival or smoothing_is_open(model)):
        return model.replace(choice=None)
    whole, study = study, with_subjects(study, evenly(len(study.subjects), _MOST_SUBJECTS))
    small, size = model.uncoupled(), max(_FEWEST_LOCATIONS, _LOCATIONS_PER_PARCEL * model.n_parcels)
    if len(seen) > 1.5 * size and (sample := small.base.on_sample(seen, size)):
        small, study = small.with_base(sample[0]), on_locations(study, sample[1])
    if (split := halves(study)) is None and len(study.subjects) == 1:
        lack, remedy = (
            "One subject with one partition leaves nothing to hold out",
            "Name the runs (--partition).",
        )
        if model.candidates:
            raise InputError(f"{lack}, so the number of parcels cannot be chosen. {remedy}")
        notes.append(f"{lack}, so the labels' probabilities are uncalibrated. {remedy}")
        return given(model, best).replace(choice=None)
    record: dict[str, Any] = {"held_out": "subjects" if split is None else "partitions"}
    with isolated(0):
        pilots = Pilots(small, study, split)
        best = pilots.search(pilots.guess(best))
        # Only repeats can tell a pattern of noise from one in which subjects differ.
        if split and (other := _with_rival(small, study)):
            rivals = Pilots(other, study, split)
            guess = rivals.guess(Candidate.first(other)._replace(smoothing=best.smoothing))
            record["emissions"] = {
                type(own.emission).__name__: float(score.mean())
                for own, score in ((model, pilots.scores[best]), (other, rivals.scores[guess]))
            }
            if _is_clearly_higher(rivals.scores[guess], pilots.scores[best]):
                model, pilots, best = (
                    model.replace(emission=model.rival).for_study(whole),
                    rivals,
                    rivals.search(guess),
                )
        leaders = [best]
        for n_parcels in model.candidates[-2::-1]:
            leaders.insert(0, pilots.search(leaders[0]._replace(n_parcels=n_parcels)))
        scores = (
            [pilots.final_score(own, best) for own in leaders] if model.candidates else [pilots.scores[best]]
        )
    place = _fewest_adequate([own.n_parcels for own in leaders], scores)
    record |= {
        "weighted": bool(best.log2_weights),
        "n_parcels": leaders[place].n_parcels,
        "information": float(scores[place].mean()),
        "information_error": standard_error(scores[place]),
        "candidates": [pilots.row(*pair) for pair in zip(leaders, scores, strict=True)],
        "pilots": [pilots.row(*pair) for pair in sorted(pilots.scores.items())],
    }
    return given(model, leaders[place]).replace(choice=record)


def _with_rival(model: Parcellation, study: MapStudy) -> Parcellation | None:
    if model.rival is None or len(study.designs) > 1 or study.designs[0].matrix.shape[1] > _MOST_CONDITIONS:
        return None
    return model.replace(emission=model.rival.clone()).for_study(study)


def _is_clearly_higher(score: Tensor, other: Tensor) -> bool:
    gain = _difference(score, other)
    return bool(score.mean() > _CLEAR_GAIN * other.mean().abs() and gain.mean() > 2 * standard_error(gain))


def _fewest_adequate(sizes: list[int], scores: list[Tensor]) -> int:
    """The first that is within a standard error of the best, once each has paid for its size."""
    price = _PER_DOUBLING * max(abs(float(own.mean())) for own in scores)
    scores = [own - price * math.log2(size) for size, own in zip(sizes, scores, strict=True)]
    best = max(scores, key=lambda own: float(own.mean()))
    gaps = (_difference(best, own) for own in scores)
    return next(place for place, gap in enumerate(gaps) if gap.mean() <= standard_error(gap))


def _difference(score: Tensor, other: Tensor) -> Tensor:
    """Block by block, unless one of them has no blocks for some subject."""
    return score - (other if other.shape == score.shape else other.mean())
