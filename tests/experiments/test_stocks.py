"""The default ensemble, on one stock and on many."""

import json
import os
import re
import signal
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.cube.folders import store_of
from ccda_dask.cube.interim import with_max_abc
from ccda_dask.report.numbers import number
from tests.advice.test_catch_options import plain_year
from tests.support import (
    assert_same_fits,
    ccda_here,
    files_of,
    interruptible,
    simulated_stock,
    wait_until,
)

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
ESCAPE, REPLICATES = "=../../up", 40


@pytest.fixture(scope="module")
def many(client, tmp_path_factory):
    """An informative stock; one with a flat index and a catch that has all but ended; a bad one."""
    folder, good = tmp_path_factory.mktemp("stocks"), pd.DataFrame(simulated_stock())
    vague = good.assign(
        catch=np.r_[good["catch"][:37], 5, 5, 5],
        index=np.random.default_rng(0).lognormal(0, 0.3, 40),
    )
    vague.loc[:2, "index"] = vague.loc[9, "catch"] = np.nan
    parts = {"good": (good, "Medium"), "short": (good[:6], "low"), ESCAPE: (vague, "")}
    table = pd.concat([each.assign(stock=name, growth=r) for name, (each, r) in parts.items()])
    table.to_csv(folder / "all.csv", index=False)
    output = ccda_here(
        *("run", folder / "all.csv", "--by", "stock", "--resilience", "growth", "--json"),
        *("--store", folder / "out", "--replicates", REPLICATES),
        *("--scheduler", client.scheduler.address),
    )
    assert output.status == 1, output.err
    return folder, json.loads(output.out)["stocks"]


def test_one_stocks_failure_stops_no_other_and_no_name_leaves_the_folder(many):
    folder, stocks = many
    assert list(stocks) == ["good", "short", ESCAPE]
    assert "too few observations" in stocks["short"]["error"]
    assert Path(stocks[ESCAPE]["store"]).parent == folder / "out"
    assert sorted(path.name for path in folder.iterdir()) == ["all.csv", "out"]
    table = pd.read_csv(folder / "out" / "advice_by_stock.csv", index_col="stock")
    assert table["status"].to_dict() == {
        "good": "advised",
        "short": "failed",
        f"'{ESCAPE}": "advised",
    }
    assert table["abc"]["good"] == pytest.approx(stocks["good"]["results"][1]["abc"])
    names = ["..", "a/b", "a%2Fb", "x" * 300, "x" * 301, "~", "s3://b", "a\\b"]
    stores = {Path(store_of("out", name)) for name in names}
    assert len(stores) == len(names)
    assert all(each.parent == Path("out") and len(each.name) < 200 for each in stores)


def test_the_default_ensemble_finds_a_simulated_stock(many):
    found = many[1]["good"]
    cube = ccda.open_cube(found["store"]).load()
    assert found["usable"] == [REPLICATES] * 4
    by_aic = ccda.decide(cube, p="aic")["p"].values.reshape(2, 2)
    expected = [[0.6], [0.4]] * by_aic / by_aic.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(found["p"], expected.ravel())
    assert np.dot(found["p"], cube["base_msy"]) == pytest.approx(100, rel=0.15)
    assert found["priors"]["fmsy"]["moderate-low"]["median"] == pytest.approx(0.2)
    assert not {"prior_driven", "far_above_catch"} & set(found["warning_codes"])
    found = ccda_here("analyze", found["store"], "--model-error", 0, "--json").json
    masses = np.outer(found["p"], found["results"][0]["weight"])[..., None] / REPLICATES
    for name, chance, side in ("b_bmsy", "p_overfished", -1), ("f_fmsy", "p_overfishing", 1):
        status, values = found["stock_status"], cube[name].values
        assert status[chance] == pytest.approx((masses * (side * (values - 1) > 0)).sum())
        assert (masses * (values <= status[name]["upper"])).sum() == pytest.approx(0.95, abs=0.02)


def test_max_abc_is_the_catch_at_a_lower_f_and_an_old_store_can_work_it_out(many):
    cube = ccda.open_cube(many[1]["good"]["store"]).load()
    study = ccda.table_study(many[0] / "all.csv", where={"stock": "good"}, resilience="growth")
    collapsed = study.data | {"index": study.data["index"] * np.geomspace(1, 0.1, 40)[:, None]}
    for model, steps in (study.models[0], 4), (ccda.Fox(), 0):
        fit = {"n": 1 + 1e-7, "sdb": 0, **model.fit(collapsed).quantities}
        assert fit["b_bmsy"] < 0.4
        f = fit["r"] / fit["n"] * fit["b_bmsy"] / 0.5
        expected = plain_year(fit, steps, fit["biomass"], f, np.zeros(steps))[0]
        assert fit["max_abc"] == pytest.approx(expected, rel=1e-6)
    names = ["max_abc", "base_max_abc"]
    xr.testing.assert_allclose(with_max_abc(cube.drop_vars(names))[names], cube[names])


def test_hopeful_advice_from_vague_data_is_warned_of(many):
    found = many[1][ESCAPE]
    words = dict(zip(found["warning_codes"], found["warnings"], strict=True))
    assert "times the mean of the last 3 catches (5)" in words["far_above_catch"]
    assert "the prior on " in words["prior_driven"]
    assert "no catch in 1989" in words["missing_values"]
    printed = ccda_here("analyze", found["store"]).out
    assert all(each in printed for each in ("Lognormal priors", "mean_f_fmsy", "B/Bmsy"))


