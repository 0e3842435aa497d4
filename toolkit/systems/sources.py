"""One subject's runs as a regression, and the choice between that and its maps."""

import dataclasses
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from voxelzoo.data import Maps, Run, Runs
from voxelzoo.models.checks import InputError
from voxelzoo.models.systems.signal import RegressionLayer
from voxelzoo.systems import design
from voxelzoo.systems.glm import GLM, Products
from voxelzoo.systems.map_source import MapSource
from voxelzoo.systems.regression import Piece, Regressed, Source, require_any

_DELAYS = sorted(range(-6, 7), key=abs)
"""Seconds by which the GLM may shift the canonical HRF, if the model is to estimate it."""

_PIECE = 2**18
"""Values of a run that are scaled, whitened and regressed together, while they are in the cache."""


def source_of(
    layer: RegressionLayer, data: Runs | Maps, conditions: list[str]
) -> tuple[Source, Sequence, list]:
    """The source of some data, each subject's item, and the items without their measurements."""
    if isinstance(data, Maps):
        matrix = np.zeros((len(data.matrix), len(conditions)))
        matrix[:, [conditions.index(name) for name in data.conditions]] = data.matrix
        source = MapSource(matrix, data.partition, getattr(layer, "noise_modes", 0))
        return source, data.values, [None] * len(data.subjects)
    if not data.conditions:
        raise InputError(
            "These runs have no events, and functional systems are found from responses to them."
        )
    runs = [sorted(own, key=lambda run: run.session) for own in data.runs]
    bare = [[dataclasses.replace(run, read=np.empty(0).copy) for run in own] for own in runs]
    return RunSource(layer, conditions), runs, bare


class RunTreatment(NamedTuple):
    """Whether a run is turned into percent signal change, and its noise's autocorrelation. (lag,)"""

    raw: bool
    correlation: np.ndarray


