"""Which surveys go on, and that a truth's later observations follow on from its past ones."""

import numpy as np
import pytest

import ccda_dask as ccda
from ccda_dask.experiments.management.survey_calendar import Calendar
from ccda_dask.models.bases.observers import parameter
from ccda_dask.population.dynamics import Year
from ccda_dask.population.stock_by_age import ByAge
from tests.models.age.stocks import like_cod, simulated_by_age, with_biomass_index
from tests.support import EXAMPLES, simulated_stock

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")


def test_a_survey_keeps_its_rhythm_its_lead_and_its_recent_error():
    index = np.ones((20, 4))
    index[-3:, 1] = index[1::2, 2] = np.nan
    data = {"year": 2000 + np.arange(20), "catch": np.arange(20.0), "index": index}
    data |= {"index_names": np.array(["yearly", "ended", "biennial", "spring"])}
    data |= {"next_index": np.array([np.nan, np.nan, np.nan, 7]), "sst": np.arange(20.0)}
    data["index_se"] = index * np.r_[np.full(15, 9), 0.1, 0.2, 0.3, 0.4, 0.9][:, None]
    calendar = Calendar.of(data, 2020, 6, ["index"])
    assert list(calendar.running("index").values()) == ["yearly", "biennial", "spring"]
    assert calendar.has_lead
    later = calendar.template(3)
    is_seen = ~np.isnan(np.vstack([later["index"], later["next_index"]]))[20:].T
    assert is_seen.astype(int).tolist() == [[1, 1, 1, 0], [0] * 4, [1, 0, 1, 0], [1] * 4]
    assert (later["index"][20, 3], later["index_se"][-1, 0]) == (7, 0.3)
    assert (later["year"][-1], later["sst"][-1], later["catch"].size) == (2022, 9.5, 23)
    for name, values in data.items():
        np.testing.assert_array_equal(calendar.template(0)[name], values)
    chosen = Calendar.of(data, 2020, 6, ["index"], ["ended"])
    assert list(chosen.running("index").values()) == ["ended"]
    assert not chosen.has_lead


def _as_one_fit(fit):
    values = {
        **fit.quantities,
        **{parameter(name): fit.parameters[name] for name in fit.parameters},
    }
    return {name: np.asarray(value)[None] for name, value in values.items()}


def test_the_fleets_by_age_see_a_year_as_the_likelihood_does():
    data = with_biomass_index(simulated_by_age(12), np.linspace(2, 3, 12))
    keys = {"plus_groups": [True, False, True, False], "power_keys": [[0] * 6, [-1] * 6, [-1] * 6]}
    model, rng = ccda.StateSpaceAge(**keys), np.random.default_rng(0)
    values = {
        n: p.start * rng.uniform(0.8, 1.2, np.shape(p.start))
        for n, p in model.parameters(data).items()
    }
    guesses = model.specify(data).states.guesses
    estimates = model.quantities(values | guesses, data)
    state = {
        "numbers_at_age": estimates["_numbers"][-1],
        "selectivity_at_age": estimates["_fishing"][-1],
        "unseen_sd_at_age": np.zeros(6),
        "weight_at_age": data["stock_weight"][-1],
        **{
            f"{name}_at_age": data[name][-1]
            for name in ("maturity", "natural_mortality", "f_before_spawning", "m_before_spawning")
        },
    }
    state = {name: row[None] for name, row in state.items()}
    observer = model.observer(_as_one_fit(ccda.Fit({"ofl": 1}, values)), data)
    seen = observer(Year(ByAge(12, first_age=1), state, np.ones(1), np.zeros((1, 12)), {}))
    is_observed = ~np.isnan(np.vstack([data["catch_at_age"][-1], data["survey_at_age"][-1]]))
    for end, expected in (
        ("", np.exp(estimates["_log_predicted"])),
        ("_log_sd", estimates["_log_sd"]),
    ):
        ours = np.vstack([seen[f"catch_at_age{end}"], seen[f"survey_at_age{end}"][0]])
        np.testing.assert_allclose(ours[is_observed], expected[-1][is_observed])


def test_the_catch_at_age_survey_sees_a_year_as_the_likelihood_does():
    study = ccda.load_study(EXAMPLES / "selectivity" / "study.toml")
    model, data = study.models[0], study.data
    fit = model.fit(data)
    estimates = fit.quantities
    state = {
        "numbers_at_age": estimates["_numbers"][-1],
        "selectivity_at_age": estimates["_fishing"][-1],
        "natural_mortality_at_age": np.full(data["age"].size, estimates["m"]),
        "unseen_sd_at_age": np.zeros(data["age"].size),
        "weight_at_age": data["weight"][-1],
    }
    state, calm = {name: row[None] for name, row in state.items()}, np.zeros((1, data["age"].size))
    seen = model.observer(_as_one_fit(fit), data)(
        Year(ByAge(first_age=1), state, np.ones(1), calm, {})
    )
    pairs = {"index": "index_series", "index_log_sd": "_index_sd"}
    for name in "fishery_composition", "survey_composition":
        pairs[name] = f"_{name}"
    for name, quantity in pairs.items():
        np.testing.assert_allclose(seen[name][0], estimates[quantity][-1], err_msg=name)


