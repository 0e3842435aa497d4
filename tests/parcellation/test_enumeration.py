"""Coupled arrangements against sums over every state of a small graph."""

import itertools

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from scipy import sparse
from scipy.special import logsumexp, softmax

from voxelzoo.inference.parcellation.annealing import anneal
from voxelzoo.inference.parcellation.learning import PARAMETERISATIONS, Pace, learn, prior_moments
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import RBM, ConvolutionalRBM, Independent, Parcellation, Potts, VonMisesFisher
from voxelzoo.models.parcellation.data import Design, MapStudy, SubjectMaps

P, K = 5, 3
RANDOM = np.random.default_rng(0)
PI, EVIDENCE = RANDOM.dirichlet(np.full(K, 3), P), RANDOM.normal(size=(P, K))
BASE = Independent().replace(probability=torch.tensor(PI).float())
# A triangle with a tail, in two classes. The last location has no edge.
EDGES = [
    sparse.coo_array((w, ends), (P, P))
    for w, ends in (([1, 0.5], ([0, 1], [1, 2])), ([2, 1], ([0, 2], [2, 3])))
]
KERNEL = np.array([[1, 1, 0.5, 0, 0], [0, 0, 1, 2, 0]])
WEIGHT, BIAS = RANDOM.normal(size=(2, P, K)) * 0.7, np.array([0.3, -0.5])


class Exact:
    """Every state, with its moments written out from the model's definition."""

    def __init__(self, name):
        hidden = {"potts": [], "conv-rbm": [K, K], "rbm": [2, 2]}[name]
        self.states = np.array(list(itertools.product(*map(range, [K] * P + hidden))))
        self.label, h = np.eye(K)[self.states[:, :P]], self.states[:, P:]
        if name == "potts":
            same = self.label @ self.label.transpose(0, 2, 1)
            self.moments = {"coupling": np.stack([(same * own.toarray()).sum((1, 2)) for own in EDGES], 1)}
            part = Potts([own + own.T for own in EDGES], base=BASE, learn_base=True)
            values = {"coupling": np.array([0.9, 0.4])}
        elif name == "conv-rbm":
            self.moments = {"coupling": np.einsum("sqk,qp,spk->s", np.eye(K)[h], KERNEL, self.label)[:, None]}
            part = ConvolutionalRBM(sparse.csr_array(KERNEL), base=BASE, learn_base=True)
            values = {"coupling": np.array([0.8])}
        else:
            self.moments = {"hidden_weight": np.einsum("sq,spk->sqpk", h, self.label), "hidden_bias": h}
            part, values = RBM(2, base=BASE, learn_base=True), {"hidden_weight": WEIGHT, "hidden_bias": BIAS}
        self.arrangement = part.replace(**{name: torch.tensor(own).float() for name, own in values.items()})
        self.interaction = sum(
            (self.moments[n] * own).reshape(len(h), -1).sum(1) for n, own in values.items()
        )
        self.moments["label"] = self.label.transpose(0, 2, 1)

    def log_weight(self, evidence=0.0):
        return self.interaction + (self.label * (np.log(PI) + evidence)).sum((1, 2))

    def mean(self, probability):
        return {name: np.tensordot(probability, own, 1) for name, own in self.moments.items()}

    def under(self, beliefs):
        """The probability of each state under factorised beliefs."""
        rows = [row.numpy() for belief in beliefs for row in belief]
        return np.prod([row[state] for row, state in zip(rows, self.states.T, strict=True)], 0)

    def after_a_sweep(self, probability):
        """Each node in turn, from the last, is redrawn from its exact conditional."""
        shape = self.states.max(0) + 1
        probability, weight = probability.reshape(shape), np.exp(self.log_weight()).reshape(shape)
        for node in reversed(range(len(shape))):
            probability = probability.sum(node, keepdims=True) * weight / weight.sum(node, keepdims=True)
        return probability.ravel()


@pytest.fixture(params=["potts", "conv-rbm", "rbm"])
def exact(request):
    with isolated(0):
        yield Exact(request.param)


def own_weights(evidence):
    return torch.tensor(np.log(PI) + evidence).float()


def assert_close(found, wanted, atol):
    for name, own in found.items():
        np.testing.assert_allclose(own, wanted[name], atol=atol, err_msg=name)


@pytest.mark.parametrize("evidence", [0.0, EVIDENCE], ids=["prior", "posterior"])
def test_chains_have_the_exact_marginals_and_moments(exact, evidence):
    arrangement, wanted = exact.arrangement, exact.mean(softmax(exact.log_weight(evidence)))
    chains, _ = arrangement.gibbs(own_weights(evidence), arrangement.fresh_chains(BASE.atlas(), 20_000), 20)
    assert_close(prior_moments(arrangement, chains), wanted, 0.03)
    _, (marginal, _) = arrangement.gibbs(own_weights(evidence), chains, 5, average=True)
    np.testing.assert_allclose(marginal.T, wanted["label"], atol=0.01)


