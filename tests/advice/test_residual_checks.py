import itertools
import re
import sys
from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ccda_dask as ccda
from ccda_dask.advice.residual_checks import adjusted, misfits, runs_test
from tests.advice.misfits import misfit_rates
from tests.support import CASES, ccda_here, simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
TIDY, COLLAPSE = (
    ccda.table_study(CASES / f"{name}.csv", ["fox"]).data for name in ("tidy", "collapse")
)


def checks_of(errors):
    observed = xr.DataArray(np.exp(errors), dims=("year", "index"))
    predicted = xr.ones_like(observed).expand_dims(model=["a"])
    return ccda.fit_checks(xr.Dataset({"observed": observed, "predicted": predicted}))


def test_the_runs_test_counts_every_order():
    orders = [np.isin(range(9), each) for each in itertools.combinations(range(9), 4)]
    runs, chances = np.transpose(list(map(runs_test, orders)))
    np.testing.assert_allclose(chances, (runs <= runs[:, None]).mean(axis=1))


def test_many_tests_are_allowed_for_as_scipy_does():
    p = np.random.default_rng(0).random(12) ** 3
    found = adjusted(np.append(p, np.nan))
    np.testing.assert_allclose(found, [*stats.false_discovery_control(p), np.nan])


def test_each_check_holds_its_level_on_noise():
    checks = checks_of(np.random.default_rng(0).normal(0, 0.2, (25, 3000)))
    rates = (checks["p_value"] < 0.05).mean(("model", "index")).values
    assert ((rates > 0.02) & (rates < 0.06)).all()


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        (np.r_[np.zeros(27), 1, 1, 1], "above what was expected.*larger.*too low"),
        (np.r_[np.zeros(27), -1, -1, -1], "below what was expected.*smaller.*too high"),
        (0.4 * np.cos(np.arange(30) / 3), "long runs.*too narrow.*all below the fit"),
        (np.r_[np.zeros(18), -1, np.full(11, np.nan)], "^$"),
        (np.r_[np.full(25, np.nan), 0, 0, 0, 0, -3], "^$"),
    ],
)
def test_the_words_give_the_direction_and_what_it_does(pattern, words):
    errors = pattern + np.random.default_rng(1).normal(0, 0.1, 30)
    assert re.search(words, " ".join(misfits(checks_of(errors[:, None]))))


def test_a_collapse_is_caught_and_sound_data_seldom_are():
    sound, collapsed = misfit_rates([ccda.Schaefer()], TIDY, ([1], [0.4] * 3), 100)
    assert sound <= 0.07
    assert collapsed >= 0.9


def test_the_store_keeps_the_checks(run):
    models = [ccda.Schaefer(), ccda.Fox()]
    run(models, 20, COLLAPSE)
    found = ccda_here("analyze", run.store, "--json").json
    assert (found["warning_codes"][0], found["advice_year"]) == ("misfit", 2021)
    assert "below what was expected" in found["warnings"][0]
    assert found["fit_checks"]["failed"]["data"] == [[[False, False, True]]] * 2
    lead = ccda_here("analyze", run.store).out.partition("For comparison")[0]
    for words in ("Advice for 2021", "85.00 in 2020", "B/Bmsy in 2021", "The models miss the data"):
        assert words in lead
    sound = run(models, 20, TIDY, run.store.with_name("tidy.zarr"))
    assert "misfit" not in ccda.advise(sound).attrs["warning_codes"]


@dataclass
class Flat:
    name: str = "flat"
    rows: int = 30

    def fit(self, data, start=None):
        return ccda.Fit({"ofl": data["index"].mean()})

    def simulate(self, fit, data, rng):
        return {"index": data["index"] * rng.lognormal(0, 0.1, 30)}

    def predicted_index(self, fit, data):
        return np.full(self.rows, fit.quantities["ofl"])


PROGRAM = """
import random, sys
if sys.argv[1] == "fit":
    rows = ["quantity,ofl,1", "diagnostic,converged,1", "predicted,index,NA"]
    open("fit.csv", "w").write("\\n".join(["kind,name,value", *rows, *["predicted,index,6"] * 29]))
else:
    random.seed(sys.argv[2])
    open("simulated.csv", "w").write("index\\n" + f"{1 + random.random()}\\n" * 30)
"""


def test_a_users_model_joins_by_predicting_its_index(run, tmp_path):
    (tmp_path / "model.py").write_text(PROGRAM)
    program = ccda.Command("program", [sys.executable, "model.py"], folder=tmp_path)
    advice = ccda.advise(run([Flat(), program], 2, TIDY))
    assert "long runs for every model" in advice.attrs["warnings"]
    assert ccda.fit_checks(ccda.open_fits(run.store))["observations"].values.tolist() == [
        [30],
        [29],
    ]
    assert (
        "The models miss the data" in ccda.write_report(run.store, tmp_path / "a.html").read_text()
    )
    with pytest.raises(ccda.InputError, match=r"predicted_index.*\(30,\).*\(3,\)"):
        run([Flat(rows=3)], 2, TIDY, tmp_path / "other")


def test_predictions_a_year_ahead_are_those_of_an_extended_kalman_filter():
    """The filter linearises once where the model iterates, so the errors must be small."""
    data = simulated_stock()
    model = ccda.StateSpaceProduction(shape=2, fixed={"sdb": 0.05, "sdf": 0.05})
    data["index"][[7, 8]] = np.nan
    fit = model.fit(data)
    p, r, h = fit.parameters, fit.quantities["r"], 1 / model.steps
    # The states are log depletion, log F, and the year's catch so far over K.
    mean, covariance = np.array([np.log(0.6), np.log(0.18), 0]), np.diag([0.5**2, 3.0**2, 0])

    def update(mean, covariance, row, error, sd):
        gain = covariance @ row / (row @ covariance @ row + sd**2)
        return mean + gain * error, covariance - np.outer(gain, row @ covariance)

    mean[1], covariance[1, 1], expected = fit.states["log_f_k"][0] - np.log(p["k"]), 0.3**2, []
    for catch, index in zip(data["catch"], data["index"], strict=True):
        level = np.log(p["q"][0] * p["k"]) + mean[0]
        expected.append([level, np.sqrt(covariance[0, 0] + p["sdi"][0] ** 2)])
        if index > 0:
            error = np.log(index) - level
            mean, covariance = update(mean, covariance, np.eye(3)[0], error, p["sdi"][0])
        mean[2] = covariance[2] = covariance[:, 2] = 0
        for _ in range(model.steps):
            b, f = np.exp(mean[:2])
            slopes = np.eye(3) + h * np.array([[-r * b, -f, 0], [0, 0, 0], [b * f, b * f, 0]])
            mean = mean + h * np.array([r * (1 - b) - f - p["sdb"] ** 2 / 2, 0, b * f])
            covariance = slopes @ covariance @ slopes.T + h * np.diag([p["sdb"], p["sdf"], 0]) ** 2
        error = np.log(catch / p["k"] / mean[2])
        mean, covariance = update(mean, covariance, np.eye(3)[2] / mean[2], error, p["sdc"])
    (level, sd), (median, log_sd) = np.transpose(expected), model.index_expectations(fit, data)
    np.testing.assert_allclose(np.log(median[5:, 0]), level[5:], atol=sd.min() / 6)
    np.testing.assert_allclose(log_sd[5:, 0], sd[5:], rtol=0.02)
    assert abs(np.log(median / model.predicted_index(fit, data))[5:]).max() > 0.1
