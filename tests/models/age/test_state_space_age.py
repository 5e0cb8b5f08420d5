"""The state-space model by age: SAM's results, verdicts, redraws, reference points and its step."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats

import ccda_dask as ccda
from ccda_dask.core.rules import CURRENT, Replicate, Rules, fitting_under
from ccda_dask.models.engine.batch import refit_in_batches
from tests.models.age.stocks import like_cod, write_folder
from tests.support import ccda_here, public_data

pytestmark = pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
DATA, KEYS = like_cod()
MODEL = ccda.StateSpaceAge("sam", **KEYS)


@pytest.fixture(scope="module")
def fit():
    with fitting_under(CURRENT):
        return MODEL.fit(DATA)


@pytest.mark.parametrize("stock", ["nscod", "nsher", "neaHaddock", "bfte2014"])
def test_a_real_stock_has_sams_results_from_a_cold_start(stock):
    folder = public_data(f"sam/{stock}")
    sam, data = json.loads((folder / "fit.json").read_text()), ccda.read_lowestoft(folder)
    keys = ccda.read_sam_config(folder / "model.cfg")
    fit = ccda.StateSpaceAge(**keys).fit(data)
    assert (fit.converged, fit.message, fit.n_parameters) == (True, "", sam["n_parameters"])
    assert fit.nll == pytest.approx(sam["objective"], abs=1e-6)
    for name in "ssb", "fbar", "recruitment":
        series, errors = fit.quantities[f"{name}_series"], fit.standard_errors[f"{name}_series"]
        np.testing.assert_allclose(series, sam[name]["estimate"], rtol=1e-4)
        np.testing.assert_allclose(errors / series, sam[name]["log_se"], rtol=1e-3)


def test_refits_scatter_around_the_base_fit_by_its_standard_error(fit):
    rng, rows = np.random.default_rng(0), np.arange(96)
    drawn = [MODEL.simulate(fit, DATA, rng) for _ in rows]
    stacked = {name: np.array([one[name] for one in drawn]) for name in drawn[0]}
    labels = [Replicate(1, "sam", row) for row in rows.tolist()]
    (batch,) = refit_in_batches({0: (MODEL, fit)}, DATA, stacked, 0 * rows, rows, CURRENT, labels)
    assert (batch.values["status"] == ccda.Status.CONVERGED).mean() > 0.95
    ssb, base = batch.values["ssb_series"], fit.quantities["ssb_series"]
    np.testing.assert_allclose(np.median(ssb, axis=0), base, rtol=0.1)
    assert np.median(ssb.std(axis=0) / fit.standard_errors["ssb_series"]) == pytest.approx(
        1, abs=0.15
    )
    with fitting_under(CURRENT, labels[5]):
        alone = MODEL.fit(DATA | drawn[5], fit)
    assert alone.quantities["ofl"] == pytest.approx(batch.values["ofl"][5], rel=1e-6)


def test_simulated_observations_have_the_models_means_and_covariances(fit):
    model = replace(MODEL, correlation_keys=[[-1] * 5, [0, 1, 1, -1, -1], [-1] * 5])
    linked = replace(fit, parameters={**fit.parameters, "correlation": np.array([0.8, 0.5])})
    rng, p = np.random.default_rng(0), fit.parameters
    drawn = np.array([model.simulate(linked, DATA, rng)["survey_at_age"] for _ in range(200)])
    assert (np.isnan(drawn) == np.isnan(DATA["survey_at_age"])).all()
    z = np.exp(fit.states["log_f"]) + DATA["natural_mortality"]
    mean = np.log(p["catchability"][:5]) + (fit.states["log_n"] - 0.125 * z)[:, :5]
    scores = (np.log(drawn[:, :, 0, :5]) - mean) / np.sqrt(p["variance"][[3, 4, 4, 4, 4]])
    steps = [0.8, 0.5, 0.5, 0]
    expected = [[np.prod(steps[min(a, b) : max(a, b)]) for a in range(5)] for b in range(5)]
    np.testing.assert_allclose(scores.mean(axis=(0, 1)), 0, atol=0.04)
    np.testing.assert_allclose(np.cov(scores.reshape(-1, 5).T), expected, atol=0.05)


def test_a_variance_that_goes_to_zero_is_a_boundary_fit():
    # A true variance of zero is estimated as zero in only some samples, such as this one.
    data = like_cod(survival_sd=0, seed=3)[0]
    fit = MODEL.fit(data)
    assert (fit.converged, fit.message) == (True, "It is a boundary fit, with n_variance[1] = 0.")
    log_n, z = fit.states["log_n"], np.exp(fit.states["log_f"]) + data["natural_mortality"]
    np.testing.assert_allclose(log_n[1:, 1:-1], (log_n - z)[:-1, :-2], atol=1e-4)
    assert 0 < fit.standard_errors["ofl"] < fit.quantities["ofl"]


def test_a_scale_that_the_data_cannot_settle_is_no_fit():
    # With every catch scaled alike, the catchabilities can make up for any size of the stock.
    keys = np.minimum(np.arange(52), 12)[:, None] * np.ones(6, int)
    model = replace(MODEL, scaled_years=DATA["year"].tolist(), scale_keys=keys.tolist())
    with fitting_under(Rules(tries_remedies=False)):
        fit = model.fit(DATA)
    assert fit.status is ccda.Status.FLAT_HESSIAN


class ByHand:
    """The plain schedules of some years, and a cohort that is followed for 300."""

    def __init__(self, fishing, years=slice(-5, None)):
        tables = (name for name in DATA if DATA[name].shape == (52, 6))
        self.mean = {name: DATA[name][years].mean(axis=0) for name in tables}
        fishing = np.atleast_2d(fishing)[years].mean(axis=0)
        self.selectivity, self.m = fishing / fishing[1:4].mean(), self.mean["natural_mortality"]

    def f_for(self, catch, numbers):
        return optimize.brentq(lambda f: numbers @ self.caught(f) - catch, 0, 5)

    def spawners(self, f):
        alive = np.exp(-0.2 * f * self.selectivity - 0.3 * self.m)
        return alive * self.mean["maturity"] * self.mean["stock_weight"]

    def caught(self, f):
        z = f * self.selectivity + self.m
        return f * self.selectivity / z * (1 - np.exp(-z)) * self.mean["catch_weight"]

    def per_recruit(self, f, of):
        ages = np.minimum(np.arange(300), 5)
        return np.exp(-np.r_[0, (f * self.selectivity + self.m)[ages].cumsum()[:-1]]) @ of(f)[ages]

    def aged(self, numbers, z, recruits):
        left = numbers * np.exp(-z)
        return np.r_[recruits, left[:-2], left[-2:].sum()]


def derived(fit, **keys):
    """Return what follows from one fit's states under other keys, which needs no search."""
    quantities = {name: np.asarray(values)[None] for name, values in fit.quantities.items()}
    quantities["_curve"] = np.array([[900, 0.7, 2000]])
    outlook = replace(MODEL, **keys).specify(DATA).derived(quantities)
    return {name: values[0] for name, values in outlook.items()}


