"""Kills the client or a worker at seeded random moments, and checks the resumed store."""

import itertools
import random
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import psutil
import xarray as xr

import ccda_dask as ccda
from tests import plain_models
from tests.servers import Cluster, kill_tree
from tests.support import COMMAND, EXAMPLES, assert_same_fits, ccda_process


def write_study(folder, names, **settings):
    """Write a study of plain models, with their code in a file beside it."""
    shutil.copy(plain_models.__file__, folder / "models.py")
    (folder / "x.csv").write_text("\n".join(["x", *map(repr, plain_models.DATA["x"].tolist())]))
    text = '[data]\nfiles = ["x.csv"]\n'
    for at, name in enumerate(names):
        options = ", ".join(
            f"{key} = {value}" for key, value in {"bias": 1 + at / 20, **settings}.items()
        )
        text += f'[[models]]\nname = "{name}"\ntype = "python"\n'
        text += f'object = "models.py:Mean"\nsettings = {{ {options} }}\n'
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


LEVEL = """
import time
import ccda_dask as ccda

class Level:
    name = "level"
    def fit(self, data, start=None):
        time.sleep(0.0003)
        return ccda.Fit({"ofl": data["index"][-5:].mean() / 5})
    def simulate(self, fit, data, rng):
        return {"index": data["index"] * rng.lognormal(0, 0.02, 40)}
"""
MODELS = [
    'type = "beverton-holt"\nname = "bh"\nfactorial = ["z2"]',
    'type = "python"\nobject = "level.py:Level"',
]
# A store is created, gains replicates, and then gains a model and replicates together.
STAGES = [(1, 600), (1, 1300), (2, 1600)]
VICTIMS = [
    ("client", "growth"),
    ("worker", "any"),
    ("client", "any"),
    ("client", "any"),
    ("worker", "any"),
]
_LONGEST_DELAY = 2.5


def _arguments(folder, stage, store, cluster):
    models, replicates = stage
    text = '[data]\nfiles = ["data.csv"]\n' + "".join(
        f"[[models]]\n{each}\n" for each in MODELS[:models]
    )
    (folder / "study.toml").write_text(text)
    return [
        "run",
        str(folder / "study.toml"),
        "--store",
        str(store),
        "--replicates",
        str(replicates),
        "--scheduler",
        cluster.address,
    ]


def _wait_for(process, condition):
    while process.poll() is None and not condition():
        time.sleep(0.0005)


def _changed(path):
    def stamp():
        with suppress(OSError):
            return path.stat().st_mtime_ns

    before = stamp()
    return lambda: stamp() != before


def _strike(process, store, workers, rng, victim, moment, longest):
    """Wait for a moment in the run, and kill. Return whether the run was still going."""
    laying_out = _changed(store / "ofl" / "zarr.json")
    locked = _changed(store / "ccda.lock")
    _wait_for(process, laying_out if moment == "growth" else locked)
    time.sleep(rng.uniform(0, 0.01) if moment == "growth" else rng.uniform(0, longest))
    if process.poll() is not None:
        return False
    if victim == "client":
        process.kill()
    else:
        # The nanny's children are the worker and a helper of multiprocessing.
        for child in psutil.Process(rng.choice(workers).pid).children():
            if "spawn_main" in " ".join(child.cmdline()):
                child.kill()
    return True


def fault_run(folder: Path, kills, seed):
    """Return the victim and the moment of each kill. Raise if any resumed store is wrong."""
    rng, made = random.Random(seed), []
    shutil.copy(EXAMPLES / "ccda" / "data.csv", folder)
    (folder / "level.py").write_text(LEVEL)
    longest = _LONGEST_DELAY
    with Cluster(folder) as cluster:
        workers = [cluster.add_worker("--preload", "ccda_dask.compute.preload") for _ in range(2)]
        whole = folder / "uninterrupted.zarr"
        assert ccda_process(*_arguments(folder, STAGES[-1], whole, cluster)).status == 0
        for turn, stage in ((turn, stage) for turn in itertools.count() for stage in STAGES):
            if len(made) == kills:
                return made
            store = folder / f"{turn}.zarr"
            arguments = _arguments(folder, stage, store, cluster)
            victim, moment = VICTIMS[len(made) % len(VICTIMS)]
            process = subprocess.Popen(
                [*COMMAND, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            )
            try:
                if _strike(process, store, workers, rng, victim, moment, longest):
                    made.append((victim, moment))
                    longest = _LONGEST_DELAY
                else:
                    longest /= 3  # The run ended first, so try the same victim sooner.
                errors = process.communicate(timeout=240)[1]
            finally:
                kill_tree(process.pid)
            if victim == "worker":
                assert process.returncode == 0, errors
            else:
                _check_partial(store)
                resumed = ccda_process(*arguments)
                assert resumed.status == 0, resumed.err
                assert "Repairing" not in resumed.err
            cube = ccda.open_cube(store)
            assert cube.sizes["replicate"] == stage[1]
            assert_same_fits(cube, ccda.open_cube(whole).isel(replicate=slice(stage[1])))
            drawn, expected = (xr.open_zarr(each, group="simulated") for each in (store, whole))
            xr.testing.assert_equal(
                drawn, expected.sel(pivot=drawn["pivot"], replicate=drawn["replicate"])
            )
    return made


def _check_partial(store):
    """What a killed run leaves is no store yet, or a valid partial cube, to xarray as well."""
    try:
        cube = ccda.open_cube(store).load()
    except ccda.InputError as error:
        assert "There is no store" in str(error)  # noqa: PT017
        return
    assert (cube["ofl"].notnull() == (cube["status"] > 0)).all()
    assert xr.open_zarr(store).sizes == cube.sizes
