"""The store of trials, the measures, the command and the page."""

import json
import os
import shutil
import signal
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ccda_dask as ccda
from ccda_dask.cube.trials import YEARLY
from tests.support import ROOT, ccda_here, files_of, interruptible, random_trials, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
NOISY = {"model_error": 0.3, "implementation_error": 0.1}


def assert_same_trials(first, second):
    for name in (*YEARLY, "replicate"):
        np.testing.assert_allclose(first[name], second[name], rtol=1e-7, err_msg=name)


def test_more_trials_and_rules_join_a_store_and_change_nothing(with_states, simulate):
    few = simulate(with_states, "ra=2", 4, 3, batch=2, **NOISY)
    assert few.encoding["fits_run"] == 3 * 2
    more = simulate(with_states, "ices,ra=2", 4, 5, **NOISY)
    assert more.encoding["fits_run"] == 7 * 2
    before = files_of(simulate.store)
    again = simulate(with_states, "ra=2", 4, 3, client="tcp://127.0.0.1:9", **NOISY)
    assert (again.encoding["fits_run"], again.sizes["trial"]) == (0, 3)
    assert files_of(simulate.store) == before
    assert_same_trials(more, simulate(with_states, "ices,ra=2", 4, 5, "whole", **NOISY))
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(simulate.store)
    assert plain["catch"].encoding["chunks"] == (1, 2, 4)
    assert_same_trials(plain.sel(rule=["ices", "ra=2"]), more)


def test_a_killed_run_on_one_worker_resumes_to_the_result_of_two(pair, simulate):
    flags = [
        "--rules",
        "ra=2,ices",
        "--years",
        12,
        "--trials",
        24,
        "--batch",
        2,
        "--model-error",
        0.3,
    ]
    with interruptible(
        "simulate", pair[1], *flags, "--store", simulate.store, "--workers", 1
    ) as run:
        wait_until(lambda: list(simulate.store.glob("done/c/1/0")), 120)
        os.killpg(run.pid, signal.SIGKILL)
        run.wait()
    partial = ccda.open_simulation(simulate.store)
    with pytest.warns(ccda.CcdaWarning, match="have not been run"):
        assert ccda.management_measures(partial)["catch_msy"].notnull().all()
    resumed = simulate(pair[0], "ra=2,ices", 12, 24, model_error=0.3)
    assert resumed.encoding["fits_run"] == (~partial["done"]).sum() * 10 * 2 > 0
    whole = simulate(pair[0], "ra=2,ices", 12, 24, "whole", model_error=0.3, batch=2)
    xr.testing.assert_identical(resumed.compute(), whole.compute())


def test_another_experiment_or_kind_of_store_is_refused_and_left(
    pair, with_states, simulate, client
):
    simulate(pair[0], {"mine": lambda estimates: 50, "ours": "ra=2"}, seed=5, max_f=3)
    before = files_of(simulate.store)
    changes = [
        ("'lag' changed", pair[0], "perfect", {"lag": 2}),
        ("'seed' changed", pair[0], "perfect", {"seed": 1}),
        ("'years' changed", pair[0], "perfect", {"years": 6}),
        ("'truth_error' changed", pair[0], "perfect", {"truth_error": 0.2}),
        ("'p', ", pair[0], "perfect", {"p": [0.1, 0.9]}),
        ("'the true store'", pair[0], "perfect", {"truth": with_states}),
        ("'the assessed store'", pair[0].isel(replicate=slice(100)), "perfect", {}),
        ("rule 'mine' now has", pair[0], {"mine": lambda estimates: 60}, {}),
        ("rule 'ours' now has", pair[0], {"ours": "ra=3"}, {}),
        ("'method'", pair[0], "ra=3", {"method": "ccma"}),
        ("'model_error' changed", pair[0], "ra=3", {"model_error": 0.2, "truth_error": 0}),
        ("'max_f' changed", pair[0], "perfect", {"max_f": None}),
    ]
    for message, cube, rules, options in changes:
        with pytest.raises(ccda.InputError, match=message):
            simulate(cube, rules, **{"max_f": 3} | options)
    assert "ccda simulate" in ccda_here("analyze", simulate.store).err
    assert files_of(simulate.store) == before
    with pytest.raises(ccda.InputError, match="holds the fits of a run"):
        ccda.simulate_management(pair[0], "perfect", pair[1], client=client)


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"noise")])
def test_damage_is_never_read_as_a_result_and_is_repaired(pair, simulate, harm):
    whole = simulate(pair[0], "catch=90", 5, 5, batch=3, **NOISY).compute()
    harm(simulate.store / "b_bmsy" / "c" / "0" / "1" / "0")
    with pytest.raises(ccda.RunError, match="damaged: in 'b_bmsy'"):
        ccda.management_measures(ccda.open_simulation(simulate.store)).compute()
    repaired = simulate(pair[0], "catch=90", 5, 5, **NOISY)
    xr.testing.assert_identical(repaired.compute(), whole)
    shutil.rmtree(simulate.store)
    with pytest.raises(ccda.RunError, match="cannot see the store"):
        repaired.compute()


def test_the_first_format_opens_whole():
    folder = ROOT / "tests" / "cube" / "simulation_1"
    trials = ccda.open_simulation(folder / "trials.zarr")
    for name, values in json.loads((folder / "trials.json").read_text()).items():
        np.testing.assert_array_equal(trials[name], np.array(values, trials[name].dtype))
    assert ccda.management_measures(trials)["catch_msy"].notnull().all()


