"""The status and the catch options, on cubes of known production models."""

import json

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import ccda_dask as ccda
from ccda_dask.core.seeds import generator
from tests.support import ROOT, ccda_here

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
STEPS = {"annual": 0, "quarterly": 4}


def cube_of(steps, **arrays):
    arrays = dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))
    r, k, n, biomass = (arrays[name] for name in ("r", "k", "n", "biomass"))
    arrays |= {"umsy": r / n, "ofl": r / n * biomass, "b_bmsy": biomass / k / n ** (1 / (1 - n))}
    arrays["f_fmsy"] = 90 / arrays["ofl"]
    models = {name: {"type": "PellaTomlinson", "code": "", "settings": {}} for name in steps}
    return ccda.from_estimates(arrays, names=list(steps)).assign_attrs(
        model_fingerprints=json.dumps(models), steps=json.dumps(steps)
    )


def random_cube(seed, replicates=25):
    rng = np.random.default_rng(seed)
    medians = {"r": 0.4, "k": 1000, "n": 1.7, "biomass": 450, "sdb": 0.15}
    arrays = {n: each * rng.lognormal(0, 0.3, (2, 2, replicates)) for n, each in medians.items()}
    arrays["r"][0, 1, 3] = np.nan
    return cube_of(STEPS, **arrays)


def plain_year(fit, steps, biomass, f, errors):
    r, k, n, sdb = (fit[name] for name in ("r", "k", "n", "sdb"))
    if not steps:
        grown = biomass * (1 + r / (n - 1) * (1 - (biomass / k) ** (n - 1)))
        return f * biomass, max(grown - f * biomass, 0)
    catch = 0
    for error in errors:
        catch += f * biomass / steps
        rate = r / (n - 1) * (1 - (biomass / k) ** (n - 1)) - f - sdb**2 / 2
        biomass *= np.exp(rate / steps + sdb * error / np.sqrt(steps))
    return catch, biomass


def plain_course(fit, steps, catch, draws):
    biomass, n = fit["biomass"], fit["n"]
    for errors in draws:

        def short(f, biomass=biomass, errors=errors):
            return plain_year(fit, steps, biomass, f, errors)[0] - catch

        if not biomass:
            yield catch > 0, True
            continue
        f = (optimize.brentq(short, 0, 5) if short(5) > 0 else 5) if steps else catch / biomass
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
    assert "no fishing" in ccda_here("options", store).out
    page = ccda.write_report(store, tmp_path / "a.html").read_text()
    assert "format 1, and lacks standard errors" in page
    assert "Chance of overfishing in each year" in page
    assert "zero or more" in ccda_here("options", store, "--catches", "-1").err


def test_other_models_are_told_what_they_lack(demo_store):
    output = ccda_here("options", demo_store, "--catches", "0.2")
    assert output.status == 2
    assert "The store lacks those for 'bh'" in output.err
    cube = ccda.from_estimates({"ofl": np.ones((1, 1, 3))})
    with pytest.raises(ccda.InputError, match="needs every fit's b_bmsy"):
        ccda.stock_status(cube, ccda.decide(cube))
