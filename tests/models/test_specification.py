"""A user's model can state all that a built-in one does, and the engine holds it to that."""

import dataclasses
import json
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import ccda_dask as ccda
from ccda_dask.fitting.xla import compiler
from ccda_dask.models.engine.batch import refit_in_batches
from ccda_dask.models.fingerprint import fingerprint
from tests.models.outside import OutsideSchaefer
from tests.support import ROOT, simulated_stock

RATE = 0.2
DATA = {"index": np.array([2.0, 3.0, 4.0, 3.0])}


@pytest.mark.filterwarnings("ignore::ccda_dask.CcdaWarning")
def test_a_copy_of_schaefers_model_gives_its_fits_and_its_catch_options(run, tmp_path):
    models = ccda.Schaefer("outside"), OutsideSchaefer()
    ours, theirs = (
        run([model], 40, simulated_stock(), tmp_path / f"{at}.zarr").load()
        for at, model in enumerate(models)
    )
    assert (theirs["status"] == 1).mean() > 0.9
    np.testing.assert_allclose(theirs["ofl"], ours["ofl"], rtol=1e-5)
    options = [ccda.catch_options(c, ccda.decide(c), [80, 120], 5) for c in (ours, theirs)]
    assert 0 < options[0]["p_green"].mean() < 1
    xr.testing.assert_allclose(*options)


IN_A_NEW_PROCESS = """
import json, jax
from tests.models.outside import OutsideSchaefer
from tests.support import simulated_stock

events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
print(json.dumps([OutsideSchaefer().fit(simulated_stock(33)).quantities["ofl"], events]))
"""


def test_the_copy_is_neither_traced_nor_compiled_for_another_stock_in_a_new_process():
    OutsideSchaefer().fit(simulated_stock(40))
    printed = subprocess.check_output([sys.executable, "-c", IN_A_NEW_PROCESS], cwd=ROOT)
    ofl, events = json.loads(printed)
    assert ofl == pytest.approx(ccda.Schaefer().fit(simulated_stock(33)).quantities["ofl"], 1e-6)
    assert events == []


@ccda.self_contained(one_kernel=True)
class Level(ccda.LikelihoodModel):
    name, pad_years, share, ceiling = "level", 8, 1.0, np.inf
    observations = ("index", "unused")

    def parameters(self, data):
        return {"level": ccda.Parameter(1.0)}

    def starts(self, data):
        return []

    def nll(self, p, data):
        return ccda.Normal(data["index"], p["level"], 1.0)

    def quantities(self, p, data):
        return {"ofl": RATE * self.share * p["level"]}

    def simulate(self, fit, data, rng):
        return {"index": rng.normal(fit.parameters["level"], 1, data["index"].size)}


def test_a_self_contained_model_is_compiled_again_when_a_value_that_it_names_changes(monkeypatch):
    model, data = Level(), DATA | {"unused": np.ones(4)}
    base = model.fit(data)
    assert base.quantities["ofl"] == pytest.approx(0.6)
    model.share = 2.0
    assert model.fit(data, base).quantities["ofl"] == pytest.approx(1.2)
    monkeypatch.setitem(globals(), "RATE", 0.5)
    assert Level().fit(data, base).quantities["ofl"] == pytest.approx(1.5)
    monkeypatch.undo()
    compiler.compilations.clear()
    assert Level().fit(data).quantities["ofl"] == pytest.approx(0.6)
    assert not compiler.compilations


def test_a_subclass_makes_no_promise_and_a_version_stands_for_the_code():
    class Other(Level):
        pass

    assert Level().specify(DATA).promise.one_kernel
    assert Other().specify(DATA).promise is None
    assert len(fingerprint(Level())["code"]) == 16
    assert fingerprint(ccda.self_contained(version=2)(Other)())["code"] == "version 2"


def test_models_that_share_a_batch_keep_their_own_rules_of_what_is_possible():
    class Capped(Level):
        def __init__(self, ceiling):
            self.ceiling = ceiling

        def is_possible(self, quantities):
            return quantities["ofl"] < self.ceiling

    models = {at: (Capped(top), Capped(top).fit(DATA)) for at, top in enumerate([1, 9])}
    rows = {"index": np.full((1, 4), 10.0)}
    (batch,) = refit_in_batches(models, DATA, rows, np.arange(2), np.zeros(2, int))
    assert batch.values["status"].tolist() == [ccda.Status.IMPOSSIBLE, ccda.Status.CONVERGED]


def with_axes(**axes):
    def quantities(self, p, data):
        return {name: p["level"] + jnp.arange(8.0) for name in ("by_fleet", "ssb")}

    return type("Shaped", (Level,), {"quantities": quantities, "quantity_axes": axes})()


