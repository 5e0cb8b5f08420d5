"""Kills the client or a worker at seeded random moments, and checks the resumed store."""

import itertools
import random
import shutil
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import xarray as xr

import ccda_dask as ccda
from tests import plain_models
from tests.servers import Cluster, kill_tree
from tests.support import COMMAND, EXAMPLES, assert_same_fits, ccda_process, simulated_stock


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
STOCKS = "abc"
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


def _studies(folder, cluster, turn):
    """Yield each stage's arguments, its replicates and its stores, for one turn."""
    store = folder / f"{turn}.zarr"
    for stage in STAGES:
        yield _arguments(folder, stage, store, cluster), stage[1], [store]


def _stocks(folder, cluster, turn):
    """As `_studies`, for a table of stocks, several of which are under way at once."""
    for replicates in (300, 700, 1100):
        flags = "--by", "stock", "--models", "schaefer", "--replicates", str(replicates)
        places = "--store", str(folder / str(turn)), "--scheduler", cluster.address
        stores = [folder / str(turn) / f"{name}.zarr" for name in STOCKS]
        yield ["run", str(folder / "stocks.csv"), *flags, *places], replicates, stores


def _check_whole(store, replicates, whole):
    cube = ccda.open_cube(store)
    assert cube.sizes["replicate"] == replicates
    assert_same_fits(cube, ccda.open_cube(whole).isel(replicate=slice(replicates)))
    drawn, expected = (xr.open_zarr(each, group="simulated") for each in (store, whole))
    xr.testing.assert_equal(drawn, expected.sel(pivot=drawn["pivot"], replicate=drawn["replicate"]))


def fault_run(folder: Path, kills, seed, many_stocks=False):
    """Yield the victim and the moment of each kill. Raise if any resumed store is wrong."""
    rng, made, stages = random.Random(seed), 0, _stocks if many_stocks else _studies
    shutil.copy(EXAMPLES / "ccda" / "data.csv", folder)
    (folder / "level.py").write_text(LEVEL)
    tables = [pd.DataFrame(simulated_stock(seed=at)).assign(stock=n) for at, n in enumerate(STOCKS)]
    pd.concat(tables).to_csv(folder / "stocks.csv", index=False)
    longest = _LONGEST_DELAY
    with Cluster(folder) as cluster:
        workers = [cluster.add_worker("--preload", "ccda_dask.compute.preload") for _ in range(2)]
        *_, (arguments, _, wholes) = stages(folder, cluster, "uninterrupted")
        assert ccda_process(*arguments).status == 0
        runs = (each for turn in itertools.count() for each in stages(folder, cluster, turn))
        while made < kills:
            arguments, replicates, stores = next(runs)
            victim, moment = VICTIMS[made % len(VICTIMS)]
            process = subprocess.Popen(
                [*COMMAND, *arguments], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
            )
            try:
                is_made = _strike(
                    process, rng.choice(stores), workers, rng, victim, moment, longest
                )
                errors = process.communicate(timeout=240)[1]
            finally:
                kill_tree(process.pid)
            # If the run ended first, the same victim is tried sooner.
            made, longest = made + is_made, _LONGEST_DELAY if is_made else longest / 3
            if victim == "worker" or not is_made:
                assert process.returncode == 0, errors
            else:
                for store in stores:
                    _check_partial(store)
                resumed = ccda_process(*arguments)
                assert resumed.status == 0, resumed.err
                assert "Repairing" not in resumed.err
            for store, whole in zip(stores, wholes, strict=True):
                _check_whole(store, replicates, whole)
            if is_made:
                yield victim, moment


def _check_partial(store):
    """What a killed run leaves is no store yet, or a valid partial cube, to xarray as well."""
    try:
        cube = ccda.open_cube(store).load()
    except ccda.InputError as error:
        assert "There is no store" in str(error)  # noqa: PT017
        return
    assert (cube["ofl"].notnull() == (cube["status"] > 0)).all()
    assert xr.open_zarr(store).sizes == cube.sizes
