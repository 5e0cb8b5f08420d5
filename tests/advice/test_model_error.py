"""An error that all the models share, against closed forms and plain simulation."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import ccda_dask as ccda
from ccda_dask.advice.stock_status import cloud_of
from ccda_dask.analysis import selection
from tests.advice.test_catch_options import cube_of, random_cube
from tests.analysis import plain
from tests.support import ROOT, ccda_here, random_estimates

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
ESTIMATES = random_estimates(3, replicates=80)
CUBE = ccda.from_estimates({"ofl": ESTIMATES})
STORE = ROOT / "tests" / "released" / "0.2.0" / "store.zarr"


@given(st.floats(0.01, 2), st.floats(0.1, 4))
@settings(max_examples=6)
def test_the_ofl_stays_and_the_abc_is_multiplied_by_the_errors_order_mean(sd, ra):
    without, advice = (ccda.advise(CUBE, ra=ra, model_error=error) for error in (0, sd))
    assert advice["ofl"] == without["ofl"]
    assert advice["optimum"] == without["optimum"]
    np.testing.assert_allclose(advice["abc"], without["abc"] * np.exp(-ra * sd**2 / 2))
    np.testing.assert_allclose(advice["buffer"] - advice["model_error_buffer"], without["buffer"])
    assert advice["implied_sigma"] == pytest.approx(np.hypot(without["implied_sigma"], sd))
    assert without["model_error_buffer"] == 0


@pytest.mark.parametrize("sd", [0.001, 0.6])
@pytest.mark.parametrize("is_streamed", [False, True])
def test_the_ofls_distribution_is_a_mixture_of_lognormals(sd, is_streamed, monkeypatch):
    if is_streamed:
        monkeypatch.setattr(selection, "IN_MEMORY_BYTES", 0)
        monkeypatch.setattr("ccda_dask.analysis.engine.IN_MEMORY_BYTES", 0)
    cube = CUBE.chunk(pivot=2, replicate=50) if is_streamed else CUBE
    weights = [0.1, 0.2, 0, 0.7]
    advice = ccda.advise(cube, ra=0.5, weights=weights, model_error=sd, p_star=0.4)
    values, mass = plain.mixture(plain.usable(ESTIMATES), np.full(4, 0.25), weights)

    def below(limit):
        return mass @ stats.lognorm.cdf(limit, sd, scale=values * np.exp(-(sd**2) / 2))

    levels = {"ofl_lower": 0.05, "p_star_abc": 0.4, "ofl_median": 0.5, "ofl_upper": 0.95}
    for name, level in levels.items():
        expected = optimize.brentq(lambda limit, level=level: below(limit) - level, 1e-3, 1e3)
        assert advice[name] == pytest.approx(expected, rel=1e-6)
    assert advice["abc_p_star"].item() == pytest.approx(below(advice["abc"].item()), abs=1e-6)


def test_the_figures_mass_function_has_the_error_and_the_papers_has_none():
    cube = ccda.from_estimates({"ofl": np.full((1, 1, 5), 100.0)})
    binned = ccda.mass_function(cube, ccda.advise(cube, ra=0, model_error=0.5)).isel(ra=0)
    edges = binned["value"] + binned["value"][0]
    expected = stats.lognorm.cdf(edges, 0.5, scale=100 * np.exp(-0.125))
    np.testing.assert_allclose(binned["cumulative"], expected, atol=2e-4)
    asking = cube.assign_attrs(study="[analysis]\nmodel_error = 0.5")
    assert ccda.mass_function(asking, ccda.decide(asking, ra=0))["mass"].max() == 1


def test_a_cap_at_the_median_and_the_error_do_not_compound():
    cube = ccda.from_estimates({"ofl": np.full((1, 1, 5), 100.0)})
    advice = ccda.advise(cube, ra=[0.7, 2], model_error=0.6, cap_at_median=True)
    np.testing.assert_allclose(advice["abc"], 100 * np.exp([-0.18, -0.36]))
    assert advice["abc_limit"].values.tolist() == ["the median", ""]


def certain_stock(biomass, replicates=40):
    """Its MSY is 100 and its Bmsy 500, and last year's catch was 90."""
    return cube_of({"a": 0}, r=np.full((1, 1, replicates), 0.4), k=1000, n=2.0, biomass=biomass)


@pytest.mark.parametrize(("biomass", "threshold"), [(400.0, 1), (600.0, 1), (300.0, 0.5)])
def test_the_status_of_a_certain_stock_is_bivariate_lognormal(biomass, threshold):
    cube, sd = certain_stock(biomass), 0.6
    advice = ccda.advise(cube, model_error=sd, overfished_below=threshold)
    medians, sds = np.array([biomass / 500, 90 / (0.2 * biomass)]), sd * np.sqrt([0.5, 1])
    for name, median, spread in zip(("b_bmsy", "f_fmsy"), medians, sds, strict=True):
        expected = stats.lognorm.ppf([0.5, 0.05, 0.95], spread, scale=median)
        np.testing.assert_allclose(advice[name], expected, rtol=1e-9)
    scores = np.log([threshold / medians[0], medians[1]]) / sds
    chances = advice["p_overfished"], advice["p_overfishing"]
    np.testing.assert_allclose(chances, stats.norm.cdf(scores))
    both = stats.multivariate_normal.cdf(scores, cov=[[1, 0.5**0.5], [0.5**0.5, 1]])
    assert advice["kobe_share"].sel(quadrant="both") == pytest.approx(both, abs=1e-5)
    assert advice["kobe_share"].sum() == pytest.approx(1)
    low, high = cloud_of(cube, advice, 2000)
    assert np.mean((low < threshold) & (high > 1)) == pytest.approx(both, abs=0.01)


