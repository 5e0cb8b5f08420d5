"""Workers fit the model that the client has, whatever they have imported or fitted before."""

import importlib
import sys

import numpy as np
import pytest
import xarray as xr

import ccda_dask as ccda
from ccda_dask.compute.shipping import pack_model

DATA = {"index": np.array([1.0, 2.0, 6.0]), "effort": np.ones(3)}
SOURCE = """
import functools
import numpy as np
import ccda_dask as ccda
import shipped_rates

RATE = 1.0

@functools.cache
def cached():
    return RATE

class Level(ccda.LikelihoodModel):
    name = "level"
    def parameters(self, data):
        return {"level": ccda.Parameter(1.0)}
    def nll(self, p, data):
        return ccda.Normal(data["index"], p["level"], 1.0)
    def quantities(self, p, data):
        return {"ofl": RATE * shipped_rates.RATE * cached() * p["level"]}
    def simulate(self, fit, data, rng):
        return {"index": 100 * shipped_rates.RATE + rng.normal(0, 1, 3)}

class Plain:
    name, simulate = "plain", Level.simulate
    def fit(self, data, start=None):
        return ccda.Fit(Level.quantities(self, {"level": data["index"].mean()}, data))
"""


def import_from(folder):
    sys.path.insert(0, folder)
    importlib.invalidate_caches()
    importlib.import_module("shipped_models")


def forget(folder):
    sys.path.remove(folder)
    del sys.modules["shipped_models"], sys.modules["shipped_rates"]


@pytest.fixture
def mine(client, tmp_path):
    """A user's module, which the workers have imported too."""
    (tmp_path / "shipped_models.py").write_text(SOURCE)
    (tmp_path / "shipped_rates.py").write_text("RATE = 1.0")
    import_from(str(tmp_path))
    client.run(import_from, str(tmp_path))
    yield sys.modules["shipped_models"]
    forget(str(tmp_path))
    client.run(forget, str(tmp_path))


def test_every_fit_and_simulation_sees_the_clients_values(mine, run, tmp_path):
    for number, rate in enumerate([2.0, 3.0, 2.0]):
        mine.RATE = mine.shipped_rates.RATE = rate
        store = tmp_path / f"{number}.zarr"
        cube = run([mine.Level(), mine.Plain()], 4, DATA, store)
        means = xr.open_zarr(store, group="simulated")["index"].values.mean(axis=-1)
        np.testing.assert_allclose(means, 100 * rate, atol=5)
        np.testing.assert_allclose(cube["base_ofl"], 3 * rate**3)
        for candidate in range(2):
            np.testing.assert_allclose(cube["ofl"][:, candidate], rate**3 * means)
    mine.shipped_rates.RATE = 3.0
    with pytest.raises(ccda.InputError, match="the code of model 'level' changed"):
        run([mine.Level(), mine.Plain()], 8, DATA, store)


def test_code_that_cannot_travel_gets_a_warning(mine):
    exec("import threading; LOCK = threading.Lock()", vars(mine.shipped_rates))
    with pytest.warns(ccda.CcdaWarning, match="They import their own copy"):
        pack_model(mine.Plain())


@pytest.mark.parametrize("is_numpy", [True, False])
def test_numpy_is_blamed_only_when_it_is_at_fault(run, is_numpy):
    class Faulty(ccda.LikelihoodModel):
        name = "faulty"

        def parameters(self, data):
            return {"level": ccda.Parameter(1.0)}

        def nll(self, p, data):
            return ccda.Normal(data["index"], p["level"] * np.sqrt(data["effort"]), 1.0)

        def quantities(self, p, data):
            return {"ofl": p["level"]}

        def simulate(self, fit, data, rng):
            return {name: rng.lognormal(0, 1, 3) for name in ["index", "effort"][: 1 + is_numpy]}

        def restart(self, fit):
            return {"level": len(fit.parameters["level"])}

    with pytest.raises(ccda.RunError, match=r"TypeError|TracerArrayConversionError") as raised:
        run([Faulty()], 4, DATA)
    assert ("jax.numpy" in str(raised.value)) == is_numpy
    assert ("has no len()" in str(raised.value)) != is_numpy
