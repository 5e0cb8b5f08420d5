"""Every option of the state-space model by age, against its equations written out cell by cell."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import ccda_dask as ccda
from ccda_dask.fitting.xla.compiler import compiled
from tests.models.age.stocks import simulated_by_age, with_biomass_index

YEARS, AGES = 11, 5
NONE = [-1] * AGES
USUAL = {
    "f_keys": [0, 1, 2, 3, 3],
    "f_variance_keys": [0, 1, 1, 1, 1],
    "n_variance_keys": [0, 1, 1, 1, 2],
    "catchability_keys": [[0, 1, 2, 3, 3], [4, 5, -1, -1, -1], [6, *NONE[1:]]],
    "power_keys": [NONE] * 3,
    "variance_keys": [[0, 1, 1, 1, 1], [2] * AGES, [3, 3, 4, -1, -1], [5, *NONE[1:]]],
    "correlation_keys": [NONE[1:]] * 4,
    "plus_groups": [True, False, False, False],
    "weights_are_variances": [False] * 4,
    "fbar_ages": [3, 4],
}
LINKED = [[0, 0, 1, 1], NONE[1:], [2, 3, -1, -1], NONE[1:]]
POWERS = [[0, 0, -1, -1, -1], [-1, -1, 1, -1, -1], [2, *NONE[1:]]]
POOLED = {"plus_groups": [True] * 4, "correlation_keys": LINKED, "power_keys": POWERS}
SCALED = {"scaled_years": [1995, 1992], "scale_keys": [[0, 0, 1, 1, -1], [2] * AGES]}
CASES = {
    "a walk, with scaled catches": (1, SCALED | {"f_correlation": "equal", "m_multiplier": 1.3}),
    "breaks, and an age without F": (
        1,
        {"recruitment": "constant", "recruitment_breaks": [1993, 1996], "f_keys": [-1, 0, 1, 0, 2]}
        | {"f_variance_keys": [-1, 0, 1, 1, 1], "weights_are_variances": [True, False] * 2},
    ),
    "Ricker at age 0, without a plus group": (
        0,
        {"recruitment": "ricker", "f_correlation": "independent", "plus_groups": [False] * 4},
    ),
    "Beverton-Holt at age 1, with pooled and linked ages": (
        1,
        {"recruitment": "beverton-holt", **POOLED},
    ),
    "Beverton-Holt at age 3": (3, {"recruitment": "beverton-holt"}),
}


def stock(first_age, rng):
    """It has gaps, weights, an index of biomass, and no catch in its first and last years."""
    data = with_biomass_index(
        simulated_by_age(YEARS + 1, AGES, first_age), rng.lognormal(0, 0.3, YEARS + 1)
    )
    data["catch_at_age"][[0, -1]] = data["catch_at_age"][[3, 4, 4], [2, 1, 2]] = np.nan
    data["survey_at_age"][rng.random(data["survey_at_age"].shape) < 0.15] = np.nan
    weights = rng.uniform(0.3, 2, (YEARS + 1, 4, AGES))
    return data | {"observation_weights": np.where(weights > 1.8, np.nan, weights)}


def key_of(values, key, absent):
    return values[key] if key >= 0 else absent


def transitions(model, data, p, n, log_f, z, ssb, usual_ssb):
    states = range(log_f.shape[1])
    sd = np.sqrt([p["f_variance"][model.f_variance_keys[model.f_keys.index(k)]] for k in states])
    apart, rho = abs(np.subtract.outer(states, states)), p.get("f_correlation", 0)
    correlation = rho ** (np.sign(apart) if model.f_correlation == "equal" else apart)
    walk = stats.multivariate_normal(cov=correlation * np.outer(sd, sd))
    total = walk.logpdf(np.diff(log_f, axis=0)).sum()
    for y in range(1, len(n)):
        mean = np.r_[n[y - 1, 0], (n - z)[y - 1, :-1]]
        if model.plus_groups[0]:
            mean[-1] = special.logsumexp((n - z)[y - 1, -2:])
        s, c = ssb[max(y - data["age"][0], 0)] / usual_ssb, p.get("compensation")
        if model.recruitment == "ricker":
            mean[0] = np.log(p["recruits"] * s) + c * (1 - s)
        elif model.recruitment == "beverton-holt":
            mean[0] = np.log(p["recruits"] * s / (1 - c + c * s))
        elif model.recruitment == "constant":
            period = sum(year < data["year"][y] for year in model.recruitment_breaks)
            mean[0] = np.log(p["recruits"][period])
        total += stats.norm.logpdf(
            n[y], mean, np.sqrt(p["n_variance"][model.n_variance_keys])
        ).sum()
    return total


def prediction(model, data, p, year, fleet, age, n, f, z, ssb):
    if fleet == 0:
        scale = 1.0
        if year in model.scaled_years:
            key = model.scale_keys[model.scaled_years.index(year)][age]
            scale = key_of(p["catch_scale"], key, 1)
        return n[age] + np.log(f[age] / z[age] * (1 - np.exp(-z[age])) / scale)
    alive, oldest = n - data["survey_times"][fleet - 1] * z, data["fleet_ages"][fleet, 1]
    seen = np.log(ssb) if oldest < 0 else alive[age]
    if model.plus_groups[fleet] and data["age"][age] == oldest:
        seen = special.logsumexp(alive[age:])
    q = key_of(p["catchability"], model.catchability_keys[fleet - 1][age], 1)
    return np.log(q) + key_of(p.get("power"), model.power_keys[fleet - 1][age], 1) * seen


def plain_joint(model, data, p, states, usual_ssb):
    n, log_f = states[:, :AGES], states[:, AGES:]
    f = np.array([[np.exp(key_of(row, key, -np.inf)) for key in model.f_keys] for row in log_f])
    m = model.m_multiplier * data["natural_mortality"]
    spawners = np.exp(n - data["f_before_spawning"] * f - data["m_before_spawning"] * m)
    ssb, z = (spawners * data["maturity"] * data["stock_weight"]).sum(axis=1), f + m
    total = transitions(model, data, p, n, log_f, z, ssb, usual_ssb)
    observed = np.hstack([data["catch_at_age"][:, None], data["survey_at_age"]])
    for y, fleet in np.ndindex(observed.shape[:2]):
        ages = [a for a in range(AGES) if observed[y, fleet, a] > 0 and (fleet or f[y, a])]
        if not ages:
            continue
        now = n[y], f[y], z[y], ssb[y]
        mean = [prediction(model, data, p, data["year"][y], fleet, a, *now) for a in ages]
        variance = p["variance"][model.variance_keys[fleet]]
        weights = data["observation_weights"][y, fleet]
        weighted = weights if model.weights_are_variances[fleet] else variance / weights
        sd = np.sqrt(np.where(np.isnan(weights), variance, weighted))[ages]
        steps = [key_of(p.get("correlation"), key, 0) for key in model.correlation_keys[fleet]]
        correlation = [[np.prod(steps[min(a, b) : max(a, b)]) for a in ages] for b in ages]
        covariance = correlation * np.outer(sd, sd)
        total += stats.multivariate_normal.logpdf(
            np.log(observed[y, fleet, ages]), mean, covariance
        )
    return -total


@pytest.mark.parametrize(("first_age", "keys"), CASES.values(), ids=CASES)
def test_the_density_and_its_hessian_are_those_of_the_plain_equations(first_age, keys):
    rng = np.random.default_rng(first_age)
    model, data = ccda.StateSpaceAge(**USUAL | keys), stock(first_age, rng)
    stated = model.specify(data)
    p = {
        n: v.start * rng.uniform(0.8, 1.2, np.shape(v.start)) for n, v in stated.parameters.items()
    }
    states = np.hstack(list(stated.states.guesses.values()))
    states += rng.normal(0, 0.2, states.shape)
    numbering = {"year_number": np.arange(len(states)), "targets": 0 * states}
    inputs = {**stated.inputs.yearly, **stated.inputs.others, **numbering}

    def expanded(p, inputs, states):
        setting = stated.states.prepare(p, inputs)
        return stated.states.joint(setting, states), stated.states.curvature(setting, states, 1.0)

    arguments = jax.tree.map(lambda values: np.asarray(values)[..., None], (p, inputs, states))
    with jax.enable_x64(True):
        value, blocks = jax.tree.map(np.asarray, compiled(expanded, *arguments)(*arguments))

    def plain(move):
        return plain_joint(model, data, p, states + move, np.exp(inputs["log_usual_ssb"]))

    assert value.item() == pytest.approx(plain(0), rel=1e-12)
    for move in rng.normal(0, 0.005, (3, *states.shape)):
        bend = np.dot([-1, 16, -30, 16, -1], [plain(times * move) for times in range(-2, 3)]) / 12
        by_lag = [
            np.einsum(
                "ya,yab,yb", move[: len(move) - lag], ties[: len(move) - lag, ..., 0], move[lag:]
            )
            for lag, ties in enumerate(blocks)
        ]
        assert 2 * sum(by_lag) - by_lag[0] == pytest.approx(bend, rel=1e-7)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"recruitment": "rickers"}, "Did you mean 'ricker'"),
        ({"basis": "fmsy"}, "needs a curve"),
        ({"spr": 35}, "between 0 and 1"),
        ({"fmsy": -1}, "fmsy = -1"),
        ({"btrigger": 5, "blim": 6}, "blim above its btrigger"),
        ({"recruitment_breaks": [1995]}, "need recruitment = 'constant'"),
        ({"ages": [0, 4]}, r"ages \[0, 4\], but the data have 1 to 6"),
        ({"f_keys": [0, 1]}, "f_keys to have 6 whole numbers"),
        ({"variance_keys": [[0] * 6, [-1] * 6, [1] * 6]}, "variance_keys for age 1 of 'spring'"),
        ({"plus_groups": [True, True]}, "one for each of the 3 fleets"),
        ({"fbar_ages": [4, 9]}, "from 1 to 6"),
        ({"fbar_ages": [1, 1], "f_keys": [-1, 0, 1, 1, 1, 1]}, "an F to some of the ages of Fbar"),
        ({"biology_years": [1980, 1995]}, "from 1990 to 2013"),
        ({"recruitment_years": 2}, "3 or more recruitment_years"),
    ],
)
def test_keys_that_do_not_suit_are_refused_by_name(keys, words):
    with pytest.raises(ccda.InputError, match=f"Model 'a' .*{words}"):
        ccda.StateSpaceAge("a", **keys).parameters(simulated_by_age())
