import arviz as az
import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from scipy import stats
from test_conformance import CASES, every_case

import voxelzoo as vz
from voxelzoo.inference.draws import pareto_k
from voxelzoo.models import Gaussian, Parcellation
from voxelzoo.reports import arviz_export

FIRST_OF_EACH_FAMILY = list({type(case.model): case for case in reversed(CASES)}.values())
each_family = pytest.mark.parametrize(
    "case", [pytest.param(c, id=c.name, marks=pytest.mark.xdist_group(c.name)) for c in FIRST_OF_EACH_FAMILY]
)
LEGACY = az.__version__.startswith("0.")
GROUPS = ["posterior", "prior", "posterior_predictive", "prior_predictive", "observed_data", "log_likelihood"]


@every_case
def test_every_group_has_named_dimensions_and_the_ratios_average_to_the_elbo(case):
    fit = case.fitted
    result = fit.to_arviz(draws=24)
    for group in GROUPS:
        assert result[group].data_vars, group
        assert not any("dim_" in dim for dim in result[group].dims)
    assert list(result["prior"].data_vars) == list(result["posterior"].data_vars)
    for name, observed in result["observed_data"].data_vars.items():
        predicted = result["posterior_predictive"][name]
        assert predicted.dims == ("chain", "draw", *observed.dims)
        assert (predicted.isnull() == observed.isnull()).all()
        assert np.isfinite(result["log_likelihood"][name]).all()
    ratio = result["sample_stats"]["log_ratio"].to_numpy()
    slack = 5 * ratio.std() / np.sqrt(ratio.size) + 1e-5 * abs(fit.elbo)
    assert -slack < ratio.mean() - fit.elbo < case.gap(fit) + slack


@each_family
def test_summaries_and_plots_work(case):
    matplotlib.use("agg")
    result = case.fitted.to_arviz(draws=40)
    name = next(iter(result["posterior"].data_vars))
    expected = result["posterior"][name].mean(("chain", "draw")).to_numpy().ravel()
    summary = az.summary(result, var_names=[name], kind="stats", round_to="none")
    np.testing.assert_allclose(summary["mean"].astype(float), expected, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(
        expected, case.fitted.posterior[name].to_numpy().ravel()[: expected.size], atol=0.15
    )
    az.plot_forest(result, var_names=[name])
    az.plot_ppc(result, num_pp_samples=2) if LEGACY else az.plot_ppc_dist(result, num_samples=2)
    assert len(pyplot.get_fignums()) == 2
    pyplot.close("all")


@each_family
def test_large_variables_are_opt_in(case, monkeypatch):
    monkeypatch.setattr(arviz_export, "SMALL", 0)
    assert set(case.fitted.to_arviz(draws=5)) == {"posterior", "prior"}
    assert set(case.fitted.to_arviz(draws=5, include="log_likelihood")) == {
        "posterior",
        "prior",
        "log_likelihood",
    }
    with pytest.raises(vz.InputError, match="There are"):
        case.fitted.to_arviz(include="everything")


def test_the_log_likelihood_is_scipys_at_the_drawn_labels(tmp_path):
    model = Parcellation(3, emission=Gaussian())
    maps, _ = vz.simulate(model, subjects=2, locations=30, conditions=4, partitions=1)
    fit = vz.fit(model, maps)
    result, q = fit.to_arviz(draws=3, include="label"), fit.posterior
    mean = q["profile"].to_numpy()[result["posterior"]["label"].to_numpy()[0]]
    expected = stats.norm(mean, np.sqrt(q["noise_variance"].item())).logpdf(
        np.stack(maps.values).swapaxes(1, 2)
    )
    np.testing.assert_allclose(
        result["log_likelihood"]["maps"][0], expected.sum(-1).reshape(3, -1), rtol=1e-4
    )
    assert fit.pareto_k(100) == -np.inf  # with independent locations, the guide is exact

    fit.save(tmp_path / "fit.nc")
    assert set(vz.load(tmp_path / "fit.nc").to_arviz(draws=3)) == {"posterior", "prior"}
    with pytest.raises(vz.InputError, match="no measurements"):
        vz.load(tmp_path / "fit.nc").pareto_k()


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_a_planted_tail(shape):
    ratios = stats.genpareto(shape).rvs(200_000, random_state=0)
    assert pareto_k(torch.tensor(ratios).log()) == pytest.approx(shape, abs=0.1)
