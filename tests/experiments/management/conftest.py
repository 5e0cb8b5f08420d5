import pytest

import ccda_dask as ccda
from tests.support import simulated_stock

# With the later years of these tests, it stays within the programs that other tests compile.
STOCK = simulated_stock(30)


def _cube(models, client, factory, replicates):
    store = factory.mktemp("assessed") / "stock.zarr"
    return ccda.run(models, STOCK, store, replicates, client=client, progress=False), store


@pytest.fixture(scope="session")
def pair(client, tmp_path_factory):
    """The cube and the store of two models in whole years."""
    return _cube([ccda.Schaefer(), ccda.Fox()], client, tmp_path_factory, 200)


@pytest.fixture(scope="session")
def with_states(client, tmp_path_factory):
    return _cube([ccda.StateSpaceProduction(shape=2)], client, tmp_path_factory, 100)[0]


@pytest.fixture
def simulate(client, tmp_path):
    """Simulate into this test's store, or another by name, on the session's cluster."""

    def simulate(cube, rules, years=5, trials=4, name="trials", **options):
        store, options = tmp_path / f"{name}.zarr", {"client": client, "progress": False} | options
        return ccda.simulate_management(cube, rules, store, years, trials, **options)

    simulate.store = tmp_path / "trials.zarr"
    return simulate
