"""Analysis of a cube larger than the memory allowed, and the cost of cross-validation."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import Bars, timed_command

import ccda_dask as ccda
from ccda_dask.cube.layout import write_layout
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import Manifest, ModelRecord, replicate_chunk
from ccda_dask.cube.store import Store

REPLICATES = 10_000_000


def write_store(path):
    """Write a real store of 8 x 8 lognormal estimates, of which 2% have failed."""
    manifest = Manifest(
        seed=None,
        versions={},
        models=[ModelRecord(name=f"m{at}", quantities={"ofl": 1.0}) for at in range(8)],
        replicates=REPLICATES,
        candidate_chunk=8,
        replicate_chunk=replicate_chunk(REPLICATES),
    )
    write_layout(Location(path), manifest, {}, None)
    group, rng = Store(Location(path), manifest).group(), np.random.default_rng(0)
    bias = rng.normal(0, 0.2, (8, 1, 1)) + rng.normal(0, 0.1, (8, 8, 1))
    for start in range(0, REPLICATES, manifest.replicate_chunk):
        shape = 8, 8, min(manifest.replicate_chunk, REPLICATES - start)
        noise = rng.standard_normal((8, 1, shape[2])) + rng.standard_normal(shape, np.float32)
        part = np.s_[..., start : start + shape[2]]
        group["ofl"][part] = np.exp(bias + 0.15 * noise)
        group["status"][part] = np.where(rng.random(shape, np.float32) < 0.02, 5, 1)


def analyse(path, replicates):
    began = time.perf_counter()
    ccda.decide(ccda.open_cube(path).isel(replicate=slice(replicates)), ra=[0, 2]).compute()
    print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3)


def main(folder):
    bars, demo, large = Bars(), folder / "demo.zarr", folder / "large.zarr"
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
    write_store(large)
    costs = []
    for replicates in (REPLICATES // 10, REPLICATES):
        command = [sys.executable, __file__, large, str(replicates)]
        seconds, megabytes = map(float, subprocess.check_output(command).split())
        costs.append(seconds / replicates)
        bars.check(
            f"8 x 8 x {replicates:,} takes {seconds:.0f} s and {megabytes:.0f} MB (1,500)",
            megabytes < 1500,
        )
    bars.check(
        f"ten times the cube takes {10 * costs[1] / costs[0]:.1f} times as long",
        costs[1] <= 1.2 * costs[0],
    )
    bars.finish()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        analyse(sys.argv[1], int(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))
