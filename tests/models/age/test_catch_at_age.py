import shutil
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.interpolate import CubicSpline
from scipy.special import expit

import ccda_dask as ccda
from ccda_dask.advice.averaged_inputs import _INPUTS
from ccda_dask.cube.interim import moved_on
from ccda_dask.cube.layout import write_layout
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import read_manifest
from ccda_dask.experiments.papers.selectivity import WithPeels
from ccda_dask.experiments.papers.true_states import TrueState
from ccda_dask.experiments.reruns import peeled
from ccda_dask.fitting.xla import compiler
from ccda_dask.models.age import compositions
from ccda_dask.models.engine.programs import bind
from ccda_dask.population.equilibrium import Schedule
from tests.support import EXAMPLES, assert_same_fits, ccda_here, files_of, public_data

YEARS, AGES = np.arange(2001, 2015), np.arange(1, 9)
LENGTH = 60 * (1 - np.exp(-0.35 * (AGES + 0.5))) * np.linspace(1.05, 0.95, YEARS.size)[:, None]
WEIGHT, MATURE = 5e-6 * LENGTH**3, expit((AGES - 3) / 0.5)
RNG = np.random.default_rng(0)
TRUTH = {
    "m": 0.3,
    "recruits": RNG.lognormal(0, 0.6, YEARS.size),
    "initial": RNG.lognormal(0, 0.3, AGES.size - 1),
    "f": np.interp(YEARS, [2001, 2008, 2014], [0.05, 0.4, 0.1]),
    "survey_50": 2.5,
    "survey_sd": 0.7,
}
FORMS = {
    "fixed": {"form": "fixed", "by": "length", "knots": 4},
    "blocks": {"form": "blocks", "knots": 4, "starts": [2001, 2007]},
    "annual": {"form": "annual", "knots": 4},
    "bicubic": {"form": "bicubic", "by": "length", "knots": 4, "year_knots": 3},
    "logistic": {"form": "logistic", "by": "length"},
}


def spline(values, knots):
    return CubicSpline(
        np.linspace(values.min(), values.max(), len(knots)), knots, bc_type="natural"
    )(values)


def true_selectivity(form):
    """Curves of each form, built one year at a time."""
    early, late = np.array([-3, -0.6, 0, 0.1]), np.array([-2, -0.2, 0, -0.3])
    share = {
        "blocks": YEARS >= 2007,
        "annual": (1 + np.sin(YEARS)) / 2,
        "bicubic": spline(YEARS, [0, 1, 0.3]),
    }.get(form, 0 * YEARS)
    sizes = LENGTH if FORMS[form].get("by") else np.tile(AGES, (YEARS.size, 1))
    curves = np.exp(
        [spline(row, early + each * (late - early)) for row, each in zip(sizes, share, strict=True)]
    )
    curves = expit((LENGTH - 40) / 3) if form == "logistic" else curves
    return curves / curves.mean(axis=1, keepdims=True)


def project(p, selectivity):
    """The dynamics, one fish at a time, with the survey and spawning at mid-year."""
    numbers = np.zeros((YEARS.size + 1, AGES.size))
    numbers[:-1, 0], numbers[0, 1:] = p["recruits"], p["initial"] * np.exp(-p["m"] * AGES[:-1])
    numbers[0, -1] /= 1 - np.exp(-p["m"])
    fishing = p["f"][:, None] * selectivity
    total = fishing + p["m"]
    for t, a in np.ndindex(total.shape):
        numbers[t + 1, min(a + 1, AGES.size - 1)] += numbers[t, a] * np.exp(-total[t, a])
    middle = numbers[:-1] * np.exp(-total / 2)
    surveyed = middle * expit((AGES - p["survey_50"]) / p["survey_sd"])
    return (
        numbers,
        numbers[:-1] * fishing / total * (1 - np.exp(-total)),
        surveyed,
        middle * WEIGHT @ MATURE,
    )


def observed(form, noise):
    _, caught, surveyed, _ = project(TRUTH, true_selectivity(form))
    rng = np.random.default_rng(1)
    data = {
        "year": YEARS,
        "age": AGES,
        "weight": WEIGHT,
        "length": LENGTH,
        "catch": (caught * WEIGHT).sum(axis=1),
    }
    data["index"] = 2 * (surveyed * WEIGHT).sum(axis=1) * rng.lognormal(0, noise, YEARS.size)
    for name, numbers in ("fishery_composition", caught), ("survey_composition", surveyed):
        noisy = numbers * rng.lognormal(0, noise, numbers.shape)
        data[name] = noisy / noisy.sum(axis=1, keepdims=True)
    return data


