"""The status and the catch options, on cubes of known production models."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ccda_dask as ccda
from ccda_dask.core.seeds import generator
from tests.advice.known_stocks import STEPS, cube_of, fits_of, plain_f, plain_year, random_cube
from tests.support import ROOT, ccda_here

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")


def plain_course(fit, steps, catch, draws):
    biomass, n = fit["biomass"], fit["n"]
    for errors in draws:
        if not biomass:
            yield catch > 0, True
            continue
        f = plain_f(fit, steps, biomass, catch, errors)
        biomass = plain_year(fit, steps, biomass, f, errors)[1]
        yield f > fit["r"] / n, biomass < fit["k"] * n ** (1 / (1 - n))


def test_catch_options_agree_with_a_plain_projection(no_computing):
    cube, catches, weights = random_cube(0), [0, 60, 110, 300], [0.3, 0.7]
    result = ccda.decide(cube, ra=0, p=[0.6, 0.4], weights=weights)
    expected = np.zeros((4, 6, 2))
    for pivot, p in zip(STEPS, (0.6, 0.4), strict=True):
        usable = cube.sel(pivot=pivot).dropna("replicate")
        for (name, steps), weight in zip(STEPS.items(), weights, strict=True):
            for number in usable["replicate"].values.tolist():
                one = usable.sel(candidate=name, replicate=number)
                fit = {key: each.item() for key, each in one.items()}
                draws = generator(5, f"future of {pivot}", number).standard_normal((6, steps))
                events = [list(plain_course(fit, steps, catch, draws)) for catch in catches]
                expected += p * weight * np.array(events) / usable.sizes["replicate"]
    with no_computing():
        lazy = ccda.catch_options(cube.chunk(pivot=1, replicate=7), result, catches, 6, seed=5)
    for found in (lazy.compute(), ccda.catch_options(cube, result, catches, 6, seed=5)):
        np.testing.assert_allclose(found["p_overfishing"], expected[..., 0], atol=1e-12)
        np.testing.assert_allclose(found["p_overfished"], expected[..., 1], atol=1e-12)
    assert 0.1 < expected[2, 3, 0] < 0.9


@pytest.mark.parametrize(("biomass", "catch"), [(100, 0), (900, 130)])
def test_without_error_the_stock_crosses_bmsy_when_the_closed_form_says(biomass, catch):
    """dB/dt = -(r/K) ((B - K/2)² + c), with c = K (C - MSY) / r, has a tangent for a solution."""
    cube = cube_of({"a": 64}, r=np.full((1, 1, 2), 0.4), k=1000, n=2.0, biomass=biomass, sdb=0.0)
    root = np.sqrt(complex(1000 * (catch - 100) / 0.4))
    time = (np.arctan((biomass - 500) / root) / root * 1000 / 0.4).real
    found = ccda.catch_options(cube, ccda.decide(cube, ra=0), [catch], 15)["p_overfished"]
    assert 3 < time < 12
    np.testing.assert_array_equal(found[0], (np.arange(1, 16) > time) == bool(catch))


@given(st.integers(0, 1000), st.lists(st.floats(1e-3, 1000), min_size=2, max_size=4))
def test_no_catch_is_no_overfishing_and_more_is_never_safer(seed, catches):
    cube = random_cube(seed, 6)
    found = ccda.catch_options(cube, ccda.decide(cube, ra=0), [0, *catches], 4)
    assert not found["p_overfishing"][0].any()
    for name in ("p_overfishing", "p_overfished"):
        assert (found[name].diff("catch") >= -1e-12).all()


@pytest.mark.parametrize(("biomass", "share"), [(600, 1), (200, 0.8), (140, 0)])
def test_the_ices_rule_of_a_lognormal_stock(biomass, share):
    scores = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[None, None]
    cube = cube_of({"a": 0}, r=0.4, k=1000, n=2.0, biomass=biomass * np.exp(0.3 * scores))
    expected = share * 0.2 * biomass * np.exp(0.3 * stats.norm.ppf(0.35))
    assert ccda.advise(cube)["ices_advice"] == pytest.approx(expected, rel=1e-3)


def test_the_status_is_a_lazy_reduction_with_the_ofls_weights(no_computing):
    cube = random_cube(1, 200)
    cube["biomass_series"] = cube["biomass"] * xr.DataArray([1, 2], {"year": [2000, 2001]})
    advice, neutral = ccda.advise(cube, ra=2, p=[0.2, 0.8]), ccda.decide(cube, ra=0, p=[0.2, 0.8])
    with no_computing():
        lazy = cube.chunk(pivot=1, replicate=60)
        found = ccda.stock_status(lazy, ccda.decide(lazy, p=[0.2, 0.8]))
    found, usable = found.compute(), cube["ofl"].notnull().all("candidate")
    masses = neutral["p"] * neutral["weight"][0] * usable / usable.sum("replicate")
    low, high = cube["b_bmsy"] < 1, cube["f_fmsy"] > 1
    shares = [
        (masses * each).sum() for each in (~low & ~high, low & ~high, ~low & high, low & high)
    ]
    np.testing.assert_allclose(found["kobe_share"], shares)
    assert found["p_overfished"] == pytest.approx((masses * low).sum())
    for values, limits in (
        (cube["f_fmsy"], found["f_fmsy"]),
        (2 * cube["biomass"], found["biomass"][:, 1]),
    ):
        below = (masses * (values <= limits)).sum(masses.dims)
        np.testing.assert_allclose(below, [0.5, 0.05, 0.95], atol=0.004)
    xr.testing.assert_allclose(found, ccda.stock_status(cube, advice))
    xr.testing.assert_allclose(found["b_bmsy"], advice["b_bmsy"])


def test_a_store_of_format_1_gets_what_it_allows(tmp_path):
    store = ROOT / "tests" / "cube" / "format_1" / "store.zarr"
    found = ccda_here("options", store, "--catches", "0,1e9", "--years", 2, "--json").json
    advice = ccda_here("analyze", store, "--json").json
    np.testing.assert_allclose(found["p_overfishing"], [[0, 0], [1, 1]])
    assert found["years"][0] == advice["advice_year"]
    assert {"stock_status", "fit_checks", "ices_advice"} <= advice.keys()
    flags = "--catches", 0, "--f", 1, "--years", 1, "--interim", 0, "--risk", 0.5, "--json"
    later = ccda_here("options", store, *flags).json
    assert (later["years"], later["catches"]) == ([advice["advice_year"] + 1], [0, None])
    assert later["largest_catch"] == pytest.approx(later["caught"]["median"][1][0], rel=0.1)
    assert {type(year) for year in later["rebuilt_year"]} <= {int, type(None)}
    assert "no fishing" in ccda_here("options", store).out
    page = ccda.write_report(store, tmp_path / "a.html").read_text()
    assert "format 1, and lacks standard errors" in page
    assert "Chance of overfishing in each year" in page
    assert "zero or more" in ccda_here("options", store, "--catches", "-1").err


def test_fits_without_a_step_or_a_status_are_told_what_they_lack():
    cube = ccda.from_estimates({"ofl": np.ones((1, 1, 3))}, names=["mine"])
    with pytest.raises(ccda.InputError, match=r"none for 'mine'.*step_year"):
        ccda.catch_options(cube, ccda.decide(cube), [1])
    with pytest.raises(ccda.InputError, match="needs every fit's b_bmsy"):
        ccda.stock_status(cube, ccda.decide(cube))
    cube.attrs["model_fingerprints"] = '{"mine": {"type": "StockSynthesis", "code": ""}}'
    with pytest.raises(ccda.InputError, match="Stock Synthesis keeps its own forecast"):
        ccda.advise(cube, interim=1)


def plain_scenario(fit, steps, draws, choose):
    """Return each year's catch, last biomass and F. ``choose`` gives a catch or an F."""
    biomass, rows = fit["biomass"], []
    for year, errors in enumerate(draws):
        kind, level = choose(year, biomass)
        f = plain_f(fit, steps, biomass, level, errors) if kind == "catch" else level
        catch, biomass = plain_year(fit, steps, biomass, f, errors)
        rows.append([catch, biomass, f])
    return rows


