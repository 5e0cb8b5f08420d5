"""The closed loop's numbers, against closed forms, forecasts, the advice and a plain loop."""

import numpy as np
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.experiments.management.refitting import Refitter
from ccda_dask.experiments.management.survey_calendar import Calendar
from ccda_dask.models.engine.programs import bind
from tests.experiments.management.conftest import STOCK
from tests.experiments.management.plain_loop import plain_trial

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")


def test_perfect_knowledge_settles_a_schaefer_stock_at_bmsy(pair, simulate):
    cube = pair[0].sel(pivot=["schaefer"], candidate=["schaefer"])
    trials = simulate(cube, "perfect", 100, 20, model_error=0.5)
    assert trials.encoding["fits_run"] == 0
    assert trials["b_bmsy"].isel(year=0).std() > 0.1
    np.testing.assert_allclose(trials["b_bmsy"].isel(year=-1), 1, rtol=0.01)
    # The logistic curve under a steady rate, whose fixed point is Bmsy.
    r = cube["r"].squeeze().sel(replicate=trials["replicate"])
    before = trials["b_bmsy"].shift(year=1)
    gaps = trials["b_bmsy"] - before * (1 + r / 2 * (1 - before))
    assert abs(gaps).max() < 1e-12
    measures = ccda.management_measures(trials, long=10).sel(rule="perfect")
    assert measures["catch_msy"].sel(term="long") == pytest.approx(1, rel=1e-3)
    assert not measures["p_overfishing"].any()


def test_perfect_knowledge_includes_the_years_process_error(with_states, simulate):
    np.testing.assert_allclose(simulate(with_states, "perfect", 8, 30)["f_fmsy"], 1, rtol=1e-7)


@pytest.mark.parametrize(("interim", "model_error"), [((), 0), ([40, 10], 0.6)])
def test_a_constant_catch_has_the_risks_of_the_catch_options(
    with_states, simulate, interim, model_error
):
    options = {"interim": interim, "model_error": model_error, "overfished_below": 0.8}
    forecast = ccda.catch_options(with_states, ccda.advise(with_states, **options), [42], 12)
    forecast = forecast.isel(catch=0).compute()
    trials = simulate(with_states, "catch=42", 12, 4000, batch=2000, **options).compute()
    np.testing.assert_array_equal(trials["year"], forecast["year"])
    measures = ccda.management_measures(trials).isel(rule=0)
    for name in "p_overfishing", "p_overfished":
        assert 0.2 < forecast[name].mean() < 0.8
        # The forecast has only 100 futures, whose own error is the larger.
        assert measures[name].sel(term="all") == pytest.approx(
            forecast[name].mean().item(), abs=0.06
        )
    median = {"statistic": "median"}
    np.testing.assert_allclose(
        measures["b_bmsy"].sel(median), forecast["b_bmsy"].sel(median), rtol=0.15
    )


def test_with_no_process_error_each_trial_is_one_of_the_forecasts_refits(pair, simulate):
    cube = pair[0].sel(pivot=["fox"], candidate=["fox"])
    level = float(cube["base_ofl"].item())
    trials = simulate(cube, [f"catch={level}"], 15, 300).isel(rule=0).compute()
    met = cube.isel(replicate=trials["replicate"].values).assign_coords(replicate=range(300))
    forecast = ccda.catch_options(met, ccda.decide(met), [level], 15).isel(catch=0)
    assert 0.1 < forecast["p_overfishing"].mean() < 0.9
    np.testing.assert_allclose((trials["f_fmsy"] > 1).mean("trial"), forecast["p_overfishing"])
    np.testing.assert_allclose((trials["b_bmsy"] < 1).mean("trial"), forecast["p_overfished"])


def test_a_truth_is_drawn_by_its_probability(pair, simulate):
    trials = simulate(pair[0], "catch=0", 1, 2000, p=[0.2, 0.8])
    assert (trials["truth"] == "fox").mean() == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(("lag", "assess_every"), [(1, 1), (0, 3)])
def test_a_plain_slow_loop_gives_the_same_catches(pair, simulate, lag, assess_every):
    cube, store = pair
    settings = {"seed": 4, "years": 8, "lag": lag, "assess_every": assess_every}
    settings |= {"max_change": 0.2, "implementation_error": 0.1, "model_error": 0.3}
    trials = simulate(cube, "ra=2", trials=4, cap="max_abc", **settings).isel(rule=0).compute()
    advice = ccda.advise(cube, model_error=0.3)
    weights = advice["ofl_weight"].isel(pivot=0).to_series().to_dict()
    assert min(weights.values()) > 0.05
    cap = ccda.decide(cube, "max_abc", 0)["optimum"].compute().item()
    first = np.array([advice["abc"].sel(ra=2), cap])
    bases = {
        n: (cube["base_r"].sel(pivot=n).item(), cube["base_k"].sel(pivot=n).item()) for n in weights
    }
    drawn = xr.open_zarr(store, group="simulated")["index"]
    for model in weights:
        trial = trials.sel(trial=trials["truth"] == model).isel(trial=0)
        index = drawn.sel(pivot=model, replicate=trial["replicate"].item()).values
        expected = plain_trial(
            trial["trial"].item(), STOCK, bases, model, index, weights, first, settings
        )
        np.testing.assert_allclose(trial["catch"], expected, rtol=1e-4)


