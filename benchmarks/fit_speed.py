"""The demo's 32,000 fits, here and in TMB with nlminb and a Hessian. Needs Linux, R and TMB.

The two take turns, in five rounds, so that a machine whose speed drifts treats them alike.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from harness import DEMO, Bars, demo_study, empty_cache, memory_of, on_cores, timed_command

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

ROUNDS = 5
FITS = 32_000


def warm_runs(folder, sizes):
    """Time whole calls of `run`, base fits and store included, on one warmed-up worker."""
    study, results = demo_study(), []
    with LazyClient(None, 1) as cluster, tempfile.TemporaryDirectory(dir=folder) as scratch:
        client = cluster.get()
        (worker,) = client.run(os.getpid).values()
        for at, replicates in enumerate([20, *sizes]):
            with memory_of({"worker": worker}) as memory:
                began = time.perf_counter()
                store = f"{scratch}/{at}.zarr"
                ccda.run(study.models, study.data, store, replicates, client=client, progress=False)
                results.append([time.perf_counter() - began, max(memory["worker"])])
    print(json.dumps(results[1:]))


def ours_on_one_core(folder, *sizes):
    """Run `warm_runs` with the client, the scheduler and the worker all on one core."""
    command = [sys.executable, __file__, str(folder), *map(str, sizes)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, **on_cores(1)).stdout
    return np.array(json.loads(output))


def tmb_on_one_core(folder, indices):
    np.savetxt(folder / "indices.csv", indices, delimiter=",")
    command = ["Rscript", "refit.R", DEMO / "data.csv", "indices.csv", "ofl.csv"]
    run = subprocess.run(command, cwd=folder, check=True, capture_output=True, **on_cores(1))
    return float(run.stdout.split()[-1]), np.loadtxt(folder / "ofl.csv", delimiter=",")


def main(folder):
    shutil.copytree(Path(__file__).parent / "tmb", folder, dirs_exist_ok=True)
    cold, again, warm, tmb, theirs = [], [], [], [], []
    for turn in range(ROUNDS):
        store = folder / f"{turn}.zarr"
        empty_cache()
        cold.append(timed_command("demo", "--store", store))
        again.append(timed_command("demo", "--store", folder / f"{turn}-again.zarr"))
        indices = xr.open_zarr(store, group="simulated")["index"].values
        share = np.split(indices, ROUNDS, axis=1)[turn]
        seconds, ofl = tmb_on_one_core(folder, share.reshape(-1, share.shape[-1]))
        tmb.append(seconds)
        theirs.append(ofl.reshape(8, -1, 8).swapaxes(1, 2))
        warm.append(ours_on_one_core(folder, 2000)[0, 0] / (4 * FITS))
        print(
            f"round {turn + 1}: TMB {1e6 * seconds * ROUNDS / FITS:.0f} us a fit, "
            f"ours {1e6 * warm[-1]:.0f} us, demo {cold[-1]:.1f} s and {again[-1]:.1f} s",
            flush=True,
        )

    cube, theirs = ccda.open_cube(store), np.concatenate(theirs, axis=2)
    ours = cube["ofl"].where(cube["status"] == 1).values
    both = np.isfinite(ours) & np.isfinite(theirs)
    agree = np.mean(np.abs(ours[both] / theirs[both] - 1) < 0.002)
    print(f"converged: ours {np.isfinite(ours).mean():.1%}, TMB {np.isfinite(theirs).mean():.1%}")
    bars, total = Bars(), sum(tmb)
    bars.check(f"where both converge, {agree:.2%} of OFLs agree to 0.2% (99%)", agree >= 0.99)
    ratio = total / FITS / np.mean(warm)
    bars.check(
        f"a fit: {1e6 * np.mean(warm):.0f} us against {1e6 * total / FITS:.0f} us, 1/{ratio:.1f} "
        "(1/40)",
        ratio >= 40,
    )
    for cache, times, bar in ("empty", cold, 8), ("warm", again, 16):
        ratio = total / np.mean(times)
        bars.check(
            f"the demo, cache {cache}: {np.mean(times):.1f} s against {total:.1f} s, "
            f"1/{ratio:.1f} (1/{bar})",
            ratio >= bar,
        )

    sizes = np.array([500, 1000, 2000, 5000])
    seconds, megabytes = ours_on_one_core(folder, *sizes).T
    each = 1e6 * seconds / (64 * sizes)
    growth = ", ".join(f"{cost:.0f} us at {size:,}" for cost, size in zip(each, sizes, strict=True))
    bars.check(f"time is linear in replicates: a fit takes {growth}", each[-1] <= 1.2 * each[0])
    bars.check(
        f"the worker's peak memory is {megabytes.max():.0f} MB (1,000)", megabytes.max() < 1000
    )
    bars.finish()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        warm_runs(sys.argv[1], map(int, sys.argv[2:]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