def model_of(form, penalties=None, **settings):
    timings = {"survey_timing": 0.5, "spawning_timing": 0.5}
    return ccda.CatchAtAge(
        form,
        maturity={"age50": 3, "sd": 0.5},
        selectivity=FORMS[form] | (penalties or {}),
        **timings | settings,
    )


@pytest.mark.parametrize("form", FORMS)
def test_each_form_recovers_its_parameters(form):
    """The penalties and the variances' priors are set to suit data this exact."""
    light = {"curvature": 0.01, "dome": 0.01, "change": 0.01}
    model = model_of(form, light, catch_sd=0.002, fixed={"rho": 1e-5, "precision": 2})
    fit, selectivity = model.fit(observed(form, 0.002)), true_selectivity(form)
    assert fit.converged, fit.reason
    for name, value in TRUTH.items():
        np.testing.assert_allclose(fit.parameters[name], value, rtol=0.05, err_msg=name)
    numbers, _, _, spawners = project(TRUTH, selectivity)
    np.testing.assert_allclose(fit.quantities["_selectivity"], selectivity, rtol=0.05)
    np.testing.assert_allclose(fit.quantities["spawning_biomass_series"], spawners, rtol=0.03)
    np.testing.assert_allclose(fit.quantities["numbers_at_age"][1:], numbers[-1, 1:], rtol=0.05)


@pytest.fixture(scope="module")
def gappy():
    data = observed("annual", 0.2)
    data["index"][1::3] = data["survey_composition"][1::3] = data["fishery_composition"][:, 0] = (
        np.nan
    )
    data["fishery_composition"][2, [3, 4]] = data["fishery_composition"][5, -2:] = 0
    return data


def plain_composition(expected, sampled):
    squares = freedom = 0
    for row, seen in zip(expected, sampled, strict=True):
        groups, waiting = [], 0
        for age in np.flatnonzero(~np.isnan(seen)):
            waiting += row[age]
            if seen[age] > 0:
                groups, waiting = [*groups, [seen[age], waiting]], 0
        if groups:
            groups[-1][1] += waiting
            ratio = np.log(np.divide(*np.transpose(groups)))
            squares, freedom = squares + ratio.var() * ratio.size, freedom + ratio.size - 1
    return freedom * np.log(squares / freedom) / 2


@pytest.fixture(scope="module")
def annual(gappy):
    model = model_of("annual", priors={"m": (0.3, 0.1), "q": (2, 0.5)})
    return model, model.fit(gappy)


def test_the_stored_shares_and_residuals_are_those_of_the_pooled_ages(gappy, annual, by_age_store):
    fits, found = ccda.open_fits(by_age_store).isel(model=0), annual[1].quantities
    fishery, expected = fits.sel(fleet="fishery").isel(year=2), found["_fishery_composition"][2]
    # Nothing was seen at the fourth and fifth ages, and the first is not sampled.
    shares = np.r_[expected[1:3], expected[3:6].sum(), expected[6:]] / expected[1:].sum()
    np.testing.assert_allclose(fishery["predicted_at_age"].dropna("age"), shares, rtol=1e-5)
    ratios = np.log(fishery["observed_at_age"].dropna("age") / shares)
    scores = (ratios - ratios.mean()) / found["rmse_fishery_composition"]
    scores /= np.sqrt(1 - 1 / shares.size)
    np.testing.assert_allclose(fishery["residual_at_age"].dropna("age"), scores, atol=1e-4)
    np.testing.assert_allclose((fits["residual_at_age"] ** 2).mean(["year", "age"]), 1, rtol=0.02)
    # The curve is the median, from which the recruits' residuals are taken.
    medians = np.interp(fits["biomass"], fits["curve_biomass"], fits["curve_recruitment"])
    errors = np.log(fits["recruitment"].values[1:] / medians[:-1])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(found["rmse_recruitment"], rel=1e-3)


