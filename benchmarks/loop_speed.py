"""The closed loop: a fit against a bootstrap refit, compiling, memory, and a whole experiment."""

import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
from harness import PRODUCTION, Bars, empty_cache, timed_command

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

TABLE, YEARS, ROUNDS = PRODUCTION / "polacheck_albacore.csv", 20, 3
# For each ensemble, the trials and the replicates that make a few seconds of fits.
ENSEMBLES = {"default": (None, 100, 250), "schaefer,fox": (["schaefer", "fox"], 3000, 10_000)}


def count_compilations():
    """Have this worker count whatever JAX traces or compiles."""
    import jax

    def count(event, *_, **__):
        sys.compilations += event.startswith("/jax/core/compile")

    sys.compilations = 0
    jax.monitoring.register_event_duration_secs_listener(count)


def watched_trial(cube, folder, client):
    """Return a trial's data halfway through, and the worker's compilations by each advice."""
    log, halfway = folder / "compilations.txt", cube.attrs["next_year"] + YEARS // 2
    log.unlink(missing_ok=True)

    def watched(estimates):
        import sys

        with log.open("a") as file:
            print(sys.compilations, file=file)
        if estimates["year"] == halfway:
            np.savez(folder / "halfway.npz", **estimates["data"])
        return estimates["ofl"] / 2

    store = tempfile.mkdtemp(dir=folder)
    ccda.simulate_management(cube, [watched], store, YEARS, 2, lag=0, client=client, progress=False)
    return dict(np.load(folder / "halfway.npz")), np.loadtxt(log)[::2]


def seconds_for_each_fit(client, folder, work, size):
    """Return the worker's time for each fit. A tiny run takes away that of the base fits."""
    seconds, fits = [], []
    for count in 2, size:
        store, (began,) = tempfile.mkdtemp(dir=folder), client.run(time.process_time).values()
        fits.append(work(store, count).encoding["fits_run"])
        seconds.append(next(iter(client.run(time.process_time).values())) - began)
        shutil.rmtree(store)
    return np.diff(seconds).item() / np.diff(fits).item()


def against_the_bootstrap(name, folder, bars):
    types, trials, replicates = ENSEMBLES[name]
    study = ccda.table_study(TABLE, types)
    empty_cache()
    with LazyClient(None, 1) as cluster:
        options = {"client": (client := cluster.get()), "progress": False}
        client.run(count_compilations)
        cube = ccda.run(study.models, study.data, folder / f"{name}.zarr", **options)
        longer, counts = watched_trial(cube, folder, client)
        later = int(counts[-1] - counts[1])
        words = (
            f"{name}: {counts[1]:.0f} traces and compilations by the first refits, {later} after"
        )
        bars.check(words, counts[1] > 0 and not later)
        works = {
            trials: lambda to, n: ccda.simulate_management(cube, "ra=2", to, YEARS, n, **options),
            replicates: lambda to, n: ccda.run(study.models, longer, to, n, **options),
        }
        rounds = [
            [seconds_for_each_fit(client, folder, work, size) for size, work in works.items()]
            for _ in range(ROUNDS + 1)
        ]
    ours, theirs = 1e3 * np.median(rounds[1:], axis=0)  # The first round compiles.
    words = (
        f"{name}: a fit in the loop takes {ours:.3g} ms, and a refit of {longer['year'].size} years"
    )
    bars.check(f"{words} {theirs:.3g} ms: {ours / theirs:.2f} times (2)", ours <= 2 * theirs)


def peak_megabytes(*arguments):
    """Run a command, and return the peak memory of its own process, and of its largest worker."""
    command = [sys.executable, "-m", "ccda_dask", *map(str, arguments)]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peaks = np.zeros(2)
    while process.poll() is None:
        with suppress(psutil.Error):
            others = [child.memory_info().rss for child in process.children(recursive=True)]
            peaks = np.maximum(peaks, [process.memory_info().rss, max(others, default=0)])
        time.sleep(0.05)
    assert process.returncode == 0
    return peaks / 1e6


if __name__ == "__main__":
    warnings.simplefilter("ignore", ccda.CcdaWarning)
    with tempfile.TemporaryDirectory() as scratch:
        folder, bars = Path(scratch), Bars()
        for ensemble in ENSEMBLES:
            against_the_bootstrap(ensemble, folder, bars)
        empty_cache()
        command = "simulate", folder / "default.zarr", "--years", YEARS, "--store"
        rules = "--rules", "ra=2,p-star=0.45,ices", "--trials", 200
        seconds = timed_command(*command, folder / "whole.zarr", *rules)
        bars.check(
            f"3 rules of 200 trials take {seconds:.0f} s from an empty cache (600)", seconds < 600
        )
        few, many = (
            peak_megabytes(*command, folder / f"{count}.zarr", "--rules", "ra=2", "--trials", count)
            for count in (100, 1000)
        )
        for at, whose in enumerate(["The command", "A worker"]):
            words = f"{whose} needs {few[at]:.0f} MB, and {many[at]:.0f} at ten times the trials"
            bars.check(words, many[at] < 1.2 * few[at])
    bars.finish()
