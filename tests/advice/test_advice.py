import csv

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ccda_dask as ccda
from tests.analysis import plain
from tests.support import CASES, ccda_here, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
ESTIMATES = random_estimates(1, replicates=300, failed=0)
CUBE = ccda.from_estimates({"ofl": ESTIMATES, "max_abc": 0.6 * ESTIMATES})


def test_a_sound_ensemble_gives_advice_and_no_warning():
    advice = ccda.advise(CUBE.drop_vars("max_abc"), ra=[2, 4], p_star=0.4)
    result = ccda.decide(CUBE, ra=[0, 2, 4])
    assert advice.attrs["warnings"] == ""
    assert advice["ofl"] == result["optimum"][0]
    values, mass = plain.mixture(
        plain.usable(ESTIMATES), np.full(4, 0.25), result["weight"].values[0]
    )
    held = [plain.order_mean(values, ra, mass) for ra in (2, 4)]
    np.testing.assert_allclose(advice["abc"], np.minimum(result["optimum"].values[1:], held))
    assert advice["p_star_abc"] == plain.quantile(values, mass, 0.4)
    np.testing.assert_allclose(
        advice["abc_p_star"], [mass[values <= abc].sum() for abc in advice["abc"].values]
    )


def test_caps_hold_the_advice_down_and_say_so():
    skewed = ccda.from_estimates({"ofl": ESTIMATES**3})
    result = ccda.decide(skewed, ra=[0, 0.1])
    capped = ccda.advise(skewed, ra=0.1, cap_at_median=True)
    assert capped["ofl"] == result["median"][0] < result["optimum"][0]
    assert capped["abc"] == result["median"].min()
    assert capped["ofl_limit"] == "the median"
    capped = ccda.advise(CUBE, ra=2, cap="max_abc")
    np.testing.assert_allclose(capped["abc"], 0.6 * ccda.decide(CUBE, ra=0)["optimum"])
    np.testing.assert_allclose(capped["buffer"], 0.4)
    assert capped["abc_limit"] == "max_abc"


def test_weights_that_lean_to_high_estimates_cannot_undo_the_buffer():
    weights = ccda.decide(CUBE, ra=[0, 0.2])["weight"].copy()
    means = ESTIMATES.mean(("pivot", "replicate")).values
    weights[:] = np.eye(4)[[means.argmin(), means.argmax()]]
    advice = ccda.advise(CUBE, ra=0.2, weights=weights)
    assert advice["optimum"] > advice["ofl"] > advice["abc"]
    assert advice["abc"] == pytest.approx(
        plain.order_mean(ESTIMATES.values[:, means.argmin()], 0.2)
    )
    assert advice["abc_limit"] == "the OFL's ensemble"


@given(
    st.integers(0, 1000),
    st.floats(0.1, 0.7),
    st.lists(st.floats(0.01, 10), min_size=2, max_size=4, unique=True),
    st.sampled_from([{}, {"model_error": 0.4}, {"cap_at_median": True}, {"method": "ccma"}]),
)
@settings(max_examples=15)
def test_the_abc_never_rises_with_ra(seed, spread, ras, options):
    cube = ccda.from_estimates({"ofl": random_estimates(seed, 3, 30, spread=spread)})
    advice = ccda.advise(cube, ra=sorted(ras), target="mean", **options)
    assert (np.diff([advice["ofl"], *advice["abc"]]) <= 0).all()
    assert (advice["abc"] <= advice["optimum"]).all()
    assert (advice["abc"] < advice["ofl"]).all() or "cap_at_median" in options


def test_a_jump_in_the_weights_does_not_raise_the_abc():
    cube = ccda.from_estimates({"ofl": random_estimates(14, replicates=30, spread=0.65)})
    lower, higher = (ccda.advise(cube, ra=ra) for ra in (6, 8))
    assert higher["optimum"].item() > 1.1 * lower["optimum"].item()
    assert higher["abc"].item() == lower["abc"].item()
    assert "its level at ra = " in higher["abc_limit"].item()


