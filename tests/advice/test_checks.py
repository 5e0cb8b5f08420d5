"""Warnings on the data and on the stock, and a checklist that can fail."""

import numpy as np
import pandas as pd
import pytest

import ccda_dask as ccda
from ccda_dask.advice.checklist import TOPICS, checklist, grouped_warnings
from ccda_dask.advice.data_checks import odd_catches
from ccda_dask.advice.stock_checks import implausible
from tests.advice.test_catch_options import cube_of
from tests.support import CASES, ROOT, ccda_here, public_data, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
ESTIMATES = random_estimates(1, replicates=300, failed=0)
TIDY = pd.read_csv(CASES / "tidy.csv", index_col="year")
STORE = ROOT / "tests" / "released" / "0.2.0" / "store.zarr"


def warnings_of(advice):
    lines = (advice.attrs[name].splitlines() for name in ("warning_codes", "warnings"))
    return dict(zip(*lines, strict=True))


def verdicts(cube, **options):
    rows = {
        test: (verdict, note)
        for test, verdict, note in checklist(cube, ccda.advise(cube, **options))
    }
    return {key: rows[topic.test] for key, topic in TOPICS.items() if topic.test in rows}


@pytest.mark.parametrize("factor", [10, 0.1, 0])
def test_a_slipped_digit_is_named_in_any_year_but_a_small_first_catch_is_not(factor):
    years, catches = TIDY.index.to_numpy(), TIDY["catch"].to_numpy()
    assert not list(odd_catches(years, catches))
    for year in years:
        words = "".join(odd_catches(years, np.where(years == year, factor, 1) * catches))
        assert words.count(" in ") == (f" in {year}," in words) == (factor > 1 or year > 1991)


def test_few_real_stocks_have_an_odd_catch():
    for folder in ("stocks", "us-stocks"):
        stocks = pd.read_csv(public_data(f"{folder}/stocks.csv")).groupby("stock")
        odd = [any(odd_catches(s["year"].to_numpy(), s["catch"].to_numpy())) for _, s in stocks]
        assert 0 < np.mean(odd) < 0.1


def test_the_advice_and_the_check_warn_of_an_odd_catch_and_a_stale_index(run, tmp_path):
    table = TIDY.copy()
    table.loc[2005, "catch"], table.loc[2006:, "index"] = 1250, np.nan
    table.to_csv(path := tmp_path / "odd.csv")
    checked = ccda_here("check", path).err
    study = ccda.table_study(path, ["schaefer"])
    model = ccda.Schaefer(priors={"r": (0.4, 0.2), "k": (4000, 0.2)})
    cube = run([model], 10, study.data)
    words = warnings_of(ccda.advise(cube))
    assert "1,250 in 2005, among 100 to 150" in words["odd_catch"]
    assert "of 2005, 15 years before" in words["stale_index"]
    assert words["odd_catch"] in checked
    assert words["stale_index"] in checked
    assert [verdicts(cube)[key][0] for key in ("catches", "index")] == ["fail", "fail"]
    assert ccda_here("check", CASES / "tidy.csv").err == ""
    sound = verdicts(ccda.open_cube(STORE))
    assert {sound[key][0] for key in ("catches", "index", "bmsy", "max_abc", "depleted")} == {
        "pass"
    }


def test_a_bmsy_far_above_every_biomass_is_implausible():
    fits = ccda.open_fits(STORE)
    assert not list(implausible(fits))
    fits["b_bmsy"][1] /= 12 * fits["b_bmsy"][1].max()
    (words,) = implausible(fits)
    assert "12 times the highest biomass in the years that are fitted, for 'schaefer-low'." in words


def lognormal_stock(biomass):
    errors = np.random.default_rng(0).lognormal(0, 0.2, (1, 1, 200))
    return cube_of({"a": 0}, r=0.4, k=1000, n=2.0, biomass=biomass * errors)


