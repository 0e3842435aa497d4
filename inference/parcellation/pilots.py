"""Pilot fits: short fits to a part of a study, which are scored by `information` on the rest.

They leave out any coupling, and always have the same seed, so that a choice depends on the data alone.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from voxelzoo.inference import loop
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.parcellation.engine import ParcellationEngine
from voxelzoo.inference.parcellation.held_out import (
    best_information,
    information,
    log_likelihoods,
    probed,
    reduced,
    standard_error,
    with_subjects,
)
from voxelzoo.inference.parcellation.start import Probed
from voxelzoo.inference.subjects import Subjects
from voxelzoo.models import Independent, Parcellation
from voxelzoo.models.checks import InputError
from voxelzoo.models.parcellation.base import AUTO
from voxelzoo.models.parcellation.data import MapStudy

_BRIEF, _THOROUGH = Settings(restarts=1, max_iter=20, tol=1e-6), Settings(restarts=4, max_iter=40, tol=1e-6)
_LOWEST = -12
"""Weights are from 2 to this power up to 1."""
_SMOOTHINGS = (0.0, 0.25, 0.5, 1.0, 2.0, 4.0)
_WORTHWHILE = 1e-3
"""The nats per location that halving a weight, or a step more of smoothing, has to gain."""


class Candidate(NamedTuple):
    """What a pilot tries: log₂ of each open weight, and a place among the smoothings."""

    n_parcels: int
    log2_weights: tuple[float, ...]
    smoothing: int

    @classmethod
    def first(cls, model: Parcellation) -> "Candidate":
        """The most parcels, weights of 1, and one step of smoothing."""
        n_weights = sum(own.likelihood_weight == AUTO for own in model.emissions)
        return cls(model.n_parcels, (0.0,) * n_weights, _SMOOTHINGS.index(1))


_Clusters = dict[tuple[int, int], tuple[Probed, Tensor]]


class _Pilot(ParcellationEngine):
    """Shares its starts' clusters with other pilots, since they depend on the number of parcels alone."""

    def __init__(self, model: Parcellation, study: MapStudy, subjects: Subjects, known: _Clusters) -> None:
        super().__init__(model, study, subjects)
        self.known = known

    def clusters(self, restart: int) -> tuple[Probed, Tensor]:
        if (key := (self.model.n_parcels, restart)) not in self.known:
            self.known[key] = super().clusters(restart)
        return self.known[key]