def test_the_default_reference_points_are_those_of_one_cohort(fit):
    hand, estimates = ByHand(np.exp(fit.states["log_f"])), fit.quantities
    f, recruits = estimates["fmsy"], estimates["recruitment_series"][-20:]
    left = hand.per_recruit(f, hand.spawners)
    assert left / hand.per_recruit(0, hand.spawners) == pytest.approx(0.35)
    assert estimates["bmsy"] == pytest.approx(left * recruits.mean())
    assert estimates["f_fmsy"] == pytest.approx(np.exp(fit.states["log_f"][-1, 1:4]).mean() / f)

    expected = np.exp(np.log(recruits).mean() + np.log(recruits).var(ddof=1) / 2)
    z = np.exp(fit.states["log_f"][-1]) + DATA["natural_mortality"][-1]
    numbers = hand.aged(np.exp(fit.states["log_n"][-1]), z, expected)
    assert estimates["ofl"] == pytest.approx(numbers @ hand.caught(f))
    assert estimates["b_bmsy"] == pytest.approx(numbers @ hand.spawners(f) / estimates["bmsy"])

    own = derived(fit, fmsy=0.25, btrigger=4 * numbers @ hand.spawners(0.25))
    assert (own["ofl"], own["b_bmsy"]) == pytest.approx((numbers @ hand.caught(0.25), 0.25))
    assert own["max_abc"] == pytest.approx(numbers @ hand.caught(0.25 / 4))


