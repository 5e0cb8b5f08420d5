"""The state-space production model against spict, JABBA, and a plain Laplace approximation."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ccda_dask as ccda
from ccda_dask.analysis.mixture import Mixture
from ccda_dask.core.rules import Replicate, Rules, fitting_under
from ccda_dask.forecast.ices_rule import ices_advice
from ccda_dask.models.engine.batch import refit_in_batches
from tests.support import REFERENCE, public_data, simulated_stock

STOCK = simulated_stock()
SPICT = pd.read_csv(REFERENCE / "spict_fits.csv")


class AsSpictReports(ccda.StateSpaceProduction):
    """Status at the last step of catch, over stochastic reference points. All fit one length."""

    pad_years = 48

    def quantities(self, p, data):
        found = super().quantities(p, data)
        fmsy, n, v, last = found["fmsy"], p["n"], p["sdb"] ** 2, -self.steps - 1
        bmsy = found["bmsy"] * (1 - (1 + fmsy * (n - 2) / 2) * v / (fmsy * (2 - fmsy) ** 2))
        fmsy -= (n - 1) * (1 - fmsy) * v / (2 - fmsy) ** 2
        return found | {
            "b_bmsy": p["k"] * jnp.exp(p["log_depletion"][last]) / bmsy,
            "f_fmsy": jnp.exp(p["log_f_k"][last]) / p["k"] / fmsy,
        }


def log_priors(fit):
    p = fit.parameters
    values = {"n": p["n"] / 2, "alpha": p["sdi"][0] / p["sdb"], "beta": p["sdc"] / p["sdf"]}
    return stats.norm.logpdf(np.log(list(values.values())), 0, 2).sum()


@pytest.mark.parametrize(
    "row", list(SPICT.itertuples()), ids=lambda row: f"{row[1]}-{row[2]}-{row[3]}"
)
def test_spicts_fits_are_reproduced(row):
    table = pd.read_csv(public_data(f"production/polacheck_{row.stock}.csv"))
    model = AsSpictReports(
        default_priors="spict", steps=row.steps, shape=2 if row.shape_fixed else None
    )
    with fitting_under(Rules("observations", tries_remedies=False)):
        fit = model.fit({"catch": table["catch"], "index": table["cpue"]})
    assert fit.converged
    assert fit.nll - log_priors(fit) + 3.223926 == pytest.approx(row.objective, abs=1e-3)
    found = {**fit.parameters, **fit.quantities}
    for name in ("r", "k", "msy", "q", "n", "sdb", "sdf", "sdi", "sdc", "b_bmsy", "f_fmsy"):
        assert found[name] == pytest.approx(getattr(row, name), rel=0.003), name
    for name in ("k", "msy", "b_bmsy", "f_fmsy"):
        error = fit.standard_errors[name] / found[name]
        assert error == pytest.approx(getattr(row, f"se_log_{name}"), rel=0.05), name
    # spict fishes at its stochastic Fmsy, which is the same where there is little process error.
    assert row.stock != "albacore" or found["ofl"] == pytest.approx(row.catch_at_fmsy, rel=0.003)


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
@pytest.mark.parametrize("stock", ["hake", "lobster"])
def test_the_ices_rule_is_near_spicts(stock, run):
    row = SPICT.query("stock == @stock and shape_fixed and steps == 4").iloc[0]
    data = ccda.table_study(public_data(f"production/polacheck_{stock}.csv")).data
    cube = run([ccda.StateSpaceProduction(default_priors="spict", steps=4, shape=2)], 100, data)
    advice = ccda.advise(cube.load(), ra=0)
    median, catch = advice["b_bmsy"].sel(statistic="median"), advice["ices_advice"]
    if stock == "lobster":
        # Its median is so near the limit that chance decides the side, so take the rule at spict's.
        assert median == pytest.approx(0.3, abs=0.03)
        assert (catch == 0) == (median < 0.3) == ("limit of 0.3" in catch.attrs["reason"])
        catch = ices_advice(Mixture.behind(cube, advice), row.b_bmsy)
    assert catch == pytest.approx(row.ices_tac, rel=0.1)


def log_sd(cv):
    return np.sqrt(np.log(1 + cv**2))


@pytest.mark.parametrize(
    ("files", "settings", "intervals"),
    [
        (
            ("CatchSWO_SA.csv", "cpueSWO_SA.csv", "seSWO_SA.csv"),
            {
                "shape": 1.188,
                "priors": {
                    "r": (0.42, 0.37),
                    "k": (2e5, log_sd(1)),
                    "initial_depletion": (1, log_sd(0.25)),
                },
                "fixed": {"sdi": 0.2},
            },
            {"msy": (12_616, 15_370), "b_bmsy": (0.55, 1.02), "f_fmsy": (0.72, 1.31)},
        ),
        (
            ("iccat_bet_catch.csv", "iccat_bet_cpue.csv", "iccat_bet_se.csv"),
            {"shape": 1, "priors": {"r": (0.2, 0.5), "initial_depletion": (1, log_sd(0.2))}},
            {"msy": (68_327, 95_639), "b_bmsy": (0.59, 1.01), "f_fmsy": (0.89, 1.67)},
        ),
    ],
    ids=["swordfish", "bigeye"],
)
@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_jabbas_settings_give_estimates_within_its_intervals(files, settings, intervals):
    paths = [public_data(f"production/{name}") for name in files]
    data = ccda.table_study(paths[0], ["fox"], files=list(files[:2]), index_se=files[2]).data
    priors = {"k": (8 * data["catch"].max(), log_sd(1))} | settings["priors"]
    indices = [name for name in data["index_names"].tolist() if name != "BRA_LL1"]
    model = ccda.StateSpaceProduction(steps=1, indices=indices, **settings | {"priors": priors})
    fit = model.fit(data)
    last = {name: each[-1] for name, each in model.history(fit, data).items()}
    for name, (low, high) in intervals.items():
        assert low < {**fit.quantities, **last}[name] < high, name


def test_every_option_together_agrees_with_a_plain_laplace_approximation():
    rng, years, h = np.random.default_rng(1), 14, 0.5
    catch, sst = STOCK["catch"][:years].copy(), rng.normal(size=years)
    index = STOCK["index"][:years, None] * [1, 30] * rng.lognormal(0, 0.1, (years, 2))
    catch[[4, 9]], index[:2], index[5:8, 1] = (np.nan, 0), np.nan, np.nan
    se = rng.uniform(0.05, 0.2, index.shape)
    data = {"catch": catch, "index": index, "index_se": se, "sst": sst}
    model = ccda.StateSpaceProduction(
        shape=1, steps=2, start="index", index_timing=[0.4, 1], covariates=["sst"], fixed={"r": 0.3}
    )
    fit = model.fit(data)
    p, z = fit.parameters, (sst - sst.mean()) / sst.std()
    year = 2 + np.arange(2 * (years - 2)) // 2

    def joint(states):
        b, f = np.split(states, 2, axis=-1)
        growth = 0.3 * np.exp(p["d"][0] * z[year]) * (np.log(p["k"]) - b[..., :-1])
        mean = b[..., :-1] + h * (growth - np.exp(f[..., :-1]) * (year != 9) - p["sdb"] ** 2 / 2)
        caught = h * np.exp(b + f)[..., :-1].reshape(-1, years - 2, 2).sum(axis=-1)
        seen = np.stack([b[..., 1::2], b[..., 2::2]], axis=-1) + np.log(p["q"])
        terms = [
            stats.norm.logpdf(b[..., 0], np.log(0.6 * p["k"]), 0.5),
            stats.norm.logpdf(f[..., 0], np.log(0.18), 3),
            stats.norm.logpdf(b[..., 1:], mean, p["sdb"] * h**0.5),
            stats.norm.logpdf(np.diff(f), 0, p["sdf"] * h**0.5),
            stats.norm.logpdf(
                np.log(np.where(catch > 0, catch, np.nan))[2:], np.log(caught), p["sdc"]
            ),
            stats.norm.logpdf(np.log(index[2:]), seen, np.hypot(se[2:], p["sdi"])),
        ]
        return -sum(np.nansum(each.reshape(len(states), -1), axis=1) for each in terms)

    log_k = np.log(p["k"])
    mode = np.r_[fit.states["log_depletion"][:-1] + log_k, fit.states["log_f_k"][:-1] - log_k]
    steps = 3e-4 * np.eye(mode.size)
    assert abs(joint(mode + steps) - joint(mode - steps)).max() < 1e-7
    corners = (
        a * b * joint((mode + a * steps[:, None] + b * steps).reshape(-1, mode.size))
        for a in (1, -1)
        for b in (1, -1)
    )
    hessian = sum(corners).reshape(mode.size, -1) / (4 * 3e-4**2)
    laplace = joint(mode[None])[0] + np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2
    assert fit.converged
    assert fit.nll == pytest.approx(laplace, abs=1e-4)
    assert (fit.quantities["r"], fit.quantities["f_series"][9]) == (0.3, 0)
    assert np.isnan(fit.quantities["biomass_series"]).tolist() == [True] * 2 + [False] * 12
    drawn = model.simulate(fit, data, rng)
    np.testing.assert_array_equal(drawn["catch"][[0, 1, 4, 9]], catch[[0, 1, 4, 9]])
    np.testing.assert_array_equal(np.isnan(drawn["index"]), np.isnan(index))


def test_a_users_priors_replace_the_defaults_that_say_the_same():
    model = ccda.StateSpaceProduction(shape=2, resilience="Very-Low")
    assert model.specify(STOCK).priors["fmsy"] == pytest.approx((0.0194, 0.474), rel=0.01)
    priors = (
        replace(model, priors={"r": (0.3, 0.2), "k": (900, 1)}, fixed={"sigma": 0.1})
        .specify(STOCK)
        .priors
    )
    assert set(priors) == {"r", "k", "sdb", "sdf", "sdc", "initial_depletion", "initial_f"}


@pytest.mark.parametrize(
    ("settings", "changes", "words"),
    [
        ({}, {"index": np.where(np.arange(40) < 4, STOCK["index"], np.nan)}, "4 with an index"),
        ({}, {name: each[:9] for name, each in STOCK.items()}, "too few observations"),
        ({}, {"index": np.full(40, 2.0)}, "which is constant"),
        ({"resilience": "hihg"}, {}, "Did you mean 'high'"),
        ({"index_timing": [0, 0.5]}, {}, "one for each of the data's 1 indices"),
        ({"index_timing": {"cpue": 0.5}}, {}, "a timing for 'cpue'"),
        ({"priors": {"sdd": (1, 1)}}, {}, "no 'sdd' to constrain"),
        ({"fixed": {"fmsy": 0.2}}, {}, "no parameter 'fmsy'"),
        ({"shape": 2, "priors": {"n": (2, 1)}}, {}, "does not estimate"),
        ({"steps": 1000}, {}, "at most 64"),
    ],
)
def test_bad_input_is_refused(settings, changes, words):
    with pytest.raises(ccda.InputError, match=words):
        ccda.StateSpaceProduction(**settings).fit(STOCK | changes)


def test_a_refit_is_the_same_to_the_last_bit_whichever_others_share_its_batches():
    model, rows = ccda.StateSpaceProduction(shape=2), np.arange(160)
    with fitting_under(Rules()):
        base = model.fit(STOCK)
    drawn = [model.simulate(base, STOCK, np.random.default_rng(row)) for row in rows]
    simulated = {name: np.stack([each[name] for each in drawn]) for name in drawn[0]}
    labels = [Replicate(1, "a", row) for row in rows.tolist()]

    def refitted(chosen):
        work = STOCK, simulated, 0 * chosen, chosen, Rules(), labels
        (batch,) = refit_in_batches({0: (model, base)}, *work)
        return np.array([batch.values[name] for name in ("status", "ofl", "min_eigenvalue")])

    # Among so many, the slowest states are left for batches of their own. Among few they are not.
    whole = refitted(rows)
    assert (whole[0] == 1).all()
    for chosen in (*np.split(rows[::-1], 2), rows[7:8]):
        np.testing.assert_array_equal(refitted(chosen), whole[:, chosen])