def test_the_pyro_program_draws_and_scores_the_exact_distribution(exact):
    emission = VonMisesFisher().start(torch.eye(K), torch.tensor(1.0))
    model = Parcellation(K, exact.arrangement.replace(burn_in=20), emission).clone()
    study = MapStudy([SubjectMaps(None, 0)], [Design(torch.eye(K), torch.zeros(K, dtype=torch.long))], P)
    with pyro.plate("draws", 20_000, dim=-2):
        trace = poutine.trace(model).get_trace(study)
    trace.compute_log_prob()
    sites = [name for name in ("label_0", "hidden_0") if name in trace]
    drawn = torch.cat([trace.nodes[name]["value"] for name in sites], dim=1).numpy()
    index = np.ravel_multi_index(drawn.T, exact.states.max(0) + 1)
    scored = sum(trace.nodes[name]["log_prob"].sum(1) for name in (*sites, "label_0_coupling"))
    np.testing.assert_allclose(scored.detach(), exact.log_weight()[index], atol=1e-4)
    frequency = np.bincount(index, minlength=len(exact.states)) / len(index)
    assert_close(exact.mean(frequency), exact.mean(softmax(exact.log_weight())), 0.03)


def test_mean_field_climbs_a_bound_on_the_evidence(exact):
    log_weight, bounds = exact.log_weight(EVIDENCE), []
    for sweeps in (0, 1, 2, 30):
        beliefs = exact.arrangement.mean_field(own_weights(EVIDENCE), sweeps)
        q = exact.under(beliefs)
        bounds.append(q @ (log_weight - np.log(q)))
        assert_close(exact.arrangement.moments(*beliefs), exact.mean(q), 1e-5)
        assert float(exact.arrangement.interaction(*beliefs)) == pytest.approx(
            q @ exact.interaction, abs=1e-5
        )
    assert np.diff(bounds).min() > -1e-5
    assert bounds[0] < bounds[-1] < logsumexp(log_weight)
    for node in range(P):  # no single location can do better
        conditional = [np.average(log_weight, weights=q * exact.label[:, node, k]) for k in range(K)]
        np.testing.assert_allclose(beliefs[0][node], softmax(conditional), atol=1e-3)


def test_annealing_finds_log_z(exact):
    estimate, error = anneal(exact.arrangement, 300, 100)
    assert abs(estimate - logsumexp(exact.log_weight())) < 4 * error < 0.05


@pytest.mark.parametrize("k", [1, 3])
def test_cd_has_the_expected_gradient(exact, k):
    arrangement = exact.arrangement
    beliefs = arrangement.mean_field(own_weights(EVIDENCE), 10)
    reached = exact.under(beliefs)
    for _ in range(k):
        reached = exact.after_a_sweep(reached)
    chains, _ = arrangement.gibbs(arrangement.bias(), arrangement.fresh_chains(beliefs[0], 40_000), k)
    assert_close(prior_moments(arrangement, chains), exact.mean(reached), 0.02)


def test_the_program_has_the_gradient_of_log_z(exact):
    chains = exact.arrangement.replace(burn_in=20).draw(20_000)
    leaves = {name: own.clone().requires_grad_() for name, own in exact.arrangement.parameters().items()}
    trace = poutine.trace(exact.arrangement.replace(chains=chains, **leaves).sample_group).get_trace(2)
    factor = trace.nodes["log_z_gradient"]["fn"].log_factor
    factor.backward()
    assert factor == 0
    assert_close(
        {n: own.grad / -2 for n, own in leaves.items()}, exact.mean(softmax(exact.log_weight())), 0.03
    )


@pytest.mark.parametrize("parameterisation", PARAMETERISATIONS)
def test_every_parameterisation_learns_the_marginals(parameterisation):
    exact = Exact("potts")
    wanted = torch.tensor(exact.mean(softmax(exact.log_weight(EVIDENCE / 2)))["label"]).float()
    arrangement, pace = exact.arrangement.replace(theta=[0.9, 0.4]), Pace()
    for _ in range(200):
        found = exact.mean(softmax(exact.log_weight(arrangement.bias().numpy() - np.log(PI))))["label"]
        gradient = {"label": wanted - torch.tensor(found).float()}
        arrangement, pace = learn(arrangement, gradient, 10**6, pace, parameterisation)
    np.testing.assert_allclose(found, wanted, atol=0.005)


@pytest.mark.parametrize("n_parcels", [1, 16, 37])
def test_mean_field_suits_any_number_of_parcels(n_parcels):
    own, weights = RANDOM.normal(size=(P, n_parcels)) * 5, (EDGES[0] + EDGES[0].T).toarray()
    belief = softmax(own, 1)
    for node in [*reversed(range(P))] * 2:
        belief[node] = softmax(own[node] + 2 * weights[node] @ belief)
    found, _ = Potts(EDGES[0], theta=2).start(P, n_parcels).mean_field(torch.tensor(own).float(), 2)
    np.testing.assert_allclose(found, belief, rtol=1e-4, atol=1e-15)
