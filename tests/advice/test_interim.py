"""Advice for a later year, after catches that are assumed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import ccda_dask as ccda
from ccda_dask.core.seeds import generator
from ccda_dask.cube.interim import moved_on
from ccda_dask.population.families import OF_BUILT_IN_TYPES
from ccda_dask.population.production import Continuous
from tests.advice.known_stocks import cube_of, fits_of, plain_f, plain_year, random_cube
from tests.support import ccda_here, simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")


def plain_ofl(fit, steps, catches, draws):
    biomass = fit["biomass"]
    for catch, errors in zip(catches, draws, strict=True):
        f = plain_f(fit, steps, biomass, catch, errors)
        biomass = plain_year(fit, steps, biomass, f, errors)[1]
    return plain_year(fit, steps, biomass, fit["umsy"], np.zeros(steps))[0], f / fit["umsy"]


def test_each_refit_is_stepped_as_by_hand_and_the_analysis_is_of_the_later_ofl(no_computing):
    cube, catches = random_cube(0), [60, 45]
    by_hand = xr.full_like(cube[["ofl", "f_fmsy"]], np.nan)
    for labels, steps, fit in fits_of(cube):
        rng = generator(1, f"future of {labels['pivot']}", labels["replicate"])
        later = plain_ofl(fit, steps, catches, rng.standard_normal((2, steps)))
        by_hand["ofl"].loc[labels], by_hand["f_fmsy"].loc[labels] = later
    moved = moved_on(cube, catches)[["ofl", "f_fmsy"]].where(by_hand.notnull())
    xr.testing.assert_allclose(moved, by_hand, rtol=1e-8)

    expected = ccda.decide(cube.assign(by_hand))
    with no_computing():
        lazy = ccda.decide(cube.chunk(pivot=1, candidate=1, replicate=7), interim=catches)
    advice = ccda.advise(cube, interim=catches)
    for result in (lazy.compute(), advice):
        np.testing.assert_allclose(result["optimum"], expected["optimum"], rtol=1e-7)
    assert (advice.attrs["advice_year"], advice.attrs["status_year"]) == (2022, 2022)
    # Whatever is given the store's own cube with that advice is of the later year too.
    xr.testing.assert_allclose(ccda.stock_status(cube, advice)["b_bmsy"], advice["b_bmsy"])
    tables = ccda.risk_tables(cube, advice), ccda.risk_tables(cube.assign(by_hand), expected)
    np.testing.assert_allclose(*(table["approach_risk"] for table in tables), rtol=1e-5)


def test_with_process_error_the_mean_and_spread_are_a_plain_simulations():
    fit = {"r": 0.4, "k": 1000, "n": 1.5, "biomass": 500, "sdb": 0.25, "umsy": 0.4 / 1.5}
    cube = cube_of({"a": 4}, **fit | {"r": np.full((1, 1, 4000), 0.4)})
    draws = np.random.default_rng(5).standard_normal((4000, 2, 4))
    plain = np.array([plain_ofl(fit, 4, [80, 80], errors)[0] for errors in draws])
    advice = ccda.advise(cube, interim=[80, 80])
    assert advice["ofl"] == pytest.approx(plain.mean(), abs=4 * plain.std() / 2000**0.5)
    assert advice["implied_sigma"] == pytest.approx(np.log(plain).std(), rel=0.06)
    assert advice["implied_sigma"] > 0.25


@given(st.integers(0, 1000), st.floats(1e-6, 3000), st.sampled_from([1, 4, 16]))
def test_the_f_of_a_catch_takes_it_or_is_the_largest(seed, catch, steps):
    rng, dynamics = np.random.default_rng(seed), Continuous(steps)
    medians = {"r": 0.4, "k": 1000, "n": 1.7, "biomass": 450, "sdb": 0.15}
    state = dynamics.prepared(
        {n: value * rng.lognormal(0, 0.5, 50) for n, value in medians.items()}
    )
    draws = rng.standard_normal((50, steps))
    with np.errstate(all="ignore"):
        f = dynamics.f_for(state, np.full(50, catch), draws)
    caught, is_largest = dynamics.catch_at(state, f, draws), f == dynamics.largest_f(state)
    np.testing.assert_allclose(caught[~is_largest], catch, rtol=1e-7)
    assert (caught[is_largest] <= catch).all()


@pytest.mark.parametrize("kind", [ccda.BevertonHolt, ccda.BevertonHoltMsy, ccda.Ricker])
def test_a_recruitment_models_step_retraces_its_fit(kind, demo):
    data = {name: demo.data[name] for name in ("year", "catch", "index")}
    estimates, dynamics = kind().fit(data).quantities, OF_BUILT_IN_TYPES[kind.__name__]
    series = estimates["biomass_series"]
    state = {name: np.full(series.size, estimates[name]) for name in dynamics.reads}
    state = dynamics.prepared(state | {dynamics.stock: series})
    following = dynamics.step(state, dynamics.f_for(state, data["catch"], None), None)[0]
    np.testing.assert_allclose(following[dynamics.stock], [*series[1:], estimates[dynamics.stock]])


def test_a_catch_that_some_refits_cannot_supply_is_said():
    biomass = np.array([[[100.0, 500, 500, 500]]])
    cube = cube_of({"a": 0}, r=0.4, k=1000, n=2.0, biomass=biomass)
    with pytest.warns(ccda.CcdaWarning, match="from 1 of the 4 refits, which hold 25.0%"):
        advice = ccda.advise(cube, interim=200)
    assert advice["ofl"] == pytest.approx(0.2 * (3 * 400 + 100 * np.exp(-5)) / 4)
    assert "interim_short" not in ccda.advise(cube, interim=100).attrs["warning_codes"]


def test_a_studys_interim_reaches_every_analysis_unless_it_is_lifted():
    cube = random_cube(2)
    stated = cube.assign_attrs(study="[analysis]\ninterim = [70]")
    for analyse, name in (
        (ccda.decide, "optimum"),
        (lambda cube, **more: ccda.average(cube, target="mean", **more), "optimum"),
        (ccda.advise, "abc"),
        (lambda cube, **more: ccda.cross_validate(cube, repeats=1, folds=2, **more), "full_risk"),
    ):
        later, now = analyse(cube, interim=70)[name], analyse(cube)[name]
        assert not later.equals(now)
        xr.testing.assert_equal(analyse(stated)[name], later)
        xr.testing.assert_equal(analyse(stated, interim=[])[name], now)
    assert ccda.implied_ra(stated, buffer=0.1) == ccda.implied_ra(cube, buffer=0.1, interim=70)
    assert ccda.catch_options(stated, ccda.advise(stated, interim=[]), [1])["year"][0] == 2020
    xr.testing.assert_equal(ccda.decide(stated, "k"), ccda.decide(cube, "k"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"interim": -1}, "zero or more for each year"),
        ({"interim": [np.nan]}, "zero or more for each year"),
        ({"interim": [1] * 11}, "11 interim years are too many"),
        ({"interim": 1, "quantity": "k"}, "'k' is not taken afresh"),
    ],
)
def test_interim_catches_that_cannot_be_meant_are_refused(options, message):
    with pytest.raises(ccda.InputError, match=message):
        ccda.advise(random_cube(0, 5), **options)


@dataclass
class Level:
    """A stock at the level of its index, which is fished at a tenth."""

    name: str = "level"
    ofl_share: float = 0.1

    def fit(self, data, start=None):
        biomass = 100 * data["index"].mean()
        return ccda.Fit(
            {"ofl": self.ofl_share * biomass, "biomass": biomass, "bmsy": 500, "fmsy": 0.1}
        )

    def simulate(self, fit, data, rng):
        return {"index": data["index"] * rng.lognormal(0, 0.3, data["index"].shape)}


@dataclass
class Stepping(Level):
    step_draws = 1

    def step_year(self, state, f, draws):
        catch = state["biomass"] * (1 - np.exp(-f)) * 0.1 / (1 - np.exp(-0.1))
        return {"biomass": state["biomass"] - catch + 40 + draws[:, 0]}, catch


def test_a_users_step_is_used_only_when_the_study_is_given(client, tmp_path):
    pd.DataFrame(simulated_stock()).to_csv(tmp_path / "cod.csv", index=False)
    (tmp_path / "mine.py").write_text("from tests.advice.test_interim import Stepping")
    study, store = tmp_path / "study.toml", tmp_path / "cod.zarr"
    model = 'type = "python"\nobject = "mine.py:Stepping"'
    study.write_text(f'[data]\nfiles = ["cod.csv"]\n[[models]]\n{model}')
    with client.as_current():
        run = ccda_here(
            "run", study, "--store", store, "--replicates", 8, "--interim", 90, "--json"
        )
    cube = ccda.open_cube(store)
    errors = [generator(1, "future of level", number).standard_normal() for number in range(8)]
    expected = 0.1 * (cube["biomass"].values.mean() - 90 + 40 + np.mean(errors))
    assert run.json["ofl"] == pytest.approx(expected, rel=1e-8)
    assert "--study STUDY.toml" in ccda_here("analyze", store, "--interim", 90).err
    again = ccda_here("analyze", store, "--interim", 90, "--study", study, "--json")
    assert again.json["ofl"] == run.json["ofl"]
    flags = "--study", study, "--f", "0,2", "--years", 2, "--json"
    assert ccda_here("options", store, *flags).json["p_overfishing"] == [[0, 0], [1, 1]]
    assert "f_fmsy or u_umsy" in ccda_here("options", store, "--study", study, "--last-f").err
    with pytest.raises(ccda.InputError, match="other settings than the store's"):
        ccda.with_steps(cube, [Stepping(ofl_share=0.2)])


def test_a_step_that_disagrees_with_its_fit_or_is_malformed_is_refused(run):
    class Forgetful(Stepping):
        def step_year(self, state, f, draws):
            return state["biomass"], f

    cube = run([Stepping(ofl_share=0.2)], 3, simulated_stock())
    with pytest.raises(ccda.InputError, match="not the catch that its step takes at Fmsy"):
        ccda.advise(cube, interim=1)
    cube = run([Forgetful()], 3, simulated_stock(), run.store.with_name("other.zarr"))
    with pytest.raises(ccda.InputError, match="must return a dict"):
        ccda.advise(cube, interim=1)