@dataclasses.dataclass
class RunSource(Source):
    """BOLD runs, which are read one at a time. An item's runs are in the order of their sessions."""

    layer: RegressionLayer
    conditions: list[str]

    def regress(self, item: Sequence[Run]) -> Regressed:
        shapes, candidates = self._shapes()
        sessions, treatments, good = dict[str, Products](), [], True
        for run, (events, terms) in zip(item, self._designs(item), strict=True):
            regressors = design.with_shapes(events, shapes).toarray().reshape(len(terms), -1, shapes.shape[1])
            products, treatment, own = self._regress_run(run.values, regressors, terms)
            sessions[run.session] = (
                sessions[run.session].joined(products) if run.session in sessions else products
            )
            treatments.append(treatment)
            good = good & own
        locations = require_any(good)
        sessions = {name: sessions.pop(name).at(locations) for name in list(sessions)}
        weights = _best_shape(list(sessions.values()), candidates)
        return Regressed(sessions, locations, weights, shapes @ weights, treatments)

    def pieces(self, item: Sequence[Run], treatment: Sequence[RunTreatment]) -> list[Piece]:
        pieces = []
        for run, (events, terms), own in zip(item, self._designs(item), treatment, strict=True):
            whiten = design.whitener(own.correlation, run.n_volumes)
            pieces.append(Piece(run.session, whiten @ events, design.orthonormal(whiten @ terms)))
        return pieces

    def values(
        self, item: Sequence[Run], treatment: Sequence[RunTreatment], locations: np.ndarray
    ) -> np.ndarray:
        return np.concatenate(
            [
                _whitened(_scaled(run.values.take(locations, 1), own.raw), own)
                for run, own in zip(item, treatment, strict=True)
            ]
        )

    def _designs(self, runs: Sequence[Run]) -> list[tuple[sparse.csr_array, np.ndarray]]:
        """Each run's Ξ and nuisance terms, before whitening."""
        layer, heights, designs = self.layer, design.event_heights([run.events for run in runs]), []
        for run in runs:
            times = np.arange(run.n_volumes) * run.tr
            events = design.convolution(
                run.events, self.conditions, times, layer.lags().cpu().numpy(), heights
            )
            if not layer.estimates_hrf:
                events = design.with_shapes(events, layer.canonical().numpy()[:, None])
            designs.append(
                (events, design.nuisance_terms(times, run.confounds, layer.drift_order, layer.high_pass))
            )
        return designs

    def _shapes(self) -> tuple[np.ndarray, np.ndarray]:
        """A few shapes (lag, shape), and the weights (delay, shape) that make each delayed HRF of them."""
        if not self.layer.estimates_hrf:
            return np.ones((1, 1)), np.ones((1, 1))
        delayed = np.array([self.layer.canonical(delay).numpy() for delay in _DELAYS])
        first = delayed[0] / np.linalg.norm(delayed[0])
        others = np.linalg.svd(delayed - np.outer(delayed @ first, first))[2][:3]
        shapes = design.orthonormal(np.column_stack([first, *others]))
        return shapes, delayed @ shapes

    def _regress_run(
        self, values: np.ndarray, regressors: np.ndarray, terms: np.ndarray
    ) -> tuple[Products, RunTreatment, np.ndarray]:
        high, low = values.max(0), values.min(0)
        good = np.isfinite(high) & np.isfinite(low) & (high > low)
        some = np.flatnonzero(good)[:: good.sum() // 1000 + 1]
        sample = values.take(some, 1)
        baseline = sample.mean(0, dtype=np.float64)
        # A run that still has its baseline has one far larger than its fluctuations.
        raw = bool(baseline.sum() > 5 * sample.std(0, dtype=np.float64).sum())
        if raw:
            with np.errstate(invalid="ignore"):
                good &= values.mean(0) > 0

        def scaled(locations: np.ndarray | slice) -> np.ndarray:
            piece = values[:, locations].copy()
            piece[:, ~good[locations]] = 1
            return _scaled(piece, raw)

        explaining = [terms, regressors.sum(1), regressors[..., 0]]
        if terms.shape[1] + regressors[..., 0].any(0).sum() > 0.7 * len(terms):
            explaining.pop()
        weight = baseline.clip(min=0) if raw else np.ones(len(some))  # so that air counts for little
        correlation = design.autocorrelation(scaled(some), np.hstack(explaining), self.layer.ar_order, weight)
        treatment, whiten = RunTreatment(raw, correlation), design.whitener(correlation, len(terms))
        regressors = (whiten @ regressors.reshape(len(terms), -1)).reshape(regressors.shape)
        single, step = whiten.astype(np.float32), max(_PIECE // len(values), 256)
        pieces = (single @ scaled(slice(first, first + step)) for first in range(0, len(good), step))
        return Products.in_pieces(regressors, design.orthonormal(whiten @ terms), pieces), treatment, good


def _scaled(values: np.ndarray, raw: bool) -> np.ndarray:
    """Raw values as percent signal change, in place."""
    if raw:
        baseline = values.mean(0, dtype=np.float64).astype(values.dtype)
        values -= baseline
        values *= 100 / baseline
    return values.astype(np.float32, copy=False)


def _whitened(values: np.ndarray, treatment: RunTreatment) -> np.ndarray:
    return design.whitener(treatment.correlation, len(values)).astype(np.float32) @ values


def _best_shape(sessions: list[Products], candidates: np.ndarray) -> np.ndarray:
    """The weights whose GLM has the highest likelihood ratio, summed over the locations that respond."""
    n_locations = len(sessions[0].total)
    some = np.arange(n_locations)[:: n_locations // 5000 + 1]
    products = reduce(Products.joined, (own.at(some) for own in sessions))

    def score(weights: np.ndarray) -> float:
        glm = GLM(products, weights)
        if glm.rank < 1 or glm.freedom < 1:
            return 0.0
        ratio = glm.freedom * np.log1p(glm.explained / glm.noise_variance / glm.freedom)
        return float((ratio - special.chdtri(glm.rank, 1e-3)).clip(min=0).sum())

    return max(candidates, key=score)