def test_the_demo_keeps_the_papers_abc(demo_cube):
    advice = ccda.advise(demo_cube)
    assert [advice["ofl"], advice["abc"][1]] == pytest.approx([0.2525, 0.2258], abs=5e-5)
    assert advice["abc_limit"][1] == ""


def test_the_implied_ra_gives_back_its_policy():
    ra = ccda.implied_ra(CUBE, buffer=0.15)
    np.testing.assert_allclose(ccda.advise(CUBE, ra=ra)["buffer"], 0.15, rtol=1e-5)
    advice = ccda.advise(CUBE, ra=ccda.implied_ra(CUBE, p_star=0.4), p_star=0.4)
    np.testing.assert_allclose(advice["abc"], advice["p_star_abc"], rtol=1e-5)


def test_for_one_lognormal_model_the_implied_ra_has_a_closed_form():
    """The mean of order 1 - ra is the arithmetic mean times exp(-ra sigma² / 2)."""
    values = np.random.default_rng(0).lognormal(0, 0.3, (1, 1, 100_000))
    implied = ccda.implied_ra(ccda.from_estimates({"ofl": values}), buffer=0.1)
    np.testing.assert_allclose(implied, -2 * np.log(0.9) / 0.3**2, rtol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"buffer": 0.95}, "No ra from 0"), ({"p_star": 0.6}, "at most 0.5"), ({}, "either a buffer")],
)
def test_impossible_policies_are_refused(options, message):
    with pytest.raises(ccda.InputError, match=message):
        ccda.implied_ra(CUBE, **options)


def test_sensitivity_is_the_analysis_under_each_rule(demo_cube):
    with pytest.warns(ccda.CcdaWarning, match="sensitive to which fits are kept"):
        advice = ccda.advise(demo_cube)
    finite = advice.sel(rule="failed but finite fits kept")
    np.testing.assert_allclose(
        finite["rule_optimum"], ccda.decide(demo_cube, keep="finite")["optimum"]
    )
    assert finite["rule_change"].sel(ra=0) > 0.1
    assert (
        abs(advice["rule_change"].sel(rule=["looser thresholds", "stricter thresholds"])) < 0.01
    ).all()


@pytest.mark.parametrize(
    ("where", "value", "message"),
    [
        ((1, 2, slice(200)), np.nan, "100 of 300 for pivot 'm1', where candidate 'm2' fails most"),
        ((..., slice(50, None)), np.nan, "Few replicates are usable"),
        ((1, slice(None), slice(3)), 40.0, "dominate the risk at ra = 0"),
        ((1, slice(None), 0), 0.001, "dominate the order mean at ra = 2"),
    ],
)
def test_weak_advice_is_warned_of(where, value, message):
    estimates = ESTIMATES.copy()
    estimates.values[where] = value
    assert message in ccda.advise(ccda.from_estimates({"ofl": estimates})).attrs["warnings"]