@pytest.mark.parametrize("interim", [(), [20, 30]])
def test_the_first_catches_are_those_of_the_advice(with_states, simulate, interim):
    options = {"model_error": 0.4, "cap": "max_abc", "interim": interim}
    advice = ccda.advise(with_states, ra=[0, 3], p_star=0.4, **options)
    trials = simulate(with_states, "ra=0,ra=3,p-star=0.4,ices", 1, 2, **options).isel(
        year=0, trial=0
    )
    expected = advice["ofl"], advice["abc"].sel(ra=3), advice["sigma_abc"], advice["ices_advice"]
    np.testing.assert_allclose(trials["advice"], expected, rtol=1e-9)
    np.testing.assert_allclose(trials["estimated_b_bmsy"], advice["b_bmsy"].sel(statistic="median"))
    assert trials["year"] == advice.attrs["advice_year"]


def test_a_batch_that_goes_on_from_last_year_ends_where_a_single_cold_fit_does(
    with_states, simulate
):
    model = ccda.StateSpaceProduction(shape=2)
    # The loop keeps the priors that the real catches gave.
    msy = model.specify(STOCK).priors["msy"]
    afresh = ccda.StateSpaceProduction(shape=2, priors={"msy": msy})

    def assess(data, assumed):
        return {"ofl": afresh.fit(data).quantities["ofl"]}

    def steady(estimates):
        return 80 + 20 * (estimates["year"] % 2)

    ours = simulate(with_states, [steady], 3, 2, lag=0)
    theirs = simulate(with_states, [steady], 3, 2, "theirs", lag=0, assess=assess)
    ratios = (ours["estimated_ofl"] / theirs["estimated_ofl"]).values
    assert ours.encoding["fits_run"] == 4
    assert theirs["estimated_ofl"].isel(year=-1).std() > 0.1
    np.testing.assert_allclose(ratios, ratios[0, 0, 0], rtol=1e-4)


def test_overfishing_falls_as_risk_aversion_rises(pair, simulate):
    trials = simulate(pair[0], "ra=0,ra=1,ra=2,ra=4", 15, 150, model_error=0.3)
    assert trials.encoding["fits_run"] == 4 * 150 * 13 * 2
    measures = ccda.management_measures(trials).sel(term="all").compute()
    assert (np.diff(measures["p_overfishing"]) < -0.02).all()
    np.testing.assert_array_equal(measures["ra"], [0, 1, 2, 4])


def test_the_fleets_ceiling_and_its_misses(pair, simulate):
    trials = simulate(pair[0], "catch=20,catch=1e6", 3, 400, implementation_error=0.3, max_f=2)
    misses = (trials["catch"] / trials["advice"]).isel(rule=0).values
    assert misses.mean() == pytest.approx(1, abs=0.025)
    assert np.log(misses).std() == pytest.approx(0.3, abs=0.02)
    np.testing.assert_allclose(trials["f_fmsy"].isel(rule=1), 2)


def test_a_new_bootstrap_gives_the_advice_of_a_whole_run_on_the_trials_data(pair, simulate, client):
    def record(estimates):
        np.savez(path, **estimates["data"])
        return estimates["ofl"]

    path, options = simulate.store.with_name("data.npz"), {"lag": 0, "assess_every": 12}
    kept = simulate(pair[0], [record], 13, 2, "kept", **options).isel(rule=0, trial=-1, year=-1)
    fresh = simulate(pair[0], "ra=0,ra=8", 13, 2, bootstrap_every=12, replicates=400, **options)
    assert fresh.encoding["fits_run"] == 4 * (2 + 2 + 4 * 400)
    whole = ccda.run(
        [ccda.Schaefer(), ccda.Fox()],
        dict(np.load(path)),
        path.with_suffix(".zarr"),
        400,
        client=client,
        progress=False,
    )
    ofl, fresh = ccda.advise(whole)["ofl"].item(), fresh.isel(trial=-1, year=-1).compute()
    assert fresh["advice"].sel(rule="ra=0") == pytest.approx(ofl, rel=0.02)
    assert fresh["advice"].sel(rule="ra=0") != kept["advice"]
    old = ccda.advise(pair[0], ra=[0, 8])["buffer"].sel(ra=8).item()
    assert 1 - (fresh["advice"] / fresh["estimated_ofl"]).sel(rule="ra=8") != pytest.approx(
        old, abs=0.005
    )


@pytest.mark.parametrize("model", [ccda.Schaefer(), ccda.StateSpaceProduction()])
def test_one_program_serves_every_year(model):
    calendar, refitter = Calendar.of(STOCK, 2010, 40, ["index"]), Refitter([], 1, 39)
    data_sets = (refitter.padded(calendar.template(known), known) for known in (1, 18, 39))
    programs = [bind(model.specify(data)).program for data in (*data_sets, STOCK)]
    compiled = [np.ravel(np.array(program.kind, object))[0] for program in programs]
    assert compiled[0] == compiled[1] == compiled[2] != compiled[3]


def test_the_buffer_of_a_dangerous_interim_catch_lasts_for_one_year(pair, simulate):
    interim = [5.5 * pair[0]["base_ofl"].mean().item()] * 2
    urgent, usual = (
        ccda.advise(pair[0], interim=i)["buffer"].sel(ra=2).item() for i in (interim, ())
    )
    assert urgent > usual + 0.1
    trials = simulate(pair[0], "ra=2", 4, 2, interim=interim).isel(rule=0, trial=0)
    buffers = 1 - trials["advice"] / trials["estimated_ofl"]
    np.testing.assert_allclose(buffers, [urgent, usual, usual, usual])


def test_an_assessment_survives_a_catch_that_all_but_stops(with_states, simulate):
    trials = simulate(with_states, {"tiny": lambda estimates: 0.03}, 3, 8, lag=0)
    assert (trials["failed"].isel(year=[1, 2]) == 0).all()