def test_every_kind_of_scenario_agrees_with_a_plain_projection(no_computing):
    cube = random_cube(3, 40)
    advice = ccda.advise(cube, p=[0.6, 0.4], weights=[0.3, 0.7])
    abc, courses, masses = advice["abc"].sel(ra=2).item(), [], []
    for labels, steps, fit in fits_of(cube):
        fmsy, calm = fit["umsy"], np.zeros(steps)

        def by_rule(_, biomass, fit=fit, steps=steps, calm=calm):
            return "catch", abc * plain_year(fit, steps, biomass, fit["umsy"], calm)[0] / fit["ofl"]

        rules = (
            lambda year, _: ("catch", [10, 30, 20, 20][year]),
            lambda *_, f=0.5 * fmsy: ("f", f),
            lambda *_, f=0.4 * fit["f_fmsy"] * fmsy: ("f", f),
            by_rule,
        )
        rng = generator(1, f"future of {labels['pivot']}", labels["replicate"])
        draws = rng.standard_normal((4, steps))
        courses.append([plain_scenario(fit, steps, draws, rule) for rule in rules])
        share = (advice["p"] * advice["ofl_weight"] / advice["usable"]).to_series()
        masses.append(share[labels["pivot"], labels["candidate"]])
    asked = {"yearly": [10, 30, 20], "f": 0.5, "last_f": 0.4, "abc_rule": True, "years": 4}
    with no_computing():
        lazy = ccda.catch_options(cube.chunk(replicate=7), advice, **asked)
    options = ccda.catch_options(cube, advice, **asked)
    xr.testing.assert_identical(lazy.compute(), options)
    assert options["year"].values.tolist() == [2020, 2021, 2022, 2023]
    for at, name in enumerate(("caught", "biomass", "f")):
        values = np.array(courses)[..., at, None]
        below, not_above = (
            np.tensordot(masses, values < options[name].values * margin, 1)
            for margin in (1 - 1e-7, 1 + 1e-7)
        )
        levels = np.array([0.5, 0.05, 0.95])
        assert (below <= levels + 0.012).all(), name
        assert (not_above >= levels - 0.012).all(), name
    np.testing.assert_allclose(options["caught"].sel(scenario="the ABC rule")[0], abc)


