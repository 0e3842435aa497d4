import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.models import TFA, FunctionalSystems, Gaussian, Parcellation
from voxelzoo.reports.figures import new_figure

METHODS = {"closed-form": {}, "svi": {"max_iter": 5}}


@pytest.fixture(scope="module")
def maps():
    return vz.simulate(Parcellation(4), subjects=3, locations=120)[0]


@pytest.mark.parametrize(
    ("model", "size"),
    [
        (Parcellation(3), {"subjects": 2, "locations": 100}),
        (FunctionalSystems(6), {"subjects": 2, "locations": 60, "systems": 2}),
        (TFA(2), {"images": 20, "locations": 216}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_methods_share_a_start(model, size):
    comparison = vz.compare(model, vz.simulate(model, **size)[0], METHODS)
    exact, stochastic = comparison.fits.values()
    # The two engines round differently, and the terms of an ELBO can cancel.
    assert exact.trace["elbo"][0] == pytest.approx(stochastic.trace["elbo"][0], rel=1e-6, abs=2e-3)
    table = comparison.table
    assert table["elbo"].tolist() == [exact.elbo, stochastic.elbo]
    assert (table["rank"].tolist(), table["iterations"][1], comparison.ranked_by) == ([1, 2], 5, "elbo")
    assert table["agreement"][0] == pytest.approx(1)
    assert np.isfinite(table["held_out"]).all()
    level = comparison.plot().axes[0]
    assert level.lines[1].get_ydata().tolist() == stochastic.trace["elbo"].tolist()


def test_elbos_of_different_things_are_not_ranked(maps):
    models = {"too few": Parcellation(2), "right": Parcellation(4, emission=Gaussian())}
    comparison = vz.compare(models, maps, ["closed-form"])
    with pytest.raises(vz.InputError, match="cannot be ranked"):
        comparison.ranking("elbo")
    assert comparison.ranking()["model"].tolist() == ["right", "too few"]
    assert "Ranked by held_out" in repr(comparison)
    assert len(comparison.plot().axes) == 4
    assert vz.compare(models, maps, ["closed-form"], held_out=False).table["rank"].isna().all()


def test_data_with_nothing_to_hold_out_says_so(maps):
    with pytest.warns(vz.InputWarning, match="no held-out score"):
        comparison = vz.compare(Parcellation(4), maps.select(["01"], [1]), ["closed-form"])
    assert comparison.table["held_out"].isna().all()


def test_the_command_varies_options(maps, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nib.Nifti1Image(maps.values[0].T.reshape(4, 5, 6, -1), np.eye(4)).to_filename("a.nii")
    command = [
        "compare",
        "parcellate",
        "a.nii",
        "-k",
        "4",
        "--methods",
        "closed-form",
        "--no-held-out",
        "--plain",
        "--vary",
    ]
    assert main([*command, "emission=poisson"]) == 2
    assert "Choose from vmf" in capsys.readouterr().err
    assert main([*command, "k=2,4"]) == 0
    table = pd.read_table("voxelzoo-compare/comparison.tsv")
    assert table["model"].tolist() == ["k=2", "k=4"]
    assert table["rank"].isna().all()
    assert "favour the larger" in capsys.readouterr().out
    assert vz.load("voxelzoo-compare/fit-2.nc").elbo == pytest.approx(table["elbo"][1])


@pytest.mark.parametrize("partitions", [[1, 2], [1]])
def test_more_parcels_have_a_higher_elbo_but_do_not_rank_higher(partitions):
    maps = vz.simulate(Parcellation(4), subjects=4, locations=300, noise=2)[0].select(partitions=partitions)
    comparison = vz.compare({k: Parcellation(k) for k in (2, 4, 20)}, maps, ["closed-form"], restarts=3)
    assert comparison.ranking()["model"][0] == "4"
    with pytest.warns(vz.InputWarning, match="favour the larger"):
        assert comparison.ranking("elbo")["model"][0] == "20"


def test_ties_are_ties_and_the_start_is_shown(maps):
    methods = {"closed-form": {}, "svi": {"max_iter": 0}}
    fit = vz.compare(Parcellation(4), maps, methods, held_out=False).fits
    exact, start = fit.values()
    close = vz.fit(Parcellation(4), maps, start=start, tol=3e-6)
    assert close.elbo < exact.elbo
    comparison = vz.Comparison(fit | {("close", "closed-form"): close}, {})
    assert comparison.table["rank"].tolist() == [1, 3, 1]
    assert "ties" in repr(comparison)
    start.attempts[start.kept].error = exact.elbo - start.elbo
    assert vz.Comparison(fit, {}).table["rank"].tolist() == [1, 1]

    comparison = vz.compare(Parcellation(4), maps, methods, held_out=False)
    assert comparison.table["start_elbo"].tolist() == pytest.approx([start.elbo] * 2, abs=0.01)
    assert f"closed-form {exact.elbo - start.elbo:+,.1f}" in repr(comparison)


def test_the_shared_start_is_made_as_the_options_say():
    images = vz.simulate(TFA(3), images=20, locations=216)[0]
    greedy, asked = (
        vz.fit(TFA(3), images, restarts=1, max_iter=0, init=own) for own in ("greedy", "k-means")
    )
    comparison = vz.compare(TFA(3), images, ["svi"], held_out=False, max_iter=1, init="k-means", particles=2)
    assert comparison.table["start_elbo"][0] == pytest.approx(asked.elbo) != greedy.elbo


def test_a_notebook_draws_a_figure_without_pyplot():
    data, _ = DisplayFormatter().format(new_figure(1))
    assert "image/png" in data
