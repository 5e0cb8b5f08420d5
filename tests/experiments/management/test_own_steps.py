"""Each step can be a user's own, and what cannot work is refused before any fit."""

from dataclasses import dataclass

import numpy as np
import pytest

import ccda_dask as ccda
from tests.experiments.management.conftest import STOCK
from tests.plain_models import DATA, Mean

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")


class Pond:
    """A stock that is made up to 500 every year, and is counted without error."""

    def __init__(self, rng):
        self.extra = rng.random()

    def limits(self):
        return {"ofl": 100, "msy": 100}

    def fish(self, catch):
        return {"catch": catch, "f_fmsy": catch / 100, "b_bmsy": 1 + self.extra, "index": 5}


def test_all_four_steps_can_be_replaced(pair, simulate):
    def observe(year, usual, rng):
        return {"index": usual["index"] + year["year"] - 2010}

    def assess(data, assumed):
        assert (len(data["catch"]), len(assumed) <= 1) == (len(data["index"]), True)
        if data["year"][-1] != 2012:
            return {"ofl": 10 * data["index"][-1], "last": data["catch"][-1]}

    def rule(estimates):
        return estimates["ofl"] + estimates["last"] / 100

    trials = simulate(pair[0], {"mine": rule}, 7, 3, truth=Pond, observe=observe, assess=assess)
    first = 10 * STOCK["index"][-1] + STOCK["catch"][-1] / 100
    third, fourth = 50 + first / 100, 60 + first / 100
    # The assessment of 2014, whose data end in 2012, fails.
    expected = [first, first, third, fourth, fourth, 80 + fourth / 100, 90 + fourth / 100]
    np.testing.assert_allclose(trials["catch"].sel(rule="mine"), [expected] * 3)
    measures = ccda.management_measures(trials).isel(rule=0, term=0)
    assert measures["failed_assessments"] == pytest.approx(1 / 7)
    assert np.unique(trials["b_bmsy"]).size == 3
    assert (trials.encoding["fits_run"], trials.attrs["own_steps"]) == (0, "truth observe assess")


def test_a_survey_that_grows_keener_leads_to_overfishing(pair, simulate):
    def creeping(year, usual, rng):
        return {"index": usual["index"] * 1.05 ** (year["year"] - 2009)}

    fair, crept = (
        ccda.management_measures(simulate(pair[0], "ra=2", 12, 40, name, observe=observe))
        for name, observe in {"fair": None, "crept": creeping}.items()
    )
    gap = (crept["p_overfishing"] - fair["p_overfishing"]).sel(term="long")
    assert gap.compute() > 0.3


@dataclass
class Level:
    """A plain model of a stock at 100 times its last index. It fails above an index of 7."""

    name: str = "level"
    fails_above: float = np.inf

    def fit(self, data, start=None):
        series = 100 * data["index"]
        if data["year"].size > 30 and data["index"][-1] > self.fails_above:
            raise ZeroDivisionError
        stock = {"biomass": series[-1], "bmsy": 500, "fmsy": 0.1, "biomass_series": series}
        return ccda.Fit({"ofl": series[-1] / 10, **stock})

    def simulate(self, fit, data, rng):
        return {"index": data["index"] * rng.lognormal(0, 0.1, data["index"].shape)}

    def step_year(self, state, f, draws):
        return {"biomass": state["biomass"] * (1 - f) + 90}, f * state["biomass"]


def test_a_plain_model_assesses_and_is_true_and_its_failures_leave_the_last_advice(run, simulate):
    limit = 1.25 * STOCK["index"][-1]
    cube = run([model := Level(fails_above=limit)], 20, STOCK)
    with pytest.raises(ccda.InputError, match="does not hold all that makes 'level'"):
        simulate(cube, "ra=0")
    with pytest.raises(ccda.InputError, match="another class or other settings"):
        simulate(cube, "ra=0", models=[Level()])
    trials = simulate(cube, "ra=0", 12, 6, lag=0, models=[model]).isel(rule=0).compute()
    has_failed = trials["failed"].values[:, 1:] == 1
    assert 0.1 < has_failed.mean() < 0.95
    np.testing.assert_array_equal(np.diff(trials["advice"]) == 0, has_failed)
    # It sees last year's biomass through an index whose log-sd is near 0.1.
    errors = np.log(trials["estimated_ofl"] / trials["ofl"].shift(year=1))
    assert abs(errors.median()) < 0.12
    assert 0.04 < errors.std() < 0.15


def test_the_other_models_share_the_weight_of_one_that_fails(run, simulate):
    models = [Level("sound"), Level("frail", fails_above=0)]
    cube = run(models, 10, STOCK)
    trials = simulate(cube, "ra=0", 4, 2, lag=0, models=models).isel(year=slice(1, None))
    assert (trials["failed_fits"] == 0.5).all()
    assert not trials["failed"].any()