def test_f01_and_the_stated_years_are_honoured(fit):
    years = {f"{name}_years": [2000, 2009] for name in ("selectivity", "biology", "recruitment")}
    hand, points = (
        ByHand(np.exp(fit.states["log_f"]), slice(10, 20)),
        derived(fit, basis="f0.1", **years),
    )
    first, last = (
        hand.per_recruit(f + 1e-6, hand.caught) - hand.per_recruit(f - 1e-6, hand.caught)
        for f in (0, points["fmsy"])
    )
    assert last / first == pytest.approx(0.1, rel=1e-5)
    recruits = fit.quantities["recruitment_series"][10:20].mean()
    assert points["bmsy"] == pytest.approx(
        recruits * hand.per_recruit(points["fmsy"], hand.spawners)
    )


@pytest.mark.parametrize(
    ("name", "curve"),
    [
        ("ricker", lambda s: 900 * s * np.exp(0.7 * (1 - s))),
        ("beverton-holt", lambda s: 900 * s / (0.3 + 0.7 * s)),
    ],
)
def test_fmsy_gives_the_most_catch_on_the_curve(fit, name, curve):
    hand, points = ByHand(np.exp(fit.states["log_f"])), derived(fit, recruitment=name, basis="fmsy")

    def equilibrium(f):
        spawners = hand.per_recruit(f, hand.spawners)
        ssb = optimize.brentq(lambda s: curve(s / 2000) * spawners - s, 1e-6, 1e6)
        return ssb, ssb / spawners * hand.per_recruit(f, hand.caught)

    bounds = 0.01, 1.3 * points["fmsy"]
    best = optimize.minimize_scalar(lambda f: -equilibrium(f)[1], bounds=bounds).x
    assert (points["fmsy"], points["bmsy"]) == pytest.approx((best, equilibrium(best)[0]), rel=1e-4)


@pytest.fixture(scope="module")
def store(fit, client, tmp_path_factory):
    """The store of a study file with its own reference points, where Btrigger is far off."""
    home, biomass = tmp_path_factory.mktemp("study"), float(fit.quantities["biomass"])
    data = write_folder(home / "stock", DATA) / "cn.dat"
    data.write_text(data.read_text().rstrip() + " 99\n")
    keys = KEYS | {"fmsy": 0.3, "btrigger": round(2 * biomass), "blim": round(biomass / 2)}
    (home / "study.toml").write_text(
        '[data]\nlowestoft = "stock"\n[[models]]\ntype = "state-space-age"\n'
        + "".join(f"{key} = {value}\n" for key, value in keys.items())
    )
    with client.as_current():
        output = ccda_here(
            "run", home / "study.toml", "--store", home / "a.zarr", "--replicates", 16
        )
    assert output.status == 0, output.err
    return home / "a.zarr"


def calm(store, **changes):
    """Return a store's refits with no process error to come, and with any other constants."""
    cube = ccda.open_cube(store).load()
    changes |= {"process_sd_at_age": 0, "unseen_sd_at_age": 0}
    names = {f"{part}{name}": value for name, value in changes.items() for part in ("", "base_")}
    return cube.assign({name: 0 * cube[name] + value for name, value in names.items()})


def projected(cube, replicate, catches=(), f=0.3):
    """Take a refit through some catches, where None is that at ``f``. Return its SSB and catch."""
    one = cube.isel(pivot=0, candidate=0, replicate=replicate)
    hand, numbers = ByHand(one["selectivity_at_age"].values), one["numbers_at_age"].values
    for catch in catches:
        rate = f if catch is None else hand.f_for(catch, numbers)
        share = min(1, numbers @ hand.spawners(rate) / float(one["recruit_break"]))
        recruits = share / float(one["recruit_beta"])
        numbers = hand.aged(numbers, rate * hand.selectivity + hand.m, recruits)
    return numbers @ hand.spawners(0.3), numbers @ hand.caught(f)


