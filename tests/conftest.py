import gc
import os
import tempfile

import dask
import pytest
from hypothesis import settings

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient
from tests.support import EXAMPLES

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Tracing makes many short-lived objects, as it does under the command line.
gc.set_threshold(100_000)

# No test may look for a cloud's credentials, or reach any server but its own.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ENDPOINT_URL="http://127.0.0.1:9",
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    AWS_ACCESS_KEY_ID="dummy",
    AWS_SECRET_ACCESS_KEY="dummy",
)

# The cores are shared among processes, so threads of linear algebra would only wait for each other.
os.environ["OPENBLAS_NUM_THREADS"] = "1"

# The tests' many processes share what they compile. Those of pytest-xdist inherit the folder.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _PROGRAMS = tempfile.TemporaryDirectory()
    os.environ["XDG_CACHE_HOME"] = _PROGRAMS.name


@pytest.fixture(scope="session")
def client():
    """One local cluster for the whole session. It is not Dask's default."""
    with LazyClient(None, 2) as cluster:
        yield cluster.get()


@pytest.fixture(scope="session")
def demo():
    return ccda.load_study(EXAMPLES / "ccda" / "study.toml")


@pytest.fixture(scope="session")
def demo_store(demo, client, tmp_path_factory):
    store = tmp_path_factory.mktemp("demo") / "demo.zarr"
    ccda.run(demo.models, demo.data, store, 500, 1, client, progress=False)
    return store


@pytest.fixture(scope="session")
def demo_cube(demo_store):
    return ccda.open_cube(demo_store).load()


@pytest.fixture
def run(client, tmp_path):
    """Run models into this test's store, on the session's cluster."""
    from tests.plain_models import DATA

    def run(models, replicates=6, data=DATA, store=tmp_path / "store.zarr", **options):
        return ccda.run(models, data, store, replicates, client=client, progress=False, **options)

    run.store = tmp_path / "store.zarr"
    return run


@pytest.fixture
def no_computing():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    return lambda: dask.config.set(scheduler=refuse)
