import re
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.experiments.papers import selectivity
from ccda_dask.experiments.reruns import peeled
from ccda_dask.experiments.retrospective import hindcast_skill, retrospective_statistics
from ccda_dask.fitting.solvers.posterior import deviance_criterion
from tests.plain_models import DATA, Mean
from tests.support import CASES, EXAMPLES, ccda_here


def test_the_statistics_of_a_case_worked_by_hand():
    """Peels end at 110, 90, 130 and 100, where the full fit has 100, 120, 100 and 80."""
    found = retrospective_statistics(np.array([110, 90, 130, 100]) / [100, 120, 100, 80] - 1)
    # The errors are 0.1, -0.25, 0.3 and 0.25, and their sizes differ from 0.225 by 0.25 in all.
    expected = {"mohns_rho": 0.1, "mu1": 0.1, "mu2": 0.225, "omega": 0.2462214, "mad": 0.0625}
    assert found == pytest.approx(expected)


def test_mase_of_a_case_worked_by_hand():
    """The log index is 0, 1, missing, 4, 3, so the naive errors are 3 and 1. Ours are 1 and 0.5."""
    observed, predicted = np.exp([[0], [1], [np.nan], [4], [3]]), np.exp([[3.5], [3], [9]])
    mase, count = hindcast_skill(observed, predicted)
    assert (mase.item(), count.item()) == (pytest.approx(1.5 / 4), 2)


def test_the_command_agrees_with_refitting_by_hand(client, tmp_path):
    data = ccda.load_study(EXAMPLES / "r-tmb" / "study.toml").data
    study = tmp_path / "study.toml"
    study.write_text(
        f"[data]\nfiles = '{EXAMPLES / 'r-tmb' / 'stock.csv'}'\n[[models]]\ntype = 'schaefer'"
    )
    found = ccda_here(
        "retro", study, "--peels", 1, "--json", "--scheduler", client.scheduler.address
    ).json
    full = ccda.Schaefer().fit(data).quantities["biomass_series"]
    short = ccda.Schaefer().fit({name: data[name][:-1] for name in ("catch", "index")})
    assert found["mohns_rho"] == pytest.approx(
        [short.quantities["biomass_series"][-1] / full[-2] - 1], abs=1e-6
    )
    predicted, (before, last) = (
        short.parameters["q"] * short.quantities["biomass"],
        data["index"][-2:],
    )
    np.testing.assert_allclose(
        found["mase"], [abs(np.log(predicted / last) / np.log(before / last))], rtol=1e-4
    )


def test_what_cannot_be_peeled_is_refused(demo):
    with pytest.raises(ccda.InputError, match="not a built-in model"):
        ccda.retrospective([Mean()], DATA)
    with pytest.raises(ccda.InputError, match="fewer than 5 of the 40 years"):
        ccda.retrospective(demo.models, demo.data, 36)


def test_a_peel_drops_its_years_and_the_blocks_that_had_not_begun():
    study = ccda.load_study(EXAMPLES / "selectivity" / "study.toml")
    model, data = peeled(study.models[1], study.data, 18)
    assert model.selectivity.starts == (1977, 1986)
    assert (data["year"][-1], data["weight"].shape, data["age"].size) == (1991, (15, 15), 15)


def test_dic_of_a_posterior_with_a_closed_form():
    """Each coordinate is the log of a Gamma(5), for which pD is 2 a (ln a - digamma(a))."""
    lane = SimpleNamespace(value_and_gradient=lambda x: ((np.exp(x) - 5 * x).sum(), np.exp(x) - 5))
    mode, basis = np.full(30, np.log(5)), np.eye(30) / np.sqrt(5)
    found = deviance_criterion(lane, mode, basis, 3000, np.random.default_rng(0))
    digamma = 1.5061177
    at_mean, mean = 60 * (np.exp(digamma) - 5 * digamma), 60 * (5 - 5 * digamma)
    assert found.effective_parameters == pytest.approx(mean - at_mean, rel=0.04)
    assert found.dic == pytest.approx(2 * mean - at_mean, abs=2)


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_the_experiment_runs_through_the_store(client, tmp_path):
    study, store = (
        ccda.load_study(EXAMPLES / "selectivity" / "study.toml"),
        tmp_path / "trials.zarr",
    )
    model = ccda.CatchAtAge(
        **vars(study.models[0]) | {"selectivity": {"form": "logistic", "by": "length"}}
    )
    with LazyClient(client, None) as cluster:
        found = selectivity.selectivity_experiment(
            [model], study.data, store, 2, cluster, peels=1, progress=False
        )
    right = found.sel(truth="true-fixed", model="fixed")
    assert right["trials"] == 2
    # Here the model is the true one.
    assert right["rmse_fishery_composition"] == pytest.approx(0.3, rel=0.15)
    assert right["effective_parameters"] == pytest.approx(89, rel=0.15)
    assert abs(right["bias_msy"]) < 0.25
    assert (
        found["rmse_fishery_composition"].sel(truth="true-blocks")
        > 1.2 * right["rmse_fishery_composition"]
    )
    stored = xr.open_zarr(store).sel(pivot="true-fixed", candidate="fixed")
    assert right["mu1"] == pytest.approx(stored["mu1"].values.mean())


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_a_peel_goes_on_without_a_thin_index_and_the_store_keeps_the_result(client, tmp_path):
    table, store = CASES / "new-index.csv", tmp_path / "a.zarr"
    flags = "--models", "schaefer", "--store", store, "--scheduler", client.scheduler.address
    assert ccda_here("retro", table, *flags).status == 2
    assert ccda_here("run", table, *flags, "--replicates", 5).status == 0
    found = ccda_here("retro", table, *flags, "--json").json
    assert (found["predictions"], found["warning_codes"]) == ([4, 2], ["thin_index"])
    assert None not in [*found["mohns_rho"], *found["mase"][0]]
    data = ccda.table_study(table, ["schaefer"]).data
    alone = ccda.Schaefer().fit({"catch": data["catch"][:-4], "index": data["index"][:-4, 0]})
    np.testing.assert_allclose(
        found["biomass"][0][4][:-4], alone.quantities["biomass_series"], 1e-5
    )
    assert ccda_here("run", table, *flags, "--replicates", 8).status == 0
    page = ccda.write_report(store, tmp_path / "a.html").read_text()
    for column, value in ("Biomass", found["mohns_rho"][0]), ("schaefer", found["mase"][0][0]):
        assert re.search(f'data-label="{column}"[^>]*>(<[^>]*>)?{value:.3f}<', page)
    assert "the data changed" in ccda_here("retro", CASES / "collapse.csv", *flags).err


def test_a_statistic_that_is_missing_says_why_and_a_strong_pattern_is_warned_of(run, client):
    data = ccda.table_study(CASES / "collapse.csv", ["schaefer"]).data
    ended = np.r_[data["index"][:20], np.full(10, np.nan)]
    data |= {"index": np.c_[data["index"], ended], "index_names": np.array(["new", "old"])}
    data["index"][-4:, 0] = 4.5, 2, 0.8, 0.3
    run([ccda.Schaefer()], 5, data)
    found = ccda.retrospective([ccda.Schaefer()], data, 3, store=run.store, client=client)
    assert found["mase"].isnull().values.tolist() == [[False, True]]
    assert "None of the last 3 years has a value" in found["mase_reason"].sel(index="old").item()
    with pytest.warns(ccda.CcdaWarning) as caught:
        ccda.advise(ccda.open_cube(run.store))
    assert (
        "revised the biomass down"
        in {w.message.code: str(w.message) for w in caught}["retrospective"]
    )