def test_a_closed_fishery_has_no_overfishing_whatever_the_error():
    cube = certain_stock(400.0)
    advice = ccda.advise(cube.assign(f_fmsy=0 * cube["f_fmsy"]), model_error=3)
    assert advice["f_fmsy"].values.tolist() == [0, 0, 0]
    assert advice["p_overfishing"] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("replicates", [6, 500])
def test_catch_options_agree_with_a_plain_simulation_of_the_error(replicates):
    cube, sd, catches = certain_stock(400.0, replicates), 0.6, [40, 80, 120]
    advice = ccda.advise(cube, model_error=sd, overfished_below=0.8)
    options = ccda.catch_options(cube, advice, catches, 4)
    first = stats.lognorm.cdf(catches, sd, scale=80 * np.exp(-(sd**2) / 2))
    np.testing.assert_allclose(options["p_overfishing"][:, 0], first, atol=0.015)
    in_depletion, in_size = np.random.default_rng(0).normal(0, sd / 2**0.5, (2, 200_000))
    k = 1000 * np.exp(in_size - sd**2 / 2)
    for catch in catches:
        biomass, expected = 0.4 * k * np.exp(in_depletion), []
        for _ in range(4):
            overfishing = np.mean(catch > 0.2 * biomass)
            biomass = np.maximum(biomass + 0.4 * biomass * (1 - biomass / k) - catch, 0)
            expected.append([overfishing, np.mean(biomass < 0.8 * k / 2)])
        chances = options[["p_overfishing", "p_overfished"]].sel(catch=catch).to_dataarray().T
        np.testing.assert_allclose(chances, expected, atol=0.015)


def test_the_ices_rule_takes_its_percentile_with_the_error():
    expected = stats.lognorm.ppf(0.35, 0.6, scale=120 * np.exp(-0.18))
    assert ccda.advise(certain_stock(600.0), model_error=0.6)["ices_advice"] == pytest.approx(
        expected
    )


def test_the_studys_error_is_lazy_and_the_same_by_every_route(no_computing):
    cube = random_cube(2, 60)
    cube["biomass_series"] = cube["biomass"] * xr.DataArray([1, 2], {"year": [2000, 2001]})
    asking = cube.assign_attrs(study="[analysis]\nmodel_error = 0.5\noverfished_below = 0.7")
    lazy = asking.chunk(pivot=1, replicate=25)
    with no_computing():
        decision = ccda.decide(lazy)
        status = ccda.stock_status(lazy, decision)
        options = ccda.catch_options(lazy, decision, [0, 60, 90], 3)
    advice = ccda.advise(cube, model_error=0.5, overfished_below=0.7)
    xr.testing.assert_allclose(ccda.advise(asking), advice)
    xr.testing.assert_allclose(status.compute(), ccda.stock_status(cube, advice))
    xr.testing.assert_allclose(status["b_bmsy"].compute(), advice["b_bmsy"])
    xr.testing.assert_allclose(options.compute(), ccda.catch_options(cube, advice, [0, 60, 90], 3))
    assert (options["p_overfishing"].diff("catch") > 0).all()
    xr.testing.assert_identical(decision["optimum"].compute(), ccda.decide(cube)["optimum"])
    narrow = ccda.stock_status(asking, ccda.advise(asking, model_error=0))["biomass"]
    assert (status["biomass"].sel(statistic="upper") > 1.5 * narrow.sel(statistic="upper")).all()


def test_the_implied_ra_allows_for_the_error():
    cube = ccda.from_estimates({"ofl": np.full((1, 1, 5), 100.0)})
    ra = ccda.implied_ra(cube, buffer=0.3, model_error=0.6)
    assert ra == pytest.approx(-2 * np.log(0.7) / 0.36)
    assert ccda.implied_ra(cube, p_star=0.5, model_error=0.6) == pytest.approx(1)


def test_the_commands_and_the_report_say_what_comes_from_the_error(tmp_path):
    flags = STORE, "--model-error", 0.6, "--overfished-below", "50%"
    document = ccda_here("analyze", *flags, "--json").json
    assert (document["model_error"], document["overfished_below"]) == (0.6, 0.5)
    points = f"{100 * document['results'][1]['model_error_buffer']:.1f} points of it from the model"
    assert ccda_here("report", *flags, "-o", tmp_path / "a.html").status == 0
    for text in (ccda_here("analyze", *flags).out, (tmp_path / "a.html").read_text()):
        assert points in text
        assert "overfished (below 0.5 of Bmsy)" in text
    assert "B below 0.5 of Bmsy" in ccda_here("options", *flags, "--years", 1).out
    assert "model error" not in ccda_here("analyze", STORE).out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"model_error": -0.1}, "from 0 to 3"),
        ({"model_error": 60}, "such as 0.6"),
        ({"model_error": np.nan}, "but is nan"),
        ({"model_error": "0.6"}, "but is '0.6'"),
        ({"overfished_below": 0}, "a share of Bmsy"),
        ({"overfished_below": 50}, "such as 0.5"),
    ],
)
def test_what_cannot_be_meant_is_refused(options, words):
    with pytest.raises(ccda.InputError, match=words):
        ccda.advise(CUBE, **options)


def test_negative_estimates_take_no_error():
    with pytest.raises(ccda.InputError, match="cannot be negative"):
        ccda.advise(ccda.from_estimates({"ofl": ESTIMATES - 1}), ra=0, model_error=0.3)