def test_the_abc_rule_regains_its_buffer_as_a_capped_stock_rebuilds():
    sizes = np.array([1000, 1400])
    cube = cube_of({"a": 0}, r=0.6, k=sizes[None, None], n=2.0, biomass=0.2 * sizes)
    advice = ccda.advise(cube, cap="max_abc")
    options = ccda.catch_options(cube, advice, abc_rule=True, years=12).squeeze()
    buffered, capped = ccda.advise(cube)["abc"].item(1), advice["abc"].item(1)
    biomass, catches = 0.2 * sizes, []
    for _ in range(12):
        growth, share = biomass / (0.2 * sizes), np.minimum(4 * biomass / sizes, 1)
        catches.append(np.minimum(buffered * growth, capped * growth * share / 0.8))
        biomass = biomass + 0.6 * biomass * (1 - biomass / sizes) - catches[-1]
    assert catches[0] == pytest.approx([capped] * 2)
    assert catches[-1][1] == pytest.approx(buffered * growth[1])
    ends = options["caught"].sel(statistic=["lower", "upper"])
    np.testing.assert_allclose(ends, np.sort(catches), rtol=1e-6)


def test_intervals_hold_the_model_error_over_many_blocks():
    """At a fixed F, the catch has the whole error, and the biomass over Bmsy a known part of it."""
    cube = cube_of({"a": 0}, r=np.full((1, 1, 4600), 1e-9), k=1000, n=2.0, biomass=400)
    options = ccda.catch_options(cube, ccda.advise(cube, model_error=0.4), years=1, f=1).squeeze()
    scores = stats.norm.ppf([0.5, 0.05, 0.95])
    np.testing.assert_allclose(options["caught"], 2e-7 * np.exp(0.4 * scores - 0.08), rtol=0.01)
    np.testing.assert_allclose(options["b_bmsy"], 0.8 * np.exp(0.4 * scores / 2**0.5), rtol=0.01)


