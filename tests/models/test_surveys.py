"""The times of the indices, and a survey after the last catch, in the models and the advice."""

import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import ccda_dask as ccda
from ccda_dask.core.rules import CURRENT, fitting_under
from ccda_dask.experiments.reruns import peeled
from ccda_dask.models.engine.batch import refit_in_batches
from tests.support import CASES, ccda_here, simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")

STOCK, RNG = simulated_stock(30), np.random.default_rng(0)
TIMED = STOCK | {
    "index": STOCK["index"][:, None] * [1, 30] * RNG.lognormal(0, 0.1, (30, 2)),
    "index_timing": RNG.choice([0.25, 0.5, 0.75], (30, 2)),
    "index_se": RNG.uniform(0.05, 0.1, (30, 2)),
    "next_index": np.array([np.nan, 100.0]),
    "next_index_timing": np.array([0.0, 0.5]),
    "next_index_se": np.array([np.nan, 0.07]),
}


def whole(name):
    return np.vstack([TIMED[name], TIMED[f"next_{name}"]])


def schaefer_of(name, **keys):
    study = ccda.table_study(CASES / name, ["schaefer"], **keys)
    return study.models[0].fit(study.data)


def test_a_production_model_agrees_with_a_plain_one():
    fit = ccda.Schaefer(index_timing=[0.1, 0]).fit(TIMED)
    p, biomass = fit.parameters, [fit.parameters["k"]]
    for year in range(31):
        b = biomass[-1]
        catch = STOCK["catch"][year] if year < 30 else STOCK["catch"][-1] / biomass[-2] * b
        biomass.append(b + p["r"] * b * (1 - b / p["k"]) - catch)
    times = np.arange(31)[:, None] + np.where([True, False], 0.1, whole("index_timing"))
    median = p["q"] * np.interp(times, np.arange(32), biomass)
    sd = np.hypot(whole("index_se"), p["sigma"])
    assert fit.converged
    assert fit.nll == pytest.approx(
        -np.nansum(stats.norm.logpdf(np.log(whole("index") / median), 0, sd))
    )
    assert fit.quantities["ofl"] == pytest.approx(p["r"] / 2 * biomass[30])


def test_a_recruitment_model_fits_the_late_survey_and_refuses_a_timing(demo):
    model, data = demo.models[0], demo.data | {"next_index": np.array([0.9])}
    found, sd = (fit := model.fit(data)).quantities, fit.parameters["sigma"]
    ratios = np.append(data["index"], 0.9) / np.append(found["biomass_series"], found["biomass"])
    assert fit.nll == pytest.approx(-stats.norm.logpdf(np.log(ratios), -(sd**2) / 2, sd).sum())
    with pytest.raises(ccda.InputError, match=r"only at the start of a year.*timed at 0\.50"):
        model.fit(demo.data | {"index_timing": 0 * data["index"] + 0.5})


def test_a_state_space_model_takes_a_late_survey_as_in_a_year_without_catch():
    """That year's states are the same, so the likelihood is. Only the year of the OFL differs."""
    names = "index", "index_timing", "index_se"
    longer = {"catch": np.append(STOCK["catch"], np.nan), **{name: whole(name) for name in names}}
    model = ccda.StateSpaceProduction(shape=2, priors={"msy": (100, 0.4)})
    fit, other = model.fit(TIMED), model.fit(longer)
    assert fit.converged
    assert fit.nll == pytest.approx(other.nll, abs=1e-5)
    assert fit.quantities["biomass"] == pytest.approx(other.quantities["biomass_series"][-1], 1e-5)
    steps = 4 * np.arange(30)[:, None] + (4 * TIMED["index_timing"]).astype(int)
    median = fit.parameters["q"] * fit.parameters["k"] * np.exp(fit.states["log_depletion"][steps])
    np.testing.assert_allclose(model.predicted_index(fit, TIMED), median)
    # A timing of the data is one of the model's own.
    plain = {name: TIMED[name] for name in ("catch", "index", "index_se")}
    own = ccda.StateSpaceProduction(shape=2, index_timing=[0.25, 0.75]).fit(plain)
    given = plain | {"index_timing": np.tile([0.25, 0.75], (30, 1))}
    assert ccda.StateSpaceProduction(shape=2).fit(given).nll == pytest.approx(own.nll, abs=1e-8)


@pytest.mark.parametrize("model", [ccda.Schaefer(), ccda.StateSpaceProduction(shape=2)])
def test_the_bootstrap_redraws_and_refits_the_late_survey(model):
    base, rules = model.fit(TIMED), CURRENT._replace(redraw="observations")
    drawn = [model.simulate(base, TIMED, np.random.default_rng(seed)) for seed in range(3)]
    rows = {name: np.stack([each[name] for each in drawn]) for name in drawn[0]}
    assert np.isnan(rows["next_index"]).tolist() == [[True, False]] * 3
    assert np.ptp(rows["next_index"][:, 1]) > 1
    work = np.zeros(3, int), np.arange(3), rules
    (batch,) = refit_in_batches({0: (model, base)}, TIMED, rows, *work)
    with fitting_under(rules):
        singly = [model.fit(TIMED | each, base).quantities["ofl"] for each in drawn]
    np.testing.assert_allclose(batch.values["ofl"], singly, rtol=1e-5)


