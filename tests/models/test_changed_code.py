"""A fit uses the model's code, and the values that it reads, as they are now."""

import sys
from types import ModuleType

import jax.numpy as jnp
import numpy as np
import pytest

import ccda_dask as ccda
from ccda_dask.fitting.xla import compiler
from ccda_dask.models import fingerprint
from ccda_dask.models.engine.programs import bind

DATA = {"index": np.array([1.0, 2.0, 6.0])}
SOURCE = """
import os
import jax
import jax.numpy as jnp
import numpy as np
import ccda_dask as ccda

RATE = 1.0
TABLE = np.ones(300)

def cell():
    rate = 1.0
    return lambda: rate

enclosed = cell()

def step(total, _):
    return total + RATE * jnp.dot(TABLE, jnp.full(300, total)), None

@jax.jit
def jitted(x):
    return x * RATE * (x * TABLE)[150] / x

class Rates:
    name, rate = "level", 1.0
    def parameters(self, data):
        return {"level": ccda.Parameter(1.0)}
    def quantities(self, p, data):
        level = p["level"]
        return {
            "global": RATE * level,
            "helper": helper.RATE * level,
            "attribute": self.rate * level,
            "closure": enclosed() * level,
            "table": (level * TABLE)[150],
            "jitted": jitted(level),
            "scanned": jax.lax.scan(step, level, length=1)[0] / 301,
            "environment": float(os.environ.get("RATE_OF_TEST", 1)) * level,
        }
    def simulate(self, fit, data, rng):
        return {"index": rng.normal(fit.parameters["level"], 1, 3)}

class Level(Rates, ccda.LikelihoodModel):
    def nll(self, p, data):
        return ccda.Normal(data["index"], p["level"], 1.0)

class Walk(Rates, ccda.StateSpaceModel):
    def states(self, data):
        return {"x": np.zeros(3)}
    def first(self, p, now):
        return {"x": (0.0, 1.0)}
    def transition(self, p, state, now):
        return {"x": (0.0, 1.0)}
    def observe(self, p, state, now):
        return ccda.Normal(now["index"] / RATE, p["level"] + state["x"], 1.0)
"""


@pytest.fixture
def mine(monkeypatch, tmp_path):
    """A user's module, with a helper module."""
    for name in ("my_helper", "my_models"):
        module = ModuleType(name)
        module.__file__ = str(tmp_path / f"{name}.py")
        monkeypatch.setitem(sys.modules, name, module)
    module.helper = sys.modules["my_helper"]
    module.helper.RATE = 1.0
    exec(SOURCE, vars(module))
    return module


def doubled(mine, monkeypatch, quantity):
    if quantity == "closure":
        mine.enclosed.__closure__[0].cell_contents = 2.0
    elif quantity == "table":
        mine.TABLE[150] = 2.0
    elif quantity == "environment":
        monkeypatch.setenv("RATE_OF_TEST", "2")
    elif quantity == "attribute":
        mine.Rates.rate = 2.0
    else:
        (mine.helper if quantity == "helper" else mine).RATE = 2.0


@pytest.mark.parametrize(
    "quantity", ["global", "helper", "attribute", "closure", "table", "environment"]
)
def test_a_changed_value_is_used(mine, monkeypatch, quantity):
    model = mine.Level()
    base = model.fit(DATA)
    assert base.quantities[quantity] == pytest.approx(3)
    doubled(mine, monkeypatch, quantity)
    # No pickle holds the environment, so it is a first fit that finds that change.
    start = None if quantity == "environment" else base
    now = model.fit(DATA, start).quantities
    assert now[quantity] == pytest.approx(6)
    assert now["jitted"] == pytest.approx(6 if quantity in ("global", "table") else 3)
    totals = {"global": 601, "table": 302}
    assert now["scanned"] == pytest.approx(3 * totals.get(quantity, 301) / 301)
    assert model.fit(DATA, base).quantities == pytest.approx(now)


def test_a_changed_value_of_an_installed_package_is_used(mine, monkeypatch, tmp_path):
    folders = *fingerprint._library_folders(), str(tmp_path)
    monkeypatch.setattr(fingerprint, "_library_folders", lambda: folders)
    base = mine.Level().fit(DATA)
    mine.RATE = 2.0
    assert mine.Level().fit(DATA, base).quantities["global"] == pytest.approx(6)


def test_a_state_space_model_uses_a_changed_value(mine):
    base = mine.Walk().fit(DATA)
    mine.RATE = 2.0
    levels = [fit.parameters["level"] for fit in (base, mine.Walk().fit(DATA, base))]
    assert levels == pytest.approx([3, 1.5], rel=1e-5)


def test_checking_a_model_leaves_its_class_alone(mine):
    ccda.check_model(mine.Level(), DATA)
    mine.RATE = 2.0
    assert mine.Level().fit(DATA).quantities["global"] == pytest.approx(6)


class Weighted(ccda.LikelihoodModel):
    name = "weighted"

    def __init__(self, weights):
        self.weights = weights

    def parameters(self, data):
        return {"level": ccda.Parameter(1.0)}

    def nll(self, p, data):
        return ccda.Normal(data["index"], p["level"], 1.0)

    def quantities(self, p, data):
        return {"ofl": jnp.sum(p["level"] * self.weights)}

    def simulate(self, fit, data, rng):
        return {"index": rng.normal(fit.parameters["level"], 1, 3)}


@pytest.mark.parametrize("make", [np.array, jnp.array])
def test_models_that_differ_in_one_entry_of_a_long_array(make):
    weights = np.arange(2000.0)
    first = Weighted(make(weights)).fit(DATA)
    weights[1000] += 1
    second = Weighted(make(weights)).fit(DATA)
    assert second.quantities["ofl"] - first.quantities["ofl"] == pytest.approx(3)


def test_a_program_does_not_change_with_the_array_that_it_was_made_from():
    weights = np.full(2000, 0.5)
    Weighted(weights).fit(DATA)
    weights *= 2
    compiler.compilations.clear()
    assert Weighted(np.full(2000, 0.5)).fit(DATA).quantities["ofl"] == pytest.approx(3000)
    assert not compiler.compilations


def test_what_is_compiled_late_comes_from_the_model_that_needs_it():
    earlier = Weighted(np.full(5, 0.25))
    bind(earlier.specify(DATA))
    earlier.weights = np.zeros(5)
    assert Weighted(np.full(5, 0.25)).fit(DATA).quantities["ofl"] == pytest.approx(3.75)


def test_refits_are_not_traced(tmp_path):
    log = tmp_path / "traces"

    class Counted(Weighted):
        def quantities(self, p, data):
            with log.open("a") as file:
                file.write(".")
            return super().quantities(p, data)

    def traces(work):
        log.write_text("")
        work()
        return len(log.read_text())

    model = Counted(np.full(5, 0.25))
    base = model.fit(DATA)
    model.fit(DATA, base)
    assert traces(lambda: [model.fit(DATA, base) for _ in range(10)]) == 0
    assert traces(lambda: ccda.check_model(model, DATA, replicates=30)) < 5
