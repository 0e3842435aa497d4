"""What the suites share: the description of a conformance case, and answers reached another way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from pyro.infer import Trace_ELBO
from sklearn.metrics import adjusted_rand_score

import voxelzoo as vz
from voxelzoo.inference.randomness import isolated
from voxelzoo.models.lazy import Lazy
from voxelzoo.models.records import Record


def label_agreement(fit, truth):
    found = fit.posterior["label"].to_numpy()
    return adjusted_rand_score(truth["label"].to_numpy()[found > 0], found[found > 0])


@dataclass
class Case:
    """A variant of the zoo, with a small planted study.

    Attributes:
        plant: Gives the data and the truth.
        recovery: Scores a fit against the truth. It must reach `enough`.
        gap: How far the engine's bound may lie below the program's ELBO, in nats, given the fit.
        monotone: Whether the closed-form engine is exact ascent. Contrastive divergence is not.
        options: Arguments of `vz.fit` for the closed-form engine.
        stochastic: Arguments of `vz.fit` for each other method.
    """

    name: str
    model: object
    plant: Callable
    enough: float
    recovery: Callable = label_agreement
    gap: Callable = lambda fit: 0.0
    monotone: bool = True
    options: dict = field(default_factory=dict)
    stochastic: dict = field(default_factory=lambda: {"svi": {"max_iter": 150}})

    @cached_property
    def planted(self):
        return self.plant()

    @property
    def data(self):
        return self.planted[0]

    @cached_property
    def fitted(self):
        return self.fit()

    def fit(self, method="closed-form", **options):
        own = self.options if method == "closed-form" else self.stochastic[method]
        return vz.fit(self.model, self.data, method, **(own | options))


def monte_carlo(loss, repeats=32):
    """The mean and standard error of the ELBO, given a function that draws its negative."""
    with isolated(0):
        draws = [-loss() for _ in range(repeats)]
    return np.mean(draws), np.std(draws, ddof=1) / np.sqrt(repeats)


def pyro_elbo(fit, particles=8):
    """Pyro's plainest estimate, which draws every site and uses none of the library's inference."""
    loss = Trace_ELBO(num_particles=particles, vectorize_particles=True, max_plate_nesting=1)
    model, guide, study = fit.model.clone(), fit.guide.clone(), fit.data.replace(dtype=torch.float64)
    return monte_carlo(lambda: loss.loss(model, guide, study))


def assert_same(first, second, path="", rtol=0.0):
    """Compare nested records, tensors and plain values."""
    if isinstance(first, Record):
        assert type(first) is type(second), path
        assert_same(first.contents(), second.contents(), path, rtol)
    elif isinstance(first, dict):
        assert first.keys() == second.keys(), path
        for key in first:
            assert_same(first[key], second[key], f"{path}.{key}", rtol)
    elif isinstance(first, list | tuple | Lazy):
        for index, pair in enumerate(zip(first, second, strict=True)):
            assert_same(*pair, f"{path}[{index}]", rtol)
    elif isinstance(first, torch.Tensor | np.ndarray):
        assert (first.dtype, first.shape) == (second.dtype, second.shape), path
        if rtol:
            np.testing.assert_allclose(first, second, rtol=rtol, atol=rtol, err_msg=path)
        else:
            np.testing.assert_array_equal(first, second, err_msg=path)
    else:
        assert first == second, path
