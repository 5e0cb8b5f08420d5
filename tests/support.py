"""Paths, and ways to call the command."""

import contextlib
import io
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr

import ccda_dask
from ccda_dask.cli import invoke
from ccda_dask.cube.trials import YEARLY

ROOT = Path(__file__).parent.parent
EXAMPLES = Path(ccda_dask.__file__).parent / "examples"
REFERENCE = ROOT / "tests" / "reference"
CASES = ROOT / "tests" / "cases"
DIMS = ("pivot", "candidate", "replicate")
COMMAND = [sys.executable, "-m", "ccda_dask"]


def public_data(name):
    """Return a path among the public assessment files, which are kept beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.exists():
        pytest.skip("the public data are not beside the checkout")
    assert (folder / name).exists(), f"the public data are there, but without {name}"
    return folder / name


class Output(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)


def ccda_here(*arguments):
    """Run the command in this process."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = invoke([str(each) for each in arguments])
    return Output(status, out.getvalue(), err.getvalue())


def ccda_process(*arguments, **options):
    """Run the command in a new process."""
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=240, **options)
    return Output(done.returncode, done.stdout, done.stderr)


@contextlib.contextmanager
def interruptible(*arguments):
    """Start the command in a process group of its own, as a terminal does."""
    process = subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A suite that runs in the background would pass on its deafness to Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
    finally:
        process.kill()


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def random_estimates(seed, models=4, replicates=60, failed=0.03, spread=0.25):
    """Positive estimates, with biases and correlations like an ensemble's, and some NaN."""
    rng = np.random.default_rng(seed)
    log = (
        rng.normal(0, spread, (models, 1, 1))
        + rng.normal(0, spread / 2, (models, models, 1))
        + rng.normal(0, spread / 2, (models, 1, replicates))
        + rng.normal(0, spread, (models, models, replicates)) * rng.uniform(0.3, 1.5, (models, 1))
    )
    values = np.where(rng.random(log.shape) < failed, np.nan, np.exp(log))
    names = [f"m{at}" for at in range(models)]
    return xr.DataArray(values, {"pivot": names, "candidate": names}, DIMS)


def random_trials(seed, trials=9, years=6, rules=("a", "b")):
    """Trials of a closed loop, with no sense in them."""
    rng, shape = np.random.default_rng(seed), (len(rules), trials, years)
    dims = "rule", "trial", "year"
    values = {name: (dims, rng.lognormal(-0.3, 0.8, shape)) for name in YEARLY}
    values["failed"] = dims, rng.choice([0, 1, np.nan], shape)
    labels = {
        "rule": list(rules),
        "year": 2000 + np.arange(years),
        "ra": ("rule", rng.random(shape[0])),
    }
    return xr.Dataset(values | {"done": (dims[:2], np.ones(shape[:2], bool))}, labels)


def assert_same_fits(first, second):
    """The same verdicts, and estimates within 1e-6."""
    first, second = (
        first.load(),
        second.sel(pivot=first["pivot"], candidate=first["candidate"]).load(),
    )
    np.testing.assert_array_equal(first["status"], second["status"])
    assert (first["status"] > 0).all()
    for name, values in first.data_vars.items():
        if "replicate" in values.dims and name not in ("max_gradient", "min_eigenvalue"):
            np.testing.assert_allclose(values, second[name], rtol=1e-6, err_msg=name)


def files_of(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def simulated_stock(years=40, seed=0):
    """A Schaefer stock (r 0.4, K 1,000) with process error, fished up and down every 40 years."""
    rng = np.random.default_rng(seed)
    f = 0.2 * np.exp(0.7 * np.sin(np.arange(years) * np.pi / 20 - 1.2) + rng.normal(0, 0.1, years))
    biomass, start, catch = 800.0, np.zeros(years), np.zeros(years)
    for year in range(years):
        start[year] = biomass
        for error in rng.normal(0, 0.1 / np.sqrt(12), 12):
            catch[year] += f[year] * biomass / 12
            biomass *= np.exp((0.4 * (1 - biomass / 1000) - f[year]) / 12 + error)
    return {
        "year": 1980 + np.arange(years),
        "catch": (catch * rng.lognormal(0, 0.05, years)).round(2),
        "index": (0.01 * start * rng.lognormal(0, 0.15, years)).round(4),
    }