@pytest.mark.parametrize(
    ("rules", "options", "message"),
    [
        ("ra=2,icse", {}, "'icse' is no rule. Did you mean 'ices'"),
        ("catch=1,000", {}, "write a catch without a comma"),
        ("ra", {}, "'ra' is no rule"),
        ("ra=-1", {}, "ra of 0 or more"),
        ("ra=nan", {}, "ra must be a number"),
        ("catch=inf", {}, "catch of zero or more"),
        ("p-star=45", {}, "P\\*"),
        ("ices,ices", {}, "name of its own"),
        ([lambda estimates: 1], {}, "name the rules in a dict"),
        ([], {}, "Give some rules"),
        ("ra=2", {"years": 0}, "years must be"),
        ("ra=2", {"trials": 1}, "trials must be"),
        ("ra=2", {"lag": -1}, "lag must be"),
        ("ra=2", {"assess_every": 0.5}, "assess_every must be"),
        ("ra=2", {"max_change": 20}, "max_change must be a share"),
        ("ra=2", {"implementation_error": np.nan}, "must be a log-sd"),
        ("ra=2", {"max_f": 0.5}, "multiple of Fmsy"),
        ("ra=2", {"truth_error": -1}, "model error"),
        ("ra=2", {"surveys": ["trawl"]}, "no survey 'trawl'"),
        ("ra=2", {"surveys": []}, "None of the surveys"),
        ("ra=2", {"modle_error": 0.2}, "Did you mean 'model_error'"),
        ("ra=2", {"observe": "yes"}, "observe must be a function"),
        ("ra=2", {"truth": Pond, "max_f": 3}, "for a stored truth"),
        ("ices", {"assess": print}, "ICES rule steps"),
    ],
)
def test_bad_input_is_refused_before_any_cluster_or_store(pair, simulate, rules, options, message):
    with pytest.raises(ccda.InputError, match=message):
        simulate(pair[0], rules, client="tcp://127.0.0.1:9", **options)
    assert not simulate.store.exists()


def test_a_store_that_cannot_be_stepped_or_is_no_truth_of_this_stock_is_refused(
    pair, run, simulate
):
    def refused(message, cube, **options):
        with pytest.raises(ccda.InputError, match=message):
            simulate(cube, "ra=2", client="tcp://127.0.0.1:9", **options)

    def truth(name, **changes):
        return run([ccda.Schaefer()], 4, STOCK | changes, run.store.with_name(f"{name}.zarr"))

    stepless = run([Mean()], 4, DATA)
    refused("There is none for 'mean'", stepless)
    refused("There is none for 'mean'", pair[0], truth=stepless)
    refused("lacks '1'.*own surveys are 'sonar'", pair[0], truth=truth("a", index_names=["sonar"]))
    refused("same units", pair[0], truth=truth("b", catch=1000 * STOCK["catch"]))
    refused(
        "end in 2009, and the truth's in 2010", pair[0], truth=truth("c", year=STOCK["year"] + 1)
    )
    assert not simulate.store.exists()


@pytest.mark.parametrize(
    ("rules", "options", "message"),
    [
        ({"mine": lambda estimates: -1}, {}, "'mine' must return one catch .* -1 in 2010"),
        ({"mine": lambda estimates: estimates["f"]}, {}, "rule 'mine' raised KeyError: 'f'"),
        ("ra=2", {"observe": lambda *_: {"sonar": 1}}, "returns 'sonar'"),
        ("ra=2", {"observe": lambda *_: 1}, "observe must return a dict"),
        ("ra=2", {"assess": lambda *_: {"abc": 1}}, "among them 'ofl'"),
        ("perfect", {"truth": lambda rng: 1}, "truth raised AttributeError"),
    ],
)
def test_a_step_that_misbehaves_is_named(pair, simulate, rules, options, message):
    with pytest.raises(ccda.InputError, match=message):
        simulate(pair[0], rules, **options)


def test_a_bootstrap_that_fails_is_counted_and_tried_again(run, simulate):
    models = [Level("sound"), Level("frail", fails_above=0)]
    options = {"lag": 0, "models": models, "bootstrap_every": 2, "replicates": 3}
    trials = simulate(run(models, 10, STOCK), "ra=0", 4, 2, **options)
    np.testing.assert_array_equal(trials["failed_bootstrap"][0, 0], [np.nan, np.nan, 1, 1])
    page = ccda.write_simulation(trials, run.store.with_name("page.html")).read_text()
    assert "100.0% of those bootstraps failed" in page