def test_declared_axes_settle_what_a_length_cannot():
    fit = with_axes(by_fleet=("fleet",), ssb=("year",)).fit(DATA)
    np.testing.assert_allclose(fit.quantities["by_fleet"], 3 + np.arange(8))
    np.testing.assert_allclose(fit.quantities["ssb"], 3 + np.arange(4, 8))


@pytest.mark.parametrize(
    ("axes", "words"),
    [
        ("year", "Give a tuple"),
        (("age", "year"), "'step' first"),
        (("year", "age"), r"its shape is \(8,\)"),
    ],
)
def test_wrong_axes_are_refused(axes, words):
    with pytest.raises(ccda.InputError, match=words):
        with_axes(ssb=axes).fit(DATA)


def test_a_fleets_quantity_is_not_stored_as_if_it_were_by_year(run):
    data = {"year": np.arange(8), "index": np.tile(DATA["index"], 2)}
    with pytest.raises(ccda.InputError, match=r"'by_fleet'.*begin its name with _"):
        run([with_axes(by_fleet=("fleet",))], 2, data)


def test_dynamics_without_their_quantities_are_refused(run):
    class Claiming(Level):
        def specify(self, data):
            return dataclasses.replace(super().specify(data), dynamics="production")

    with pytest.raises(ccda.InputError, match="needs the quantities 'biomass', 'k', 'r', 'umsy'"):
        run([Claiming()], 2, DATA)


class Cohorts(ccda.StateSpaceModel):
    """Log numbers at two ages, with mortality by year and age, beside a level that is a number."""

    name, pad_years, observations = "cohorts", 8, ("survey",)
    quantity_axes = {"_numbers": ("year", "age"), "numbers_at_age": ("age",)}  # noqa: RUF012

    def parameters(self, data):
        return {"noise": ccda.Parameter(0.3, lower=0)}

    def states(self, data):
        return {"log_n": np.zeros(data["mortality"].shape), "level": np.zeros(len(data["year"]))}

    def first(self, p, now):
        return {"log_n": (jnp.array([1.0, 0.5]), 1.0), "level": (1.0, 0.5)}

    def transition(self, p, state, now):
        means = jnp.stack([state["level"], state["log_n"][0]]) - now["mortality"]
        return {"log_n": (means, jnp.array([0.4, 0.1])), "level": (state["level"], 0.2)}

    def observe(self, p, state, now):
        return ccda.Normal(now["survey"], state["log_n"], p["noise"])

    def quantities(self, p, data):
        return {"_numbers": p["log_n"], "numbers_at_age": p["log_n"][-1], "ofl": p["log_n"][-1, 1]}

    def simulate(self, fit, data, rng):
        return {"survey": rng.normal(fit.states["log_n"], fit.parameters["noise"])}


def kalman(data, noise):
    """Return the negative log-likelihood, and the last year's numbers at age."""
    mean, variance, nll = np.array([1, 0.5, 1]), np.diag([1, 1, 0.25]), 0.0
    step = np.array([[0, 0, 1], [1, 0, 0], [0, 0, 1]])
    for survey, mortality in zip(data["survey"], data["mortality"], strict=True):
        spread = variance[:2, :2] + noise**2 * np.eye(2)
        nll -= stats.multivariate_normal.logpdf(survey, mean[:2], spread)
        gain = variance[:, :2] @ np.linalg.inv(spread)
        last, variance = mean + gain @ (survey - mean[:2]), variance - gain @ variance[:2]
        mean = step @ last - np.append(mortality, 0)
        variance = step @ variance @ step.T + np.diag([0.4, 0.1, 0.2]) ** 2
    return nll, last[:2]


def test_a_vector_of_states_is_fitted_as_by_a_kalman_filter_and_redrawn():
    rng = np.random.default_rng(1)
    data = {"year": np.arange(13), "age": np.arange(2), "mortality": rng.uniform(0, 1, (13, 2))}
    data["survey"] = rng.normal(0.5, 0.7, (13, 2))
    fit = Cohorts().fit(data)
    nll, numbers = kalman(data, fit.parameters["noise"])
    assert fit.converged
    assert fit.nll == pytest.approx(nll, rel=1e-10)
    assert nll < min(kalman(data, fit.parameters["noise"] * move)[0] for move in (0.999, 1.001))
    np.testing.assert_allclose(fit.quantities["numbers_at_age"], numbers, rtol=1e-8)
    np.testing.assert_array_equal(fit.quantities["_numbers"], fit.states["log_n"])
    assert (fit.states["log_n"].shape, fit.states["level"].shape) == ((13, 2), (13,))
    table = ccda.check_model(Cohorts(), data, replicates=100).sel(estimate="ofl")
    assert table["sd"] == pytest.approx(fit.standard_errors["ofl"], rel=0.25)