def test_a_depleted_stock_is_warned_of_and_can_be_held_to_its_max_abc():
    cube = lognormal_stock(120)
    expected = (cube["ofl"] * np.minimum(1, cube["b_bmsy"] / 0.5)).mean()
    advice, held = ccda.advise(cube), ccda.advise(cube, cap="max_abc")
    assert advice["max_abc"].sel(approach="ensemble") == pytest.approx(expected)
    assert list(warnings_of(advice)) == ["above_max_abc", "depleted"]
    assert list(warnings_of(held)) == ["depleted"]
    assert (held["abc"][1], held["abc_limit"][1]) == (pytest.approx(expected), "max_abc")
    assert warnings_of(ccda.advise(lognormal_stock(500))) == {}


def test_the_studys_cap_is_for_its_own_quantity_and_can_be_lifted():
    cube = lognormal_stock(120).assign_attrs(study='[analysis]\ncap = "max_abc"')
    assert ccda.advise(cube)["abc_limit"][1] == "max_abc"
    assert ccda.advise(cube, cap="none")["abc_limit"][1] == ""
    of_biomass = ccda.advise(cube, "biomass")
    assert of_biomass["abc_limit"][1] == ""
    options = ccda.catch_options(cube, of_biomass, years=1)
    assert options["catch"][options["label"] == "ABC"] == ccda.advise(cube)["abc"][1]


@pytest.mark.parametrize(
    ("biomass", "words"),
    [(120, "below the rule's limit of 0.3, where it allows no fishing"), (200, "fishes at 81%")],
)
def test_the_ices_rule_says_why_it_cuts_the_catch(biomass, words):
    assert words in ccda.advise(lognormal_stock(biomass))["ices_advice"].attrs["reason"]
    assert ccda.advise(lognormal_stock(500))["ices_advice"].attrs["reason"] == ""


def test_an_abc_above_the_median_ofl_is_warned_of():
    """For a lognormal ensemble the ABC passes the median at ra = 1."""
    words = warnings_of(ccda.advise(lognormal_stock(500), ra=[0.5, 2], model_error=0.5))
    assert "at ra = 0.5, is above the median OFL" in words["abc_above_ofl"]


def test_rejected_models_fail_the_checklist_though_they_do_not_move_the_advice():
    alike = np.broadcast_to(ESTIMATES.values[:1, :1], ESTIMATES.shape)
    base = {"nll": [1, 1, 1, 17.3], "n_parameters": [2] * 4}
    cube = ccda.from_estimates({"ofl": alike}, base=base)
    assert warnings_of(ccda.advise(cube)) == {}
    note = "25% of the probability is on models with a ΔAIC of up to 32.6"
    assert verdicts(cube)["probabilities"] == ("fail", note)
    assert verdicts(cube, p="aic")["probabilities"] == ("pass", "")


def test_a_bias_above_the_buffer_fails_the_checklist_though_it_may_be_noise():
    base = np.diag(ESTIMATES.mean("replicate")) / [1, 1, 1.03, 1]
    cube = ccda.from_estimates({"ofl": ESTIMATES}, base={"ofl": base})
    assert "bias" not in warnings_of(ccda.advise(cube, ra=0.05))
    verdict, note = verdicts(cube, ra=0.05)["buffer"]
    assert (verdict, "against a bias of 3.0%" in note) == ("fail", True)
    assert verdicts(cube, ra=2)["buffer"][0] == "pass"


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("p", ["equal", [0.97, 0.01, 0.01, 0.01]])
def test_few_replicates_are_not_called_failed_ones(seed, p):
    estimates = random_estimates(seed, replicates=40, failed=0, spread=0.1)
    advice = ccda.advise(ccda.from_estimates({"ofl": estimates}), p=p)
    assert "The replicates are few" in grouped_warnings(advice)
    assert "Failed or extreme refits matter" not in grouped_warnings(advice)


def test_replicates_that_are_few_because_fits_failed_are():
    cube = ccda.from_estimates({"ofl": random_estimates(0, replicates=300, failed=0.2)})
    assert [verdicts(cube)[key][0] for key in ("replicates", "kept")] == ["pass", "fail"]