def test_the_objective_is_that_of_the_papers_table(gappy, annual):
    p = annual[1].parameters
    curves = np.exp([spline(AGES, np.insert(row, 2, 0)) for row in p["knots"]])
    log = np.log(curves / curves.mean(axis=1, keepdims=True))
    _, caught, surveyed, spawners = project(p, np.exp(log))
    ratio = np.log(gappy["index"] / (surveyed * WEIGHT).sum(axis=1))
    ratio = ratio[~np.isnan(ratio)]
    alive = np.exp(-p["m"] * (np.arange(300) + 0.5))
    phi = alive @ np.pad(WEIGHT.mean(axis=0) * MATURE, (0, 300 - AGES.size), mode="edge")
    kappa = 4 * p["steepness"] / (1 - p["steepness"])
    curve = kappa / phi * spawners / (1 + (kappa - 1) * spawners / (p["r0"] * phi))
    variance = (1 - p["rho"]) / p["precision"]
    densities = [
        stats.norm.logpdf(np.log(gappy["catch"] / (caught * WEIGHT).sum(axis=1)), 0, 0.0707),
        stats.norm.logpdf(ratio, ratio.mean(), np.sqrt(p["rho"] / p["precision"])),
        stats.norm.logpdf(np.log(p["recruits"][1:] / curve[:-1]), -variance / 2, np.sqrt(variance)),
        stats.norm.logpdf(np.log(p["initial"]), np.log(p["initial"]).mean(), 2),
        stats.norm.logpdf(ratio.mean(), np.log(2), 0.5),
        stats.norm.logpdf(np.log(p["m"]), np.log(0.3), 0.1),
        stats.norm.logpdf(np.log(p["survey_sd"]), 0, 1),
        stats.norm.logpdf(np.log(p["survey_50"]), np.log(AGES[0] + 0.5), 1),
        stats.beta.logpdf((p["steepness"] - 0.2) / 0.8, 3, 2) - np.log(0.8),
        stats.gamma.logpdf(p["precision"], 14.87, scale=0.05)
        + stats.beta.logpdf(p["rho"], 5.76, 80.34),
    ]
    penalty = (
        12.5 * (np.diff(log, 2) ** 2).sum() / 8
        + 12.5 * (np.minimum(np.diff(log), 0) ** 2).sum()
        + (np.diff(log, 2, axis=0) ** 2).sum() / 8
    )
    samples = plain_composition(caught, gappy["fishery_composition"]) + plain_composition(
        surveyed, gappy["survey_composition"]
    )
    assert annual[1].nll == pytest.approx(samples - densities[1].sum(), rel=1e-10)
    bound = bind(annual[0].specify(gappy))
    with jax.enable_x64(True):
        (objective,), _ = bound.program.evaluate(
            "gradient", bound.layout.pack(p)[:, None], bound.lanes(1)
        )
    assert objective.item() == pytest.approx(
        penalty + samples - sum(map(np.sum, densities)), rel=1e-10
    )
    assert annual[1].quantities["b0"] == pytest.approx(p["r0"] * phi)


def test_the_datas_timing_and_a_survey_after_the_last_catch(gappy):
    late = {"next_index": np.array([0.5]), "next_index_timing": np.array([0.25])}
    data = gappy | late | {"index_timing": np.full(YEARS.size, 0.5)}
    model = model_of("logistic", survey_timing=0)
    fit = model.fit(data)
    p, found = fit.parameters, fit.quantities
    numbers, caught, surveyed, _ = project(p, found["_selectivity"])
    numbers[-1, 0] = found["numbers_at_age"][0]
    left = numbers[-1] * np.exp(-0.25 * (p["m"] + p["f"][-1] * found["_selectivity"][-1]))
    last = left * expit((AGES - p["survey_50"]) / p["survey_sd"]) @ WEIGHT[-1]
    ratio = np.log(np.append(data["index"] / (surveyed * WEIGHT).sum(axis=1), 0.5 / last))
    density = stats.norm.logpdf(ratio, np.nanmean(ratio), np.sqrt(p["rho"] / p["precision"]))
    samples = plain_composition(caught, data["fishery_composition"])
    samples += plain_composition(surveyed, data["survey_composition"])
    assert fit.converged
    assert fit.nll == pytest.approx(samples - np.nansum(density), rel=1e-10)
    draws = [model.simulate(fit, data, np.random.default_rng(k))["next_index"] for k in range(400)]
    assert np.median(draws) == pytest.approx(last * np.exp(np.nanmean(ratio)), rel=0.05)


