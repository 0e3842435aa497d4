"""A user's prior over systems, or signal layer, is fitted as it is declared."""

import itertools

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.distributions import Poisson
from scipy import stats
from support import label_agreement
from systems import declared as own
from systems.cases import jensen_gap
from variants import test_declared as suite
from variants.test_declared import Variant, relative

import voxelzoo as vz
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import FiniteDirichlet, FunctionalSystems, ObservedActivations, PitmanYor, SignalLayer
from voxelzoo.models.distributions import StraightThroughBernoulli
from voxelzoo.models.systems.flips import observe_with_flips
from voxelzoo.models.systems.responses import BinaryActivations

pytestmark = pytest.mark.filterwarnings("ignore:All . systems are in use", "ignore:The fit did not converge")

SHARP = FunctionalSystems(4, profile_prior=(0.3, 0.3), signal=ObservedActivations())
SIZES = {"subjects": 2, "locations": 300, "conditions": 24}
FEW = {"subjects": 1, "locations": 200, "conditions": 12, "systems": 2, "runs": 3}


def variant(name, part, planted, sizes, named, within, **options):
    parameter = next(iter(part.parameters()))
    model, truth = (SHARP.replace(**{name: each}) for each in (part, part.replace(**{parameter: planted})))
    return Variant(type(part).__name__, model, sizes, named, relative(parameter), within, truth, options)


VARIANTS = [
    variant("prior", own.EvenShares(), 0.5, SIZES, None, 0.25),
    variant("prior", own.Falling(), 0.7, SIZES, "Falling.weights", 0.3, max_iter=150),
    variant("signal", own.Counts(), 4.0, FEW, "Counts.observe", 0.08, max_iter=120),
    variant("signal", own.Misread(), 0.12, FEW, "Misread.observe", 0.15, max_iter=120),
]

each_variant = pytest.mark.parametrize(
    "variant", [pytest.param(v, id=v.name, marks=pytest.mark.xdist_group(v.name)) for v in VARIANTS]
)


@each_variant
def test_the_elbo_is_pyros(variant):
    fit = variant.fitted
    elbo, error = suite.plain_elbo(fit)
    slack = 4 * np.hypot(error, fit.elbo_error) + 0.05
    assert -slack < elbo - fit.elbo < slack + (0 if variant.named else jensen_gap(fit))


@each_variant
def test_it_is_recovered_by_learning(variant):
    suite.test_it_is_recovered_by_learning(variant)
    assert label_agreement(variant.fitted, variant.simulated[1]) > 0.8


@each_variant
def test_closed_form_applies_or_names_the_override(variant):
    suite.test_closed_form_applies_or_names_the_override(variant)


@each_variant
def test_it_is_saved_whole_and_compares(variant, tmp_path):
    suite.test_it_is_saved_whole(variant, tmp_path)
    suite.test_it_compares(variant)


def test_a_prior_without_sticks_reports_its_own_weights():
    found = VARIANTS[1].fitted.posterior
    expected = torch.tensor(found["logit"].to_numpy()).softmax(0)[found["stick"].to_numpy().tolist()]
    np.testing.assert_allclose(found["weight"], expected, rtol=1e-4)


@pytest.mark.xdist_group(VARIANTS[2].name)
def test_new_subjects_get_the_latent_activations():
    data, truth = VARIANTS[2].simulated
    new = VARIANTS[2].fitted.transform(data)
    assert ((new["activation"] > 0.5) == truth["activation"]).mean() > 0.97


def test_the_gradient_of_activations_is_the_enumerated_one():
    rates, counts = torch.tensor([[4.0, 1], [2, 3], [0.5, 6]]), torch.tensor([[5.0, 2]])
    logit = torch.tensor([[0.3, -1.0, 0.8]], requires_grad=True)

    def likelihood(x):
        return Poisson(0.2 + x @ rates).to_event(1)

    patterns = torch.tensor(list(itertools.product([0.0, 1.0], repeat=3)))
    chance = torch.where(patterns == 1, logit.sigmoid(), (-logit).sigmoid()).prod(1)
    (exact,) = torch.autograd.grad(chance @ likelihood(patterns).log_prob(counts), logit)

    with isolated(0):
        x = StraightThroughBernoulli(logits=logit.expand(20_000, 3)).rsample()
    prior = BinaryActivations(*torch.zeros(2, *x.shape))

    def observe():
        pyro.sample("counts", likelihood(pyro.sample("x", prior)), obs=counts)

    def slope(program):
        total = poutine.trace(poutine.condition(program, {"x": x})).get_trace().log_prob_sum()
        return torch.autograd.grad(total / len(x), logit, retain_graph=True)[0]

    np.testing.assert_allclose(slope(lambda: observe_with_flips("x", prior, observe)), exact, atol=0.02)
    assert (slope(observe) - exact).abs().max() > 0.5


def test_activations_under_another_name_are_refused():
    class Misnamed(SignalLayer):
        def observe(self, j, subject, regressors, activations):
            pyro.sample(f"x_{j}", activations)

    with pytest.raises(vz.InputError, match="draws activations at 'activation_0'"):
        vz.simulate(FunctionalSystems(signal=Misnamed()))


def test_the_zoos_priors_have_the_known_marginals():
    gamma = torch.tensor(3.0, dtype=torch.float64)
    with isolated(0), pyro.plate("draws", 4000, dim=-2):
        finite, heavy = (own.weights(5, gamma)[:, 0] for own in (FiniteDirichlet(), PitmanYor(0.4)))
    assert min(stats.kstest(own, stats.beta(0.6, 2.4).cdf).pvalue for own in finite.T) > 1e-3
    # Weights come in size-biased order, so the first one's mean is the chance that two draws coincide.
    assert float(heavy[:, 0].mean()) == pytest.approx((1 - 0.4) / (1 + 3), abs=0.01)