def test_exported_tables_hold_the_numbers_and_run_no_formula(tmp_path):
    names = ["=1+1", "-b", 'c, "d"', "é"]
    result = ccda.advise(ccda.from_estimates({"ofl": ESTIMATES.values}, names=names), ra=[-1, 2])
    paths = ccda.export_tables(result, tmp_path / "new")
    assert tmp_path / "new" / "result.csv" in paths
    with (tmp_path / "new" / "result_by_ra_candidate.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["candidate"] for row in rows[:4]] == ["'=1+1", "'-b", 'c, "d"', "é"]
    assert [float(row["ra"]) for row in rows] == [-1] * 4 + [2] * 4
    assert [float(row["weight"]) for row in rows] == result["weight"].values.ravel().tolist()


def test_refits_that_miss_their_base_fit_are_warned_of():
    base = np.diag(ESTIMATES.mean("replicate")) / [1, 1.1, 1.3, 1]
    advice = ccda.advise(ccda.from_estimates({"ofl": ESTIMATES}, base={"ofl": base}))
    assert "differs by +10.0% for 'm1', +30.0% for 'm2'. " in advice.attrs["warnings"]


def test_a_shift_is_held_against_the_buffer():
    base = np.diag(ESTIMATES.mean("replicate")) / [1, 1, 1.12, 1]
    cube = ccda.from_estimates({"ofl": ESTIMATES}, base={"ofl": base})
    small, large = (ccda.advise(cube, ra=ra) for ra in (1, 4))
    assert small["buffer"] < 0.12 < large["buffer"]
    assert (small.attrs["warning_codes"], large.attrs["warning_codes"]) == ("bias", "")


def with_aic(nll, **options):
    base = {"nll": nll, "n_parameters": [2, 3, 2, 2]}
    return ccda.from_estimates({"ofl": ESTIMATES}, base=base, **options)


def test_updated_probabilities_are_the_studys_times_the_aic_likelihoods():
    cube = with_aic([1, 1, 2, -900], p=[0.2, 0.3, 0.5, 0])
    expected = np.array([0.2, 0.3 / np.e, 0.5 / np.e, 0])
    np.testing.assert_allclose(ccda.decide(cube, p="updated")["p"], expected / expected.sum())


def test_rejected_models_are_warned_of_only_if_they_move_the_advice():
    cube = with_aic([1, 1, 20, 20])
    advice = ccda.advise(cube)
    assert advice["delta_aic"].values.tolist() == [0, 2, 38, 38]
    assert advice.attrs["warning_codes"] == "probabilities"
    assert "reject 'm2', 'm3' by more than 10 AIC units, yet 50%" in advice.attrs["warnings"]
    np.testing.assert_allclose(
        advice["rule_optimum"].sel(rule="AIC probabilities"), ccda.decide(cube, p="aic")["optimum"]
    )
    for p in ("updated", [0.5, 0.48, 0.01, 0.01]):
        assert ccda.advise(cube, p=p).attrs["warnings"] == ""


def test_the_p_star_of_a_buffer_gives_that_buffer_by_the_rule():
    advice = ccda.advise(CUBE, ra=2, sigma=0.5)
    by_rule = ccda.p_star_buffer(0.5, advice["buffer_p_star"].item())
    assert by_rule["buffer"].item() == pytest.approx(advice["buffer"].item())


@pytest.mark.parametrize(
    "options",
    [
        {"cap_at_median": True},
        {"weights": [0.7, 0.1, 0.1, 0.1]},
        {"method": "ccma", "target": "mean"},
    ],
)
def test_the_implied_ra_honours_caps_and_weights(options):
    cube = ccda.from_estimates({"ofl": ESTIMATES**2})
    ra = ccda.implied_ra(cube, buffer=0.15, **options)
    assert ra != pytest.approx(ccda.implied_ra(cube, buffer=0.15), rel=0.01)
    assert ccda.advise(cube, ra=ra, **options)["buffer"].item() == pytest.approx(0.15, rel=1e-3)


def test_a_cap_can_leave_no_ra_for_a_buffer():
    with pytest.raises(ccda.InputError, match=r"No ra gives .* max_abc holds it"):
        ccda.implied_ra(CUBE, buffer=0.15, cap="max_abc")


def test_extreme_estimates_are_warned_of_with_their_true_effect(tmp_path):
    ccda_here("import", CASES / "one-tiny-estimate.csv", "--store", tmp_path / "a.zarr")
    cube = ccda.open_cube(tmp_path / "a.zarr").load()
    advice = ccda.advise(cube, ra=2)
    without = ccda.decide(ccda.from_estimates({"ofl": cube["ofl"].where(cube["ofl"] > 1)}), ra=2)
    factor = (without["optimum"] / advice["optimum"]).item()
    assert 1 + advice["optimum_shift_by_few"].item() == pytest.approx(factor, rel=0.01)
    assert "a factor of 1,8" in advice.attrs["warnings"]