@pytest.mark.parametrize("form", ["fixed", "blocks", "bicubic"])
def test_the_splines_share_a_program_and_each_gets_its_own_hessian(gappy, annual, form):
    before, bound = len(compiler.compilations), bind(model_of(form).specify(gappy))
    point = bound.layout.pack({})[:, None]
    point += 0.1 * np.random.default_rng(2).standard_normal(point.shape)

    def at(name, shift=0):
        return bound.program.evaluate(name, point + shift, bound.lanes(1))

    steps = 1e-6 * np.eye(len(point))[..., None]
    differences = [(at("gradient", step)[1] - at("gradient", -step)[1]) / 2e-6 for step in steps]
    np.testing.assert_allclose(at("exact")[2], differences, 1e-5, 1e-4, strict=True)
    assert len(compiler.compilations) == before

    stiff = bind(model_of(form, {"change": 100}).specify(gappy))
    value = stiff.program.evaluate("gradient", point, stiff.lanes(1))[0]
    assert (value > at("gradient")[0]) == (form == "bicubic")


@pytest.mark.parametrize("form", ["blocks", "annual"])
def test_a_peel_started_from_the_one_before_ends_where_a_fresh_fit_does(gappy, form):
    fits = WithPeels(model_of(form), 2)(gappy).parameters["peels"]
    for peel in (1, 2):
        model, short = peeled(model_of(form), gappy, peel)
        found, fresh = (
            each.quantities["spawning_biomass_series"] for each in (fits[peel], model.fit(short))
        )
        np.testing.assert_allclose(found, fresh, 1e-5, strict=True)


def test_a_preconditioned_refit_ends_where_a_fresh_fit_does(gappy, annual):
    model, base = annual
    data = gappy | model.simulate(base, gappy, np.random.default_rng(0))
    refit, fresh = model.fit(data, base), model.fit(data)
    assert refit.converged
    assert refit.max_gradient <= 1e-6
    assert (refit.quantities["ofl"], refit.min_eigenvalue) == pytest.approx(
        (fresh.quantities["ofl"], fresh.min_eigenvalue), rel=1e-4
    )


def test_simulated_compositions_keep_their_pooling_and_have_the_fitted_error(gappy, annual):
    model, fit = annual
    rng, name = np.random.default_rng(0), "fishery_composition"
    drawn = [model.simulate(fit, gappy, rng)[name] for _ in range(200)]
    np.testing.assert_array_equal(np.sign(drawn[0]), np.sign(gappy[name]))
    np.testing.assert_allclose(np.nansum(drawn[0], axis=1), 1)
    variances = [
        compositions.variance_and_nll(fit.quantities[f"_{name}"], each)[0] for each in drawn
    ]
    assert np.sqrt(np.mean(variances)) == pytest.approx(fit.quantities[f"rmse_{name}"], rel=0.02)


def settled(schedule, f, steepness):
    """Run a stock with R0 = 1 forward at each F, and return its catch and spawning biomass."""
    total = schedule.m + f[:, None] * schedule.selectivity
    numbers, output = np.ones(total.shape), schedule.weight * schedule.maturity * np.exp(-total / 2)
    for year in range(3000):
        spawners = (numbers * output).sum(axis=1)
        if year == 500:
            b0 = spawners[0]
        recruits = (
            1 + 0 * f
            if year < 500 or steepness == 1
            else 4 * steepness * spawners / (b0 * (1 - steepness) + (5 * steepness - 1) * spawners)
        )
        left = numbers * np.exp(-total)
        numbers = np.column_stack([recruits, left[:, :-2], left[:, -2:].sum(axis=1)])
    return (numbers * schedule.weight * (1 - schedule.m / total) * (1 - np.exp(-total))).sum(
        axis=1
    ), spawners


def test_reference_points_agree_with_brute_force(annual):
    found = annual[1].quantities
    schedule = Schedule(found["m"], found["selectivity_at_age"], WEIGHT.mean(axis=0), MATURE, 0.5)
    f = np.linspace(0, 1, 1001)
    catch, spawners = settled(schedule, f, found["steepness"])
    assert found["fmsy"] == pytest.approx(f[catch.argmax()], abs=0.001)
    assert found["msy"] == pytest.approx(found["r0"] * catch.max(), rel=1e-5)
    assert found["bmsy"] == pytest.approx(
        found["r0"] * np.interp(found["fmsy"], f, spawners), rel=1e-4
    )
    per_recruit = settled(schedule, np.array([0, found["f40"]]), 1)[1]
    assert per_recruit[1] / per_recruit[0] == pytest.approx(0.4)
    assert found["b40"] == pytest.approx(per_recruit[1] * annual[1].parameters["recruits"].mean())
    total = found["m"] + found["fmsy"] * found["selectivity_at_age"]
    deaths = found["numbers_at_age"] * (1 - np.exp(-total))
    assert found["ofl"] == pytest.approx(deaths * (1 - found["m"] / total) @ WEIGHT[-1])