@settings(max_examples=6)
@given(st.integers(0, 999), st.integers(1, 9), st.integers(2, 6))
def test_the_measures_are_plain_means_however_the_trials_are_chunked(seed, chunk, long):
    trials = random_trials(seed)
    measures = ccda.management_measures(trials.chunk(trial=chunk), long=long, overfished_below=0.5)
    measures, own = measures.sel(rule="b", term="long").compute(), trials.sel(rule="b")
    catch, last = (own["catch"] / own["msy"]).values, own.isel(year=slice(-long, None))
    by_trial = {
        "catch_msy": catch[:, -long:].mean(axis=1),
        "p_overfishing": (last["f_fmsy"] > 1).mean("year"),
        "p_overfished": (last["b_bmsy"] < 0.5).mean("year"),
        "p_collapse": (last["b_bmsy"] < 0.2).any("year"),
    }
    for name, values in by_trial.items():
        assert measures[name] == pytest.approx(np.mean(values))
        assert measures[f"{name}_se"] == pytest.approx(np.std(values, ddof=1).item() / 3 or 1 / 9)
    change = abs(np.diff(catch))[:, -long:].sum() / catch[:, :-1][:, -long:].sum()
    assert measures["catch_change"] == pytest.approx(change)
    assert measures["failed_assessments"] == pytest.approx(np.nanmean(last["failed"]))
    np.testing.assert_allclose(
        measures["b_bmsy"].sel(statistic="median"), own["b_bmsy"].median("trial")
    )


def test_one_year_has_no_change_of_catch():
    measures = ccda.management_measures(random_trials(0, years=1).chunk())
    assert measures["catch_msy"].notnull().all()
    assert measures["catch_change"].isnull().all()


def test_the_stated_errors_are_the_scatter_among_seeds(pair, simulate, no_computing):
    trials = simulate(pair[0], "ra=0", 8, 1500, **NOISY)
    with no_computing():
        ccda.management_measures(trials)
    parts = [
        ccda.management_measures(part)
        for _, part in trials.compute().groupby(trials["trial"] // 30)
    ]
    parts = xr.concat([part.sel(term="all") for part in parts], "part")
    for name in "catch_msy", "p_overfishing", "p_overfished", "catch_change":
        stated = (parts[f"{name}_se"] ** 2).mean() ** 0.5
        assert parts[name].std(ddof=1) / stated == pytest.approx(1, abs=0.25), name


def test_the_command_and_its_page(pair, client, tmp_path):
    flags = "--rules", "ra=2,perfect", "--years", 6, "--trials", 5, "--store", tmp_path / "a.zarr"
    flags = (
        "simulate",
        pair[1],
        *flags,
        "--scheduler",
        client.scheduler.address,
        "--max-change",
        "20%",
    )
    result = ccda_here(*flags, "--near", 2, "--json", "--csv", tmp_path / "tables").json
    ours, trials = (
        result["rules"]["ra=2"],
        ccda.open_simulation(tmp_path / "a.zarr").sel(rule="ra=2"),
    )
    assert (result["fits_run"], result["years"][0], ours["near"]["last_year"]) == (40, 2010, 2011)
    assert ours["catch_msy"] == pytest.approx(float((trials["catch"] / trials["msy"]).mean()))
    assert ours["b_bmsy"] == pytest.approx(trials["b_bmsy"].compute().median("trial").values)
    assert {"p_overfishing", "p_overfished", "p_collapse", "catch_change_se"} < ours["long"].keys()
    assert result["rules"]["perfect"]["failed_assessments"] is None
    assert (tmp_path / "tables" / "simulation_by_rule_term.csv").exists()
    shown = ccda_here(*flags, "-o", tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    for text in f"{ours['catch_msy']:.3f}", "changes by at most 20%", "The long term, 2013 to 2015":
        assert text in shown.out
        assert text in page
    assert page.count("<img") == 3 + 2 * 2
    again = "report", tmp_path / "a.zarr", "-o", tmp_path / "again.html"
    assert ccda_here(*again, "--export", tmp_path / "export").status == 0
    assert (tmp_path / "again.html").read_text() == page
    exported = pd.read_csv(tmp_path / "export" / "measures_all.csv", index_col="rule")
    assert exported.loc["ra=2", "catch_msy_se"] == pytest.approx(ours["catch_msy_se"])
    assert "which --ra cannot change" in ccda_here(*again, "--ra", 3).err
    joined = "-o", tmp_path / "report.html", "--simulation", tmp_path / "a.zarr"
    assert ccda_here("report", pair[1], *joined).status == 0
    assert (
        f"{ours['catch_msy']:.3f}" in (tmp_path / "report.html").read_text().split('id="rules"')[1]
    )
    other = ROOT / "tests" / "cube" / "format_2" / "store.zarr"
    assert "fits of another store" in ccda_here("report", other, *joined).err
    assert "long cannot be 7" in ccda_here(*flags, "--long", 7).err


def test_a_rules_name_stays_text_on_the_page(pair, simulate, tmp_path):
    trials = simulate(pair[0], {"<b>$x^$</b>": "catch=50"})
    page = ccda.write_simulation(trials, tmp_path / "page.html").read_text()
    assert "<b>" not in page
    assert "&lt;b&gt;$x^$" in page


@pytest.mark.parametrize("name", ["format_1_priors", "format_2"])
def test_an_earlier_releases_store_is_simulated_from_the_text_of_its_study(simulate, name):
    store = ROOT / "tests" / "cube" / name / "store.zarr"
    before, trials = files_of(store), simulate(store, "ra=2", 3, 3)
    abc = ccda.advise(ccda.open_cube(store))["abc"].sel(ra=2)
    np.testing.assert_allclose(trials["advice"].isel(year=0), abc.item())
    assert (trials["failed"].isel(year=-1) == 0).any()
    assert files_of(store) == before
