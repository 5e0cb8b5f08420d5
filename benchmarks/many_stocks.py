"""Many stocks on two workers against one, with the programs already on disk.

Usage: python many_stocks.py TABLE [REPLICATES], where the table has a column `stock`.
"""

import os
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from harness import Bars, memory_of

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient


def timed(table, workers, replicates, folder):
    began = time.perf_counter()
    with LazyClient(None, workers) as cluster:
        pids = {"the client": os.getpid(), "a worker": min(cluster.get().run(os.getpid).values())}
        with memory_of(pids) as memory:
            ccda.run_stocks(
                table, "stock", folder, replicates=replicates, client=cluster, progress=False
            )
    return time.perf_counter() - began, memory


def main(table, replicates=500):
    bars, frame = Bars(), pd.read_csv(table)
    with tempfile.TemporaryDirectory() as scratch:
        # Stocks of every length fill the cache.
        lengths = frame.groupby("stock")["index"].count().sort_values()
        frame[
            frame["stock"].isin(lengths.index[np.linspace(0, len(lengths) - 1, 5, dtype=int)])
        ].to_csv(f"{scratch}/some.csv", index=False)
        timed(f"{scratch}/some.csv", 2, 2, f"{scratch}/some")
        two, memory = timed(table, 2, int(replicates), f"{scratch}/two")
        one, _ = timed(table, 1, int(replicates), f"{scratch}/one")
    bars.check(
        f"{len(lengths)} stocks: {two:.0f} s against {one:.0f} s, {one / two:.2f} times as quick "
        "(1.8)",
        one >= 1.8 * two,
    )
    for name, samples in memory.items():
        _, early, _, late = map(np.median, np.array_split(samples, 4))
        bars.check(
            f"{name} has {early:.0f} MB in the second quarter, and {late:.0f} MB in the last",
            late <= 1.1 * early,
        )
    bars.finish()


if __name__ == "__main__":
    main(*sys.argv[1:])