@given(st.floats(0.001, 3))
def test_the_tier_3_rule_holds_at_the_biomass_that_it_leaves(size):
    schedule = Schedule(0.3, MATURE, WEIGHT[0], MATURE, 0.5)
    f40 = schedule.f_at_spr(0.4)
    numbers, b40 = size * schedule.survivors(f40), schedule.spawning_per_recruit(f40)
    f = schedule.tier_3_f(numbers, f40, b40)
    status = schedule.spawning_biomass(f, numbers) / b40
    assert f == pytest.approx(
        f40 if status > 1 else max(f40 * (status - 0.05) / 0.95, 0), abs=1e-12
    )


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_averaged_inputs_agree_with_one_model_and_part_with_two(annual, by_age_store):
    cube = ccda.open_cube(by_age_store).load()
    alone = ccda.compare_max_abc(cube)
    np.testing.assert_allclose(alone[1:], annual[1].quantities["max_abc"], rtol=1e-5)
    assert alone[0] == pytest.approx(cube["max_abc"].mean())

    # Two stocks alike but for scale: the Team averages B40%, and the SSC the recruitment behind it.
    pair = cube.isel(pivot=[0, 0], candidate=[0, 0]).assign_coords(
        pivot=["a", "b"], candidate=["a", "b"]
    )
    for name in ("numbers_at_age", "mean_recruitment", "projected_spawning_biomass", "b40"):
        assert name in _INPUTS
        pair[f"base_{name}"][1] *= 3
    np.testing.assert_allclose(
        ccda.compare_max_abc(pair, [0.75, 0.25])[1:], 1.5 * alone[1:], rtol=1e-9
    )
    pair["max_abc"] = pair["max_abc"] * xr.DataArray(
        [[1, 1.4], [2, 3]], dims=pair["max_abc"].dims[:2]
    )
    by_ccma = ccda.advise(pair, ra=0, method="ccma", target="mean")["max_abc"][0]
    assert by_ccma == ccda.average(pair, "max_abc", target="mean")["optimum"].item()
    assert by_ccma != pytest.approx(ccda.compare_max_abc(pair)[0].item(), rel=0.01)
    pair["base_m"][1] *= 2
    assert ccda.compare_max_abc(pair).sel(approach="ssc") > 1.1 * ccda.compare_max_abc(pair).sel(
        approach="plan_team"
    )


def test_a_fit_projects_to_its_own_ofl(gappy, annual):
    model, fit = annual
    assessment = model.assessment(fit, gappy)
    f = fit.quantities["fmsy"] / fit.parameters["f"][-1]
    projected = ccda.project([assessment], f_multiplier=f)["ofl"].values.flat[0]
    assert projected == pytest.approx(fit.quantities["ofl"])
    # The last cohorts have been seen least.
    assert assessment.recruitment_se[-1] > 2 * assessment.recruitment_se[3] > 0


def test_hake_is_near_the_published_fit():
    study = ccda.load_study(public_data("hake/hake.toml"))
    fit = study.models[3].fit(study.data)
    found, theirs = fit.quantities, pd.read_csv(public_data("hake/fit2013_timeseries.csv"))["sbt"]
    assert fit.converged
    assert found["r0"] == pytest.approx(2.552, rel=0.02)
    assert found["steepness"] == pytest.approx(0.728, rel=0.02)
    assert found["msy"] == pytest.approx(0.305, rel=0.02)
    assert np.corrcoef(found["spawning_biomass_series"], theirs)[0, 1] > 0.99