@pytest.mark.parametrize("model_error", [0, 0.3])
def test_an_interim_year_is_like_any_other(model_error):
    cube = random_cube(4)
    advice = ccda.advise(cube, weights=[0.5, 0.5], model_error=model_error)
    whole = ccda.catch_options(cube, advice, years=5, yearly=[70, 50, 60]).isel(scenario=0)
    later = ccda.catch_options(cube, advice, [60], 3, interim=[70, 50]).isel(catch=0)
    for name in ("p_overfishing", "p_overfished", "biomass"):
        np.testing.assert_allclose(later[name], whole[name].sel(year=[2022, 2023, 2024]))
    usual = ccda.catch_options(cube, advice, years=1, interim=70)
    moved = ccda.advise(cube, weights=[0.5, 0.5], model_error=model_error, interim=70)
    assert usual["catch"][usual["label"] == "ABC"].item() == pytest.approx(moved["abc"][1].item())


@pytest.mark.parametrize(("seed", "risk"), [(0, 0.1), (1, 0.4), (2, 0.95)])
def test_the_largest_catch_is_at_the_edge_of_its_risk(seed, risk):
    cube = random_cube(seed)
    advice = ccda.advise(cube, model_error=0.2)
    largest = ccda.catch_options(cube, advice, [0], 3, risk=risk)["largest_catch"].item()
    around = ccda.catch_options(cube, advice, [largest, 1.001 * largest], 3)
    within, beyond = around["p_overfishing"].max("year")
    assert within <= risk + 1e-9 < beyond


def test_a_known_stock_has_the_largest_catch_and_the_rebuilt_year_of_its_equation():
    cube = cube_of({"a": 0}, r=np.full((1, 1, 2), 0.4), k=1000, n=2.0, biomass=200)
    options = ccda.catch_options(cube, ccda.decide(cube), [0, 40, 70], 6, risk=0.3)
    # The stock grows under its first OFL. Unfished it goes 264, 342, 432 and 530.
    assert options["largest_catch"] == pytest.approx(0.2 * 200, rel=2e-4)
    np.testing.assert_array_equal(options["rebuilt_year"], [2023, np.nan, np.nan])
    short = ccda.catch_options(cube, ccda.decide(cube), [300], 1).squeeze()
    assert short["p_short"] == 1
    assert short["caught"][0] == pytest.approx(264 - 200 * np.exp(-5))


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"yearly": [5, -1]}, "yearly catches of zero or more"),
        ({"yearly": [[1, 2, 3]], "years": 2}, "Raise --years to 3"),
        ({"f": [-1]}, "multiples of Fmsy of zero or more"),
        ({"years": 101}, "too far ahead"),
        ({"risk": 40}, "between 0 and 1"),
        ({"interim": [-1]}, "zero or more for each year"),
        ({"abc_rule": True}, "risk aversion above 0"),
    ],
)
def test_scenarios_that_cannot_be_meant_are_refused(asked, message):
    cube = random_cube(0, 5)
    with pytest.raises(ccda.InputError, match=message):
        ccda.catch_options(cube, ccda.decide(cube, ra=0), **asked)