def test_interim_catches_and_options_follow_a_projection_by_hand(store):
    cube = calm(store)
    catch, replicates = 0.8 * float(cube["base_ofl"][0]), range(16)
    ssb, ofl = np.transpose([projected(cube, at, [catch, catch / 2]) for at in replicates])
    later = ccda.advise(cube, interim=[catch, catch / 2])
    assert (float(later["ofl"]), later.attrs["advice_year"]) == (pytest.approx(ofl.mean()), 2044)
    options = ccda.catch_options(cube, ccda.advise(cube), yearly=[catch, catch / 2], years=2)
    median = options["biomass"].sel(statistic="median", year=2043).item()
    assert np.sort(ssb)[7] * (1 - 1e-9) <= median <= np.sort(ssb)[8] * (1 + 1e-9)


def test_the_ices_rule_cuts_f_below_btrigger_and_keeps_the_stock_at_blim(store):
    cube = calm(store)

    def medians(catches, f):
        return np.median([projected(cube, at, catches, f) for at in range(16)], axis=0)

    f = 0.3 * medians([], 0)[0] / float(cube["base_btrigger"][0])
    assert float(ccda.advise(cube)["ices_advice"]) == pytest.approx(medians([], f)[1])
    blim = medians([None], f / 2)[0]
    held = ccda.advise(calm(store, blim=blim), model_error=0.2)
    assert float(held["ices_advice"]) == pytest.approx(medians([], f / 2)[1], rel=1e-3)
    below = stats.norm.cdf(np.log(blim / cube["biomass"].values) / 0.2).mean()
    assert float(held["p_below_blim"]) == pytest.approx(below)
    assert ccda.advise(calm(store, blim=1.05 * medians([None], 0)[0]))["ices_advice"] == 0


def test_the_reference_points_stand_beside_every_ofl_and_status(store, tmp_path):
    advice, words = ccda_here("analyze", store, "--json").json, "Fmsy stands for your Fmsy of 0.3"
    assert "at your Fmsy of 0.3 (with the selectivity of 2037 to 2041" in advice["basis"]
    assert advice["reference_points"]["Btrigger"] == advice["reference_points"]["Bmsy"]
    assert advice["assumptions"][0].startswith("cn.dat, line 57: this row has numbers beyond")
    assert words in advice["status_basis"]
    printed = ccda_here("analyze", store).out
    assert advice["basis"] in printed
    assert "The chance of being below Blim is" in printed
    options = "options", store, "--catches", 100, "--years", 2
    assert words in ccda_here(*options, "--json").json["status_basis"]
    assert words in ccda_here(*options, "-o", tmp_path / "options.html").out
    assert words in (tmp_path / "options.html").read_text()


def test_a_study_by_age_is_projected_for_p_star(fit, store):
    (assessment,) = ccda.read_assessments(store.parent / "study.toml")
    future = ccda.project([assessment], 0.4, years=3).squeeze()
    hand, recruits = (
        ByHand(np.exp(fit.states["log_f"]), slice(-1, None)),
        fit.quantities["recruitment_series"][-20:].mean(),
    )
    target = 0.4 * hand.per_recruit(0, hand.spawners)
    f = optimize.brentq(lambda f: hand.per_recruit(f, hand.spawners) - target, 0, 3)
    numbers, z = np.exp(fit.states["log_n"][-1]), np.exp(fit.states["log_f"][-1]) + hand.m
    for year in range(3):
        numbers, z = hand.aged(numbers, z, recruits), f * hand.selectivity + hand.m
        found = future["ofl"][year], future["spawning_biomass"][year]
        expected = numbers @ hand.caught(f), numbers @ hand.spawners(f)
        np.testing.assert_allclose(found, expected, rtol=1e-5)