def test_the_true_states_take_the_catch_and_differ_as_the_paper_says():
    data = ccda.load_study(EXAMPLES / "selectivity" / "study.toml").data
    ages = {}
    for name in ("true-fixed", "true-blocks", "true-targeting"):
        caught = TrueState(name).history(data)["fishery_composition"]
        np.testing.assert_allclose((caught * data["weight"]).sum(axis=1), data["catch"])
        ages[name] = caught / caught.sum(axis=1, keepdims=True)
    mean_age = {name: shares @ data["age"] for name, shares in ages.items()}
    assert (mean_age["true-blocks"] > mean_age["true-fixed"])[
        np.isin(data["year"], [1977, 1999])
    ].all()
    assert ages["true-targeting"].max(axis=1).mean() > ages["true-fixed"].max(axis=1).mean()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"knots": 9}, "9 knots are more than the 7 ages"),
        ({"form": "bicubic", "year_knots": 15}, "15 year_knots are more than the 14 years"),
        (
            {"form": "blocks", "starts": [2001, 2020]},
            "block that starts in 2020 has no fishery composition",
        ),
        ({"form": "blocks", "starts": [2003]}, "Start it in the first year, 2001"),
        ({"form": "blocks"}, "needs `starts`"),
        ({"form": "anual"}, "Did you mean 'annual'"),
    ],
)
def test_forms_that_the_data_cannot_bear(gappy, change, message):
    with pytest.raises(ccda.InputError, match=message):
        replace(model_of("fixed"), selectivity=change).parameters(gappy)


@pytest.fixture
def edited(tmp_path):
    def edited(name, change, **options):
        shutil.copytree(EXAMPLES / "selectivity", tmp_path, dirs_exist_ok=True)
        table = pd.read_csv(tmp_path / name, comment="#", index_col="year")
        change(table).to_csv(tmp_path / name, **options)
        return ccda.load_study(tmp_path / "study.toml").data

    return edited


def test_tables_by_age_may_be_counts_in_any_style(edited):
    usual = edited("survey_ages.csv", lambda table: table)
    counts = edited(
        "survey_ages.csv",
        lambda table: (
            (850 * table).iloc[::-1, ::-1].rename(columns=lambda c: c[3:].replace("15", "15+"))
        ),
        sep=";",
        decimal=",",
        encoding="utf-16",
    )
    np.testing.assert_allclose(counts["survey_composition"], usual["survey_composition"])
    assert np.isnan(usual["survey_composition"][:, 0]).all()


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        (
            "fishery_ages.csv",
            lambda t: t.drop(columns="age15"),
            "ages 2 to 14, but the weights have 1 to 15",
        ),
        ("length.csv", lambda t: t.drop(columns="age1"), "ages 2 to 15, but the weights"),
        ("weight.csv", lambda t: t.drop(columns="age7"), "Give each age from 1 to 15 once"),
        ("weight.csv", lambda t: t.drop(index=1990), "no row for '1990'"),
        (
            "survey_ages.csv",
            lambda t: t.rename(index={2009: 2012}),
            "row 34, column 'year': 2012 is outside",
        ),
        (
            "survey_ages.csv",
            lambda t: t.assign(age3=np.nan),
            "row 2, column 'age3': the value is missing",
        ),
    ],
)
def test_mismatched_ages_and_years_are_named(edited, name, change, message):
    with pytest.raises(ccda.InputError, match=message):
        edited(name, change)


def plain_years(fit, catches, errors):
    """Step a fit through some catches, one fish at a time, and return the next year's OFL."""
    numbers, m, sd = fit["numbers_at_age"].copy(), fit["m"], fit["process_sd_at_age"][0]
    numbers[0] *= np.exp(sd * errors[0] - sd**2 / 2)

    def caught(f):
        fishing = f * fit["selectivity_at_age"]
        return numbers * fishing / (fishing + m) * (1 - np.exp(-fishing - m)) @ WEIGHT[-1]

    for catch, error in zip(catches, errors[1:], strict=True):
        f = optimize.brentq(lambda f, catch=catch: caught(f) - catch, 0, 5, xtol=1e-14)
        total, h = f * fit["selectivity_at_age"] + m, fit["steepness"]
        spawners = numbers * np.exp(-total / 2) * WEIGHT[-1] @ MATURE
        mean = 4 * h * fit["r0"] * spawners / (fit["b0"] * (1 - h) + spawners * (5 * h - 1))
        left = numbers * np.exp(-total)
        numbers = np.array([mean * np.exp(sd * error - sd**2 / 2), *left[:-2], left[-2:].sum()])
    return caught(fit["fmsy"])