def _recorded(simulate, cube, folder, years, trials, **options):
    """Return the trials under a steady catch, and each one's data in the last year."""
    catch, last = float(ccda.advise(cube)["ofl"]) / 2, cube.attrs["next_year"] + years - 1

    def steady(estimates):
        if estimates["year"] == last:
            np.savez(folder / f"{len(list(folder.glob('*.npz'))):04}.npz", **estimates["data"])
        return catch

    results = simulate(cube, [steady], years, trials, batch=trials, lag=0, **options).isel(rule=0)
    return results.compute(), [dict(np.load(path)) for path in sorted(folder.glob("*.npz"))]


def test_a_model_error_makes_no_jump_in_a_late_or_unfitted_index(run, simulate, tmp_path):
    stock, rng = simulated_stock(30), np.random.default_rng(1)
    index = np.c_[stock["index"], 3 * stock["index"] * rng.lognormal(0, 0.1, 30)]
    data = stock | {
        "index": index,
        "index_names": ["a", "b"],
        "index_se": np.full(index.shape, 0.1),
    }
    model = ccda.Schaefer(indices=["a"], index_timing=[1, 0])
    cube = run([model], 50, data)
    trials, seen = _recorded(simulate, cube, tmp_path, 2, 300, model_error=0.5)
    fit = model.fit(data | {"index_names": np.array(["a", "b"])})
    logs = np.log([own["index"][-1] for own in seen])
    q_of_b = np.exp(np.log(index[:, 1] / fit.quantities["biomass_series"]).mean())
    assert logs[:, 1].mean() == pytest.approx(np.log(q_of_b * fit.quantities["biomass"]), abs=0.04)
    # The first index goes on from the real ones, and so cannot show the model error.
    exact = simulate(cube, "catch=0", 1, 300, "exact")["ofl"].values.ravel()
    errors = np.log(trials["ofl"].isel(year=0) / exact)
    assert errors.std() > 0.4
    assert abs(np.corrcoef(errors, logs[:, 1])[0, 1]) < 0.15
    assert logs[:, 0].std() > np.hypot(fit.parameters["sigma"][0], 0.1)
    for own in seen[:3]:
        np.testing.assert_array_equal(own["index"][:30], index)


@pytest.fixture(scope="module")
def by_age(client, tmp_path_factory):
    data, keys = like_cod()
    store = tmp_path_factory.mktemp("ages") / "ages.zarr"
    model = ccda.StateSpaceAge("sam", **keys, blim=1500)
    return ccda.run([model], data, store, 16, client=client, progress=False), data


def test_a_stock_by_age_is_assessed_by_age(by_age, simulate):
    cube, _ = by_age
    trials = simulate(cube, "ices", 4, 8).isel(rule=0).compute()
    assert trials["advice"][0, 0] == pytest.approx(
        ccda.advise(cube)["ices_advice"].item(), rel=0.02
    )
    assert (trials["failed"].sum(), trials.encoding["fits_run"]) == (0, 16)
    errors = np.log(trials["estimated_ofl"] / trials["ofl"]).isel(year=-1)
    assert abs(errors.mean()) < 0.2
    assert trials["estimated_ofl"].isel(year=-1).std() > 0


def test_the_msy_of_a_stock_by_age_is_what_fmsy_yields_in_the_long_run(by_age, simulate):
    measures = ccda.management_measures(simulate(by_age[0], "perfect", 60, 200, batch=200))
    assert measures["catch_msy"].sel(term="long").compute() == pytest.approx(1, abs=0.03)


def test_a_stock_by_age_is_managed_with_a_production_model(by_age, run, simulate, tmp_path):
    truth, data = by_age
    weights = np.nansum(data["survey_at_age"][:, 0] * data["stock_weight"], axis=1)
    table = {"year": data["year"], "catch": data["catch"], "index": 1000 * weights}
    table = {name: values[-40:] for name, values in table.items()} | {"index_names": ["Spring"]}
    cube = run([ccda.StateSpaceProduction(shape=2)], 8, table)
    trials, seen = _recorded(simulate, cube, tmp_path, 2, 40, truth=truth)
    first = np.log([own["index"][-1] for own in seen])
    assert first.mean() == pytest.approx(np.log(table["index"][-2:]).mean(), abs=0.25)
    assert 0.05 < first.std() < 0.3
    assert set(trials["truth"].values) == {"sam"}
    with pytest.raises(ccda.InputError, match="lacks 'catch_at_age', 'spring', 'late summer'"):
        simulate(truth, "ra=2", name="other", truth=cube)
