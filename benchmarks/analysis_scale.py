"""Analysis of a cube larger than the memory allowed, and the cost of cross-validation."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from harness import Bars, timed_command

import ccda_dask as ccda
from ccda_dask.cube.layout import write_layout
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import Manifest, ModelRecord, replicate_chunk
from ccda_dask.cube.store import Store

REPLICATES = 10_000_000


def write_store(path, replicates):
    """Write a real store of 8 x 8 lognormal estimates, of which 2% have failed."""
    manifest = Manifest(
        seed=None,
        versions={},
        models=[ModelRecord(name=f"m{at}", quantities={"ofl": 1.0}) for at in range(8)],
        replicates=replicates,
        candidate_chunk=8,
        replicate_chunk=replicate_chunk(replicates),
    )
    write_layout(Location(path), manifest, {}, None)
    group, rng = Store(Location(path), manifest).group(), np.random.default_rng(0)
    bias = rng.normal(0, 0.2, (8, 1, 1)) + rng.normal(0, 0.1, (8, 8, 1))
    for start in range(0, replicates, manifest.replicate_chunk):
        shape = 8, 8, min(manifest.replicate_chunk, replicates - start)
        noise = rng.standard_normal((8, 1, shape[2])) + rng.standard_normal(shape, np.float32)
        part = np.s_[..., start : start + shape[2]]
        group["ofl"][part] = np.exp(bias + 0.15 * noise)
        group["status"][part] = np.where(rng.random(shape, np.float32) < 0.02, 5, 1)


def write_array(path, replicates):
    """Write the estimates of such a store as a plain array, as another program might."""
    write_store(store := path.with_suffix(".store"), replicates)
    cube = ccda.open_cube(store)
    estimates = cube["ofl"].where(cube["status"] == 1).drop_encoding().drop_vars(cube.coords)
    estimates.to_dataset(name="ofl").to_zarr(path, consolidated=False)


def analyse(path):
    """Time a plain sum of the estimates before and after `decide`, and give its peak memory."""

    def estimates():
        return xr.open_zarr(path, consolidated=False)["ofl"]

    def decided():
        is_plain = path.endswith("plain.zarr")
        cube = ccda.from_estimates({"ofl": estimates()}) if is_plain else ccda.open_cube(path)
        return ccda.decide(cube, ra=[0, 2])

    times = []
    estimates().sum().compute()  # The first reading also imports and fills caches.
    for work in (lambda: estimates().sum(), decided, lambda: estimates().sum()):
        began = time.perf_counter()
        work().compute()
        times.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(times[1], np.mean(times[::2]), peak)


def main(folder):
    bars, demo = Bars(), folder / "demo.zarr"
    timed_command("demo", "--store", demo)
    pairs = [
        [timed_command("analyze", demo, *flags) for flags in ([], ["--cross-validate"])]
        for _ in range(5)
    ]
    plain, validated = np.median(pairs, axis=0)
    bars.check(
        f"ccda analyze takes {plain:.2f} s, and {validated / plain:.2f} times that with "
        "10 x 10-fold cross-validation (2)",
        validated <= 2 * plain,
    )
    for name, write, replicates in (
        ("plain", write_array, REPLICATES // 10),
        ("store", write_store, REPLICATES // 10),
        ("store", write_store, REPLICATES),
    ):
        write(large := folder / f"{replicates}-{name}.zarr", replicates)
        command = [sys.executable, __file__, large]
        seconds, plain, megabytes = map(float, subprocess.check_output(command).split())
        bars.check(
            f"{name}, 8 x 8 x {replicates:,}: {seconds:.1f} s, {seconds / plain:.1f} times a "
            f"sum (12), and {megabytes:.0f} MB (1,000)",
            seconds <= 12 * plain and megabytes < 1000,
        )
    bars.finish()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        analyse(sys.argv[1])
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