@pytest.fixture(scope="module")
def by_age_store(gappy, annual, client, tmp_path_factory):
    store = tmp_path_factory.mktemp("ages") / "store.zarr"
    ccda.run([annual[0]], gappy, store, 3, client=client, progress=False)
    return store


def test_the_interim_ofl_is_a_projection_by_hand(by_age_store, annual):
    cube, parameters = ccda.open_cube(by_age_store).load(), annual[1].parameters
    sigma_r = np.sqrt((1 - parameters["rho"]) / parameters["precision"])
    assert cube["base_process_sd_at_age"][0, 0] == pytest.approx(sigma_r, rel=1e-5)
    assert cube["base_recent_spawners_at_age"][0, 1] == cube["base_spawning_biomass_series"][0, -2]
    catches = cube["ofl"].min().item() * np.array([0.9, 0.3, 0.6])

    def fit_of(cube, number):
        return {n: v.values for n, v in cube.squeeze().isel(replicate=number).items()}

    calm = cube.assign({n: 0 * cube[n] for n in cube.data_vars if n.endswith("sd_at_age")})
    expected = [plain_years(fit_of(calm, number), catches, np.zeros(4)) for number in range(3)]
    np.testing.assert_allclose(moved_on(calm, catches)["ofl"].squeeze(), expected, rtol=1e-8)

    many = cube.isel(replicate=np.zeros(3000, int)).assign_coords(replicate=np.arange(3000))
    fit, errors = fit_of(cube, 0), np.random.default_rng(0).standard_normal((3000, 4))
    plain = np.log([plain_years(fit, catches, row) for row in errors])
    stepped = np.log(moved_on(many, catches)["ofl"])
    assert stepped.mean() == pytest.approx(plain.mean(), abs=4 * plain.std() / 1500**0.5)
    assert stepped.std() == pytest.approx(plain.std(), rel=0.1)


def test_a_stock_by_age_that_is_fished_at_fmsy_settles_at_bmsy(by_age_store):
    cube = ccda.open_cube(by_age_store).isel(replicate=[0]).load()
    cube["weight_at_age"][:] = WEIGHT.mean(axis=0)
    for name in "process_sd_at_age", "unseen_sd_at_age":
        cube[name][:] = 0
    last = ccda.catch_options(cube, ccda.decide(cube), years=100, f=1).isel(year=-1).squeeze()
    np.testing.assert_allclose(last["b_bmsy"], 1, rtol=1e-4)
    np.testing.assert_allclose(last["caught"], cube["msy"].item(), rtol=1e-4)


def as_an_earlier_release_left_it(store, data):
    manifest = read_manifest(Location(store))
    (record,) = manifest.models
    quantities = {
        n: v for n, v in record.quantities.items() if "sd_at" not in n and "recent" not in n
    }
    earlier = record.model_copy(update={"quantities": quantities, "carried": [], "dynamics": ""})
    write_layout(Location(store), manifest.model_copy(update={"models": [earlier]}), data, manifest)
    for name in record.carried:
        shutil.rmtree(store / name)


def test_an_older_store_is_completed_and_keeps_its_fits(by_age_store, gappy, annual, run):
    shutil.copytree(by_age_store, run.store)
    as_an_earlier_release_left_it(run.store, gappy)
    fits = {path: text for path, text in files_of(run.store).items() if "c" in path.parts}
    assert "--complete" in ccda_here("options", run.store).err
    assert run([annual[0]], 3, gappy).encoding["fits_run"] == 0
    completed = run([annual[0]], 3, gappy, complete=True)
    assert completed.encoding["fits_run"] == 3
    assert fits.items() <= files_of(run.store).items()
    assert_same_fits(ccda.open_cube(by_age_store), completed)
    assert ccda_here("options", run.store, "--abc-rule", "--json").json["years"][0] == 2015


def test_states_that_are_not_those_of_the_stored_fits_are_not_added(
    by_age_store, gappy, annual, run
):
    shutil.copytree(by_age_store, run.store)
    as_an_earlier_release_left_it(run.store, gappy)
    zarr.open_array(run.store / "ofl")[0, 0, 1] *= 1.01
    with pytest.raises(ccda.RunError, match="no longer come out as they are"):
        run([annual[0]], 3, gappy, complete=True)
    assert ccda_here("status", run.store).status == 0
    assert "--complete" in ccda_here("analyze", run.store, "--interim", 0).err
