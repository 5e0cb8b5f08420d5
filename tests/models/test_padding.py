"""Padding the years changes no result. A subclass is not padded, and so is the yardstick."""

from dataclasses import fields

import jax.numpy as jnp
import numpy as np
import pytest

import ccda_dask as ccda
from ccda_dask.core.rules import CURRENT, Replicate, fitting_under
from ccda_dask.experiments.reruns import peeled
from ccda_dask.fitting.solvers.quasi_newton import STATES
from ccda_dask.fitting.xla import compiler
from ccda_dask.models.engine.state_equations import PROCESS
from tests.support import EXAMPLES, simulated_stock


def unpadded(model):
    settings = {each.name: getattr(model, each.name) for each in fields(model) if each.init}
    return type("Unpadded", (type(model),), {})(**settings)


def base_and_refit(model, data):
    with fitting_under(CURRENT._replace(tries_remedies=False)):
        base = model.fit(data)
    drawn = model.simulate(base, data, np.random.default_rng(1))
    with fitting_under(CURRENT, Replicate(1, "pivot", 0)):
        return base, model.fit({**data, **drawn}, base)


def assert_same(model, other, data):
    for ours, plain in zip(base_and_refit(model, data), base_and_refit(other, data), strict=True):
        assert ours.converged
        assert ours.nll == pytest.approx(plain.nll, abs=1e-4)
        assert ours.n_parameters == plain.n_parameters
        for part in ("quantities", "standard_errors"):
            for name, expected in getattr(plain, part).items():
                if name in (PROCESS, STATES):
                    continue
                found = getattr(ours, part)[name]
                np.testing.assert_allclose(found, expected, 1e-4, 1e-8, err_msg=name, strict=True)


def test_a_production_model():
    data = simulated_stock(37) | {"index_se": np.linspace(0.05, 0.15, 37)}
    data["warmth"] = np.sin(np.arange(37.0))
    model = ccda.Fox(priors={"r": (0.3, 0.4)}, covariates=["warmth"], index_timing=0.5)
    assert_same(model, unpadded(model), data)


def test_a_recruitment_model(demo):
    assert_same(demo.models[2], unpadded(demo.models[2]), demo.data)


def test_a_catch_at_age_model_with_parameters_for_each_year():
    study = ccda.load_study(EXAMPLES / "selectivity" / "study.toml")
    model, data = peeled(study.models[2], study.data, 5)
    assert model.selectivity.form == "annual"
    assert_same(model, unpadded(model), data)


class Trend(ccda.LikelihoodModel):
    name = "trend"

    def parameters(self, data):
        return {"level": ccda.Parameter(1.0), "effect": ccda.Parameter(0.0)}

    def _mean(self, p, data):
        return p["level"] + p["effect"] * jnp.cumsum(data["catch"] * data.get("is_year", 1)) / 1e3

    def nll(self, p, data):
        return ccda.Normal(jnp.log(data["index"]), self._mean(p, data), 0.2)

    def quantities(self, p, data):
        return {"effect": p["effect"], "mean_series": self._mean(p, data)}

    def simulate(self, fit, data, rng):
        return {"index": rng.lognormal(fit.quantities["mean_series"], 0.2)}


class PaddedTrend(Trend):
    pad_years = 32


def test_a_users_model_can_opt_in():
    assert_same(PaddedTrend(), Trend(), simulated_stock(30))
    compiler.compilations.clear()
    data = simulated_stock(17, seed=2)
    slope = np.polyfit(np.cumsum(data["catch"]) / 1e3, np.log(data["index"]), 1)[0]
    assert PaddedTrend().fit(data).quantities["effect"] == pytest.approx(slope, rel=1e-5)
    assert not compiler.compilations


class Walk(ccda.StateSpaceModel):
    name, steps = "walk", 2

    def parameters(self, data):
        return {"noise": ccda.Parameter(0.2, lower=0, prior=(0.2, 0.5))}

    def states(self, data):
        return {"x": np.log(data["index"])}

    def first(self, p, now):
        return {"x": (0.0, 10.0)}

    def transition(self, p, state, now):
        return {"x": (state["x"], 0.1)}

    def observe(self, p, state, now):
        return ccda.Normal(jnp.log(now["index"]), state["x"], p["noise"])

    def quantities(self, p, data):
        yearly = p["x"][::2]
        return {
            "numbers_at_age": yearly[-1] + jnp.arange(10),
            "weight_at_age": yearly[-1] + jnp.arange(16),
            "by_fleet": yearly[-1] + jnp.arange(3),
            "x_series": yearly,
            "history_at_age": yearly[:, None] + jnp.arange(10),
            "each_step": p["x"],
        }

    def simulate(self, fit, data, rng):
        return {"index": rng.lognormal(fit.states["x"][::2], fit.parameters["noise"])}


def test_only_the_years_of_a_state_space_model_are_trimmed():
    padded = type("PaddedWalk", (Walk,), {"pad_years": 16})()
    assert_same(padded, Walk(), {"index": simulated_stock(12)["index"].ravel()})