def test_each_peel_has_the_survey_that_followed_its_last_catch():
    _, data = peeled(ccda.Schaefer(), TIMED, 3)
    np.testing.assert_array_equal(data["next_index"], [np.nan, TIMED["index"][27, 1]])
    np.testing.assert_array_equal(data["next_index_se"], TIMED["index_se"][27])
    assert len(data["index_timing"]) == len(data["catch"]) == 27


def test_the_cases_give_the_right_fits():
    tidy = schaefer_of("tidy.csv").quantities["ofl"]
    assert schaefer_of("landings-and-catch.csv").quantities["ofl"] == pytest.approx(tidy, rel=1e-5)
    assert schaefer_of("survey-after-last-catch.csv").quantities["ofl"] < 0.98 * tidy
    files = ["quarterly-catch.csv", "autumn-survey.csv"]
    data = ccda.table_study(CASES / "tidy.csv").data
    midyear, autumn = (ccda.Schaefer(index_timing=timing).fit(data) for timing in (0.5, 0.75))
    assert schaefer_of("effort.csv").nll == pytest.approx(midyear.nll, rel=1e-5)
    assert schaefer_of(files[0], files=files).nll == pytest.approx(autumn.nll)


def test_a_late_collapse_reaches_the_checks_the_retrospective_and_the_report(client, tmp_path):
    (table := tmp_path / "t.csv").write_text((CASES / "tidy.csv").read_text() + "2021,,2.0\n")
    store, flags = (
        tmp_path / "t.zarr",
        ["--models", "schaefer", "--scheduler", client.scheduler.address],
    )
    found = ccda_here("run", table, "--store", store, "--replicates", 20, "--json", *flags).json
    assert found["advice_year"] == 2021
    assert "estimated_index" not in found["warning_codes"]
    assert any(each.startswith("The last value of 'index' is") for each in found["warnings"])
    last, cube = ccda.open_fits(store).sel(year=2021).squeeze(), ccda.open_cube(store)
    fit = ccda.Schaefer().fit(ccda.table_study(table, ["schaefer"]).data)
    assert last["observed"] == 2
    expected = fit.parameters["q"] * cube["base_biomass"].item()
    assert last["predicted"].item() == pytest.approx(expected)
    assert np.isfinite(ccda_here("retro", table, "--json", *flags).json["mohns_rho"]).all()
    assert ccda_here("report", store, "-o", tmp_path / "t.html").status == 0
    assert "path ends in 2020" in (tmp_path / "t.html").read_text()


def test_advice_from_an_assessments_own_estimate_says_so_in_its_report(client, tmp_path):
    rows = (CASES / "tidy.csv").read_text().splitlines()[1:]
    (table := tmp_path / "t.csv").write_text("\n".join(["Year,Catches,StockSize", *rows]))
    flags = "--models", "schaefer", "--replicates", 20, "--scheduler", client.scheduler.address
    found = ccda_here("run", table, "--store", tmp_path / "t.zarr", "--json", *flags).json
    assert "estimated_index" in found["warning_codes"]
    assert ccda_here("report", tmp_path / "t.zarr", "-o", tmp_path / "t.html").status == 0
    assert "no independent check" in (tmp_path / "t.html").read_text()


def study_of(tmp_path, month, *models):
    rows = (CASES / "tidy.csv").read_text().splitlines()
    (tmp_path / "t.csv").write_text(
        f"{rows[0]},month\n" + "".join(f"{r},{month}\n" for r in rows[1:])
    )
    text = "".join(f'[[models]]\nname = "m{at}"\n{each}\n' for at, each in enumerate(models))
    (tmp_path / "s.toml").write_text(f'[data]\nfiles = ["t.csv"]\n{text}')
    return ccda.load_study(tmp_path / "s.toml")


def test_no_time_is_moved_or_overruled_in_silence(tmp_path):
    with pytest.warns(ccda.CcdaWarning, match=r"moves 'index' to the nearest step, by up to 0\.08"):
        study_of(tmp_path, 11, 'type = "state-space"')
    with pytest.warns(ccda.CcdaWarning, match="own timing of an index is used in place"):
        assert "index_timing" not in study_of(tmp_path, 4, 'type = "fox"\nindex_timing = 0').data
    with pytest.raises(ccda.InputError, match="A timing of 0 cannot replace"):
        study_of(tmp_path, 4, 'type = "fox"\nindex_timing = 0', 'type = "fox"')
    (tmp_path / "own.py").write_text("from tests.plain_models import Mean")
    with pytest.warns(ccda.CcdaWarning, match="'m1' use that only if their own code does"):
        study_of(tmp_path, 4, 'type = "fox"', 'type = "python"\nobject = "own.py:Mean"')


def test_a_table_is_checked_without_jax_or_dask():
    tables = [str(CASES / name) for name in ("quarterly-catch.csv", "autumn-survey.csv")]
    code = f"import sys; from ccda_dask.cli import invoke; invoke(['check', *{tables}])\n"
    code += "print({'jax', 'dask', 'xarray'} & set(sys.modules))"
    lines = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert lines[0].endswith("30 years, 1991 to 2020, added over 'quarter'")
    assert (lines[-2].split(), lines[-1]) == (["2020", "85", "7.92", "0.75"], "set()")
