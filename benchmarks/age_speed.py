"""Catch-at-age refits with their Hessian check, here and in TMB; then a whole study."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import CORES, DEMO, Bars, memory_of, on_cores
from scipy.special import expit

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

STUDY = ccda.load_study(DEMO.parent / "selectivity" / "study.toml")
ROUNDS, REFITS = 10, 8


def tmb_refits(folder, model, base, simulated):
    from ccda_dask.models.age.selectivity import spline_basis
    from ccda_dask.models.terms.parameters import Layout

    data = STUDY.data
    sizes = (
        data["length"] if model.selectivity.by == "length" else [data["age"]] * len(data["year"])
    )
    arrays = {
        "start": Layout(model.name, model.parameters(data)).pack(base.parameters),
        "basis": np.delete(np.vstack([spline_basis(row, 7) for row in sizes]), 3, axis=1),
        "weight": data["weight"],
        "mature": expit((data["age"] - 3.45) / 0.35),
        "log_catch": np.log(data["catch"]),
        "log_index": np.log(simulated["index"]).ravel(),
    }
    for gear in ("fishery", "survey"):
        name = f"{gear}_composition"
        arrays[f"{gear}_group"] = np.where(data[name] > 0, np.arange(data["age"].size), -1)
        arrays[f"log_{gear}"] = np.nan_to_num(np.log(np.vstack(simulated[name])))
    for name, values in arrays.items():
        np.savetxt(folder / f"{name}.txt", values)
    run = subprocess.run(
        ["Rscript", "refit_at_age.R"], cwd=folder, check=True, stdout=subprocess.PIPE
    )
    seconds, *nll = map(float, run.stdout.splitlines()[-1].split())
    return seconds, np.array(nll)


def against_tmb(folder):
    """The two take turns on one core, each starting from the same base fit."""
    import ccda_dask.compute.preload  # noqa: F401
    from ccda_dask.fitting.xla.compiler import working_seconds
    from ccda_dask.models.engine.batch import refit_in_batches

    shutil.copytree(Path(__file__).parent / "tmb", folder, dirs_exist_ok=True)
    bars, rng = Bars(), np.random.default_rng(0)
    for model in STUDY.models[::2]:
        began, working = time.perf_counter(), working_seconds()
        base = model.fit(STUDY.data)
        compiling = time.perf_counter() - began - (working_seconds() - working)
        print(f"{model.name}: {base.n_parameters} parameters, {abs(compiling):.1f} s to compile")
        ours = theirs = gap = 0
        for _ in range(ROUNDS):
            drawn = [model.simulate(base, STUDY.data, rng) for _ in range(REFITS)]
            simulated = {name: np.stack([each[name] for each in drawn]) for name in drawn[0]}
            (batch,) = refit_in_batches(
                {0: (model, base)}, STUDY.data, simulated, np.zeros(REFITS, int), np.arange(REFITS)
            )
            seconds, nll = tmb_refits(folder, model, base, simulated)
            ours, theirs = ours + batch.seconds, theirs + seconds
            gap = np.maximum(gap, np.abs(batch.values["nll"] - nll).max())
        bars.check(f"both reach the same likelihood, to {gap:.1g} (0.01)", gap < 0.01)
        each = 1e3 / (ROUNDS * REFITS)
        bars.check(
            f"a refit: {each * ours:.0f} ms against {each * theirs:.0f} ms, "
            f"1/{theirs / ours:.1f} (1/20)",
            theirs >= 20 * ours,
        )
    bars.finish()


def main(folder, study):
    bars = Bars()
    alone = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    bars.missed += subprocess.run(
        [sys.executable, __file__, "--tmb", folder], env=alone, **on_cores(1)
    ).returncode
    began = time.perf_counter()
    with LazyClient(None, len(CORES)) as cluster:
        client = cluster.get()
        with memory_of(client.run(os.getpid)) as memory:
            cube = ccda.run(study.models, study.data, folder / "age.zarr", 500, client=client)
        seconds = time.perf_counter() - began
    usable, peak = (
        (cube["status"] == 1).all("candidate").values.mean(),
        max(map(max, memory.values())),
    )
    bars.check(
        f"4 x 4 x 500 fits take {seconds:.0f} s from cold, and {usable:.1%} of replicates are "
        f"usable (90%)",
        usable >= 0.9,
    )
    bars.check(f"a worker's peak memory is {peak:.0f} MB (2,000)", peak < 2000)
    advice = ccda.advise(cube)
    for values in (
        cube["base_ofl"],
        *(advice[name] for name in ("pivot_optimum", "weight", "optimum")),
    ):
        print(values.name, values.values.round(3).tolist())
    bars.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--tmb"]:
        against_tmb(Path(sys.argv[2]))
    with tempfile.TemporaryDirectory() as scratch:
        # Give a study file, such as that of the Pacific hake, to time it instead of the demo's.
        main(Path(scratch), ccda.load_study(sys.argv[1]) if sys.argv[1:] else STUDY)
