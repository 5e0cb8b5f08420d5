"""Runs of the built-in Schaefer model and of a user's copy of it, in turns on one warm worker."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import Bars

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.models.outside import OutsideSchaefer
from tests.support import simulated_stock

ROUNDS, REPLICATES = 5, 20_000

if __name__ == "__main__":
    models, data = (ccda.Schaefer("outside"), OutsideSchaefer()), simulated_stock()
    seconds = np.zeros((1 + ROUNDS, len(models)))
    with LazyClient(None, 1) as cluster, tempfile.TemporaryDirectory() as folder:
        for turn, at in np.ndindex(seconds.shape):
            began, store = time.perf_counter(), f"{folder}/{turn}-{at}.zarr"
            ccda.run([models[at]], data, store, REPLICATES, client=cluster, progress=False)
            seconds[turn, at] = time.perf_counter() - began
    bars, (ours, theirs) = Bars(), 1e6 * np.median(seconds[1:], axis=0) / REPLICATES
    words = f"a refit: the copy {theirs:.0f} us, ours {ours:.0f} us, {theirs / ours:.2f} (1.1)"
    bars.check(words, theirs <= 1.1 * ours)
    bars.finish()
