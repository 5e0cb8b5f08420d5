"""The share of a run of 20 stocks for which each of two workers has a task.

Usage: python workers_busy.py TABLE [REPLICATES], where the table has a column `stock`.
"""

import sys
import tempfile
import time
from collections import Counter

import pandas as pd
from distributed import get_task_stream
from harness import Bars

import ccda_dask as ccda
from ccda_dask.compute.cluster import LazyClient


def main(folder, table, replicates=500):
    frame, bars = pd.read_csv(table), Bars()
    frame[frame["stock"].isin(frame["stock"].unique()[:20])].to_csv(
        some := f"{folder}/some.csv", index=False
    )
    for cache in "empty", "full":
        began, seconds = time.perf_counter(), Counter()
        with LazyClient(None, 2) as cluster, get_task_stream(cluster.get()) as stream:
            options = {"replicates": int(replicates), "client": cluster, "progress": False}
            ccda.run_stocks(some, "stock", f"{folder}/{cache}", **options)
        whole = time.perf_counter() - began
        for task in stream.data:
            spans = (span for span in task["startstops"] if span["action"] == "compute")
            seconds[task["worker"]] += sum(span["stop"] - span["start"] for span in spans)
        shares = [busy / whole for busy in seconds.values()]
        bars.check(
            f"{cache} cache: busy for {' and '.join(f'{share:.0%}' for share in shares)} of "
            f"{whole:.0f} s (85%)",
            len(shares) == 2 and min(shares) >= 0.85,
        )
    bars.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(scratch, *sys.argv[1:])