def test_one_page_links_to_each_stocks_report(many, tmp_path):
    folder, stocks = many
    assert ccda_here("report", folder / "out", "-o", tmp_path / "all.html").status == 0
    page = (tmp_path / "all.html").read_text()
    links = [tmp_path / unquote(each) for each in re.findall('<a href="(.*?)"', page)]
    assert [each.parent for each in links] == [tmp_path / "all-reports"] * 2
    assert "too few observations" in page
    assert "The priors decide" in page
    report = links[0].read_text()
    for text in (page, report):
        assert f">{number(stocks['good']['ofl'])}<" in text
    for words in ("ICES rule gives", "Each prior, and", "the band is the ensemble", "The cloud is"):
        assert words in report


def test_the_state_space_models_can_be_peeled(many, client):
    flags = "--peels", 1, "--json", "--scheduler", client.scheduler.address
    pd.DataFrame(simulated_stock()).to_csv(table := many[0] / "out" / "one.csv", index=False)
    found = ccda_here("retro", table, *flags).json
    assert np.abs(found["mohns_rho"]).max() < 0.2
    assert np.shape(found["mase"]) == (4, 1)


def test_the_same_call_in_python_resumes(many, client):
    folder, stocks = many
    before = files_of(folder / "out")
    found = ccda.run_stocks(
        folder / "all.csv",
        "stock",
        folder / "out",
        resilience="growth",
        replicates=REPLICATES,
        client=client,
    )
    assert files_of(folder / "out") == before
    np.testing.assert_allclose(found["ofl"], [each.get("ofl", np.nan) for each in stocks.values()])
    with pytest.raises(ccda.InputError, match="no column 'landed'"):
        ccda.run_stocks(
            folder / "all.csv", "stock", folder / "out", client=client, data={"catch": "landed"}
        )


def test_fits_depend_on_neither_their_batch_nor_growth_and_the_study_is_kept(many, run):
    folder, stocks = many
    cube = ccda.open_cube(stocks[ESCAPE]["store"])
    (folder / "out" / "kept.toml").write_text(cube.attrs["study"].replace("all.csv", "../all.csv"))
    study = ccda.load_study(folder / "out" / "kept.toml")
    for replicates in (3, 7):
        again = run(study.models[:0:-1], replicates, study.data, series=["biomass_series"]).load()
    assert_same_fits(again.drop_vars("biomass_series"), cube.isel(replicate=slice(7)))
    assert again["biomass_series"].isnull().all(again["ofl"].dims).values[2:4].tolist() == [
        True,
        False,
    ]


class Failing:
    name = "failing"

    def fit(self, data, start=None):
        return ccda.Fit({"ofl": 1.0}, converged=False, message="It is hopeless.")

    def simulate(self, fit, data, rng):
        return {}


def test_a_member_that_fails_is_dropped_with_a_warning_that_lasts(run):
    data, models = simulated_stock(), [ccda.Schaefer(), Failing(), ccda.Fox()]
    with pytest.raises(ccda.RunError, match="hopeless"):
        run(models[1:2], 20, data, drop_failed=True)
    for fits in (80, 0):
        cube = run(models, 20, data, drop_failed=True, p=[0.2, 0.5, 0.3])
        assert cube.encoding["fits_run"] == fits
        assert cube["p"].to_series().to_dict() == pytest.approx({"schaefer": 0.4, "fox": 0.6})
    advice = ccda.advise(ccda.open_cube(run.store))
    assert "dropped" in advice.attrs["warning_codes"].split()
    assert "It is hopeless." in advice.attrs["warnings"]
    mended = run([*models[::2], ccda.Fox("failing", fixed={"r": 0.2})], 20, data, drop_failed=True)
    assert (mended.sizes["pivot"], "dropped" in mended.attrs) == (3, False)


def test_a_priors_effect_is_that_of_refitting_under_another():
    data = simulated_stock()
    record = ccda.Schaefer(priors={"r": (0.3, 0.2)}).fit(data).priors["r"]
    medians = 0.3 * np.exp([-0.2, 0.2])
    expected = [
        ccda.Schaefer(priors={"r": (each, 0.2)}).fit(data).quantities["ofl"] for each in medians
    ]
    assert record["moved"]["ofl"] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("a,2000,1,1,low\n,2001,1,1,low\n", "row 3, column 'stock': this is blank"),
        ("a,2000,1,1,low\na,2001,1,1,high\n", "row 3, column 'resilience': 'high' differs"),
        ("a,2000,1,1,lwo\n", "Did you mean 'low'"),
    ],
)
def test_a_fault_in_a_table_of_stocks_is_placed(rows, words, tmp_path):
    (tmp_path / "a.csv").write_text(f"stock,year,catch,index,resilience\n{rows}")
    output = ccda_here("run", tmp_path / "a.csv", "--by", "stock", "--store", tmp_path / "out")
    assert output.status in (1, 2)
    assert words in output.err


def test_ctrl_c_stops_every_stock_that_is_under_way(tmp_path):
    stock = pd.DataFrame(simulated_stock())
    pd.concat([stock.assign(stock=name) for name in "abcdef"]).to_csv(tmp_path / "all.csv")
    flags = (
        "--by",
        "stock",
        "--models",
        "schaefer",
        "--replicates",
        500_000,
        "--store",
        tmp_path / "out",
    )
    with interruptible("run", tmp_path / "all.csv", *flags) as process:
        wait_until(lambda: len(list(tmp_path.glob("out/*/status/c"))) > 1)
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate(timeout=30)[1]
    assert (process.returncode, "Traceback" in errors) == (130, False), errors
    assert not list(tmp_path.glob("out/*/ccda.lock"))
    assert not (tmp_path / "out" / "f.zarr").exists()
    assert ccda_here("report", tmp_path / "out", "-o", tmp_path / "all.html").status == 0
    assert (tmp_path / "all.html").read_text().count("Run the same command again") == 6