class Pilots:
    """Fits and scores candidates. Half of the partitions are held out, or else a third of the subjects."""

    def __init__(self, model: Parcellation, study: MapStudy, split: tuple[MapStudy, MapStudy] | None) -> None:
        self.same_subjects, indices = split is not None, range(len(study.subjects))
        self.train, self.test = split or (
            with_subjects(study, [j for j in indices if j % 3 != 1]),
            with_subjects(study, indices[1::3]),
        )
        for dataset, has in enumerate(self.train.measured):
            if not has.any():
                raise InputError(
                    f"Data set {dataset + 1} has too few subjects to hold any out. Name its runs as "
                    "partitions, or give numbers for the likelihood's weight and the smoothing."
                )
        if ParcellationEngine.obstacles(model):
            model = ParcellationEngine.stand_in(model)
        if split is None and not (model.candidates or model.base.learns_places):
            # Only an atlas that is learned from the others can show what subjects have in common.
            model = model.with_base(Independent())
        self.model = model.for_study(self.train)
        self.subjects = ParcellationEngine(self.model, self.train).subjects
        self.seen = reduced(self.model, probed(self.train)) if self.same_subjects else []
        self.unseen = reduced(model.for_study(self.test), probed(self.test))
        self.scores: dict[Candidate, Tensor] = {}
        self._clusters: _Clusters = {}

    def search(self, best: Candidate) -> Candidate:
        """Climb from a candidate: in all weights together, then in the smoothing, then in each weight."""
        every = range(len(best.log2_weights))
        for step in (1.0, 0.5) * bool(every):
            best = self._climb(best, partial(_reweighted, every, step))
        if smoothing_is_open(self.model):
            best = self._climb(best, _resmoothed)
        for dataset in every:
            for step in (1.0, 0.5, 0.25) if len(every) > 1 else (0.25,):
                best = self._climb(best, partial(_reweighted, [dataset], step))
        return best

    def guess(self, start: Candidate) -> Candidate:
        """A rough choice of weights, from two fits."""
        return max(start, self._leap(start) if start.log2_weights else start, key=self._merit)

    def final_score(self, candidate: Candidate, largest: Candidate) -> Tensor:
        """The score of a number of parcels, so that neither a poor start nor its settings count against it.

        It is the best of fits with several starts, at its own settings and at those of the largest number.
        """
        tries = dict.fromkeys([candidate, largest._replace(n_parcels=candidate.n_parcels)])
        scores = (best_information(*self._predictions(self._fitted(own, _THOROUGH)))[0] for own in tries)
        return max(scores, key=lambda own: float(own.mean()))

    def row(self, candidate: Candidate, score: Tensor) -> dict[str, Any]:
        """A candidate and its score, as plain values."""
        model = given(self.model, candidate)
        return {
            "n_parcels": candidate.n_parcels,
            "weights": [own.power for own in model.emissions],
            "smoothing": model.base.contents().get("smoothing"),
            "information": float(score.mean()),
            "error": standard_error(score),
        }

    def _climb(self, best: Candidate, around: Callable[[Candidate], list[Candidate]]) -> Candidate:
        while better := next((own for own in around(best) if self._merit(own) > self._merit(best)), None):
            best = better
        return best

    def _leap(self, start: Candidate) -> Candidate:
        """A guess from one fit. With many features, all high weights give hard labels and the same score."""
        fitted = self._fitted(start, _BRIEF)
        self.scores[start] = self._score(fitted)
        if self.same_subjects:
            return self._best_weight(fitted, start)
        guess = round(math.log2(best_information(*self._predictions(fitted))[1]))
        return start._replace(log2_weights=(min(max(guess, _LOWEST), 0),) * len(start.log2_weights))

    def _best_weight(self, fitted: Parcellation, start: Candidate) -> Candidate:
        """Halve the weights of one fit, until its score has twice lost a tenth on its way down to 0."""
        merits, scores = {}, []
        for n in range(1 - _LOWEST):
            own = start._replace(log2_weights=(-n,) * len(start.log2_weights))
            scores.append(float(self._score(_weighted(fitted, given(self.model, own))).mean()))
            merits[own] = scores[-1] - _cost(own)
            if n > 1 and 0 < scores[-1] < 0.9 * scores[-2] < 0.81 * scores[-3]:
                break
        return max(merits, key=merits.__getitem__)

    def _merit(self, candidate: Candidate) -> float:
        if candidate not in self.scores:
            self.scores[candidate] = self._score(self._fitted(candidate, _BRIEF))
        return float(self.scores[candidate].mean()) - _cost(candidate)

    def _score(self, fitted: Parcellation) -> Tensor:
        """Partitions are alike, so one weight must suit both. A new subject differs by more than noise."""
        predictions = self._predictions(fitted)
        return information(*predictions) if self.same_subjects else best_information(*predictions)[0]

    def _fitted(self, candidate: Candidate, settings: Settings) -> Parcellation:
        engine = _Pilot(given(self.model, candidate), self.train, self.subjects, self._clusters)
        fitted = loop.run(engine, settings.replace(restarts=1) if engine.anchored else settings).model
        assert isinstance(fitted, Parcellation)
        return fitted

    def _predictions(self, fitted: Parcellation) -> tuple[list[Tensor], list[Tensor]]:
        """The label probabilities of the subjects to predict, and the evidence of their held-out data."""
        prior = fitted.base.atlas()[self.train.probes].T.float()
        if self.same_subjects:
            seen = log_likelihoods(fitted, self.train, self.seen)
            beliefs = [(own + prior.log()).softmax(0) for own in seen]
            return beliefs, log_likelihoods(fitted, self.test, self.unseen)
        return [prior] * len(self.unseen), log_likelihoods(fitted.for_new(self.test), self.test, self.unseen)


def smoothing_is_open(model: Parcellation) -> bool:
    """Whether the atlas leaves its smoothing to the data."""
    return model.base.contents().get("smoothing") == AUTO


def given(model: Parcellation, candidate: Candidate) -> Parcellation:
    """The model with a candidate's values in place of what was open."""
    weights = (float(f"{2.0**own:.2g}") for own in candidate.log2_weights)
    emissions = [
        own.replace(likelihood_weight=next(weights)) if own.likelihood_weight == AUTO else own
        for own in model.emissions
    ]
    if smoothing_is_open(model):
        model = model.with_base(model.base.replace(smoothing=_SMOOTHINGS[candidate.smoothing]))
    return model.with_emissions(emissions).replace(n_parcels=candidate.n_parcels, candidates=[], rival=None)


def _weighted(fitted: Parcellation, other: Parcellation) -> Parcellation:
    pairs = zip(fitted.emissions, other.emissions, strict=True)
    return fitted.with_emissions([own.replace(likelihood_weight=new.power) for own, new in pairs])


def _cost(candidate: Candidate) -> float:
    return _WORTHWHILE * (candidate.smoothing - sum(candidate.log2_weights))


def _reweighted(which: Sequence[int], step: float, candidate: Candidate) -> list[Candidate]:
    def moved(by: float) -> Candidate:
        new = (min(max(own + by * (d in which), _LOWEST), 0) for d, own in enumerate(candidate.log2_weights))
        return candidate._replace(log2_weights=tuple(new))

    return [moved(-step), moved(step)]


def _resmoothed(candidate: Candidate) -> list[Candidate]:
    places = (candidate.smoothing - 1, candidate.smoothing + 1)
    return [candidate._replace(smoothing=own) for own in places if 0 <= own < len(_SMOOTHINGS)]
