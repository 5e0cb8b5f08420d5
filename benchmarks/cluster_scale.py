"""Ten million fits: throughput, memory, two workers against one, and the cost of a task."""

import os
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from distributed import Client
from harness import CORES, Bars, demo_study, memory_of

import ccda_dask as ccda

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.servers import Cluster

STUDY = demo_study()
PRELOAD = "ccda_dask.compute.preload"
TRIM = "DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__MALLOC_TRIM_THRESHOLD_"


@contextmanager
def warm_cluster(workers):
    """Yield a client of separate scheduler and worker processes that have compiled the models."""
    with tempfile.TemporaryDirectory() as folder, Cluster(folder) as cluster:
        for core in CORES[:workers]:
            pinned = ["taskset", "-c", str(core)]
            cluster.add_worker("--preload", PRELOAD, prefix=pinned, env={TRIM: "268435456"})
        with Client(cluster.address) as client:
            client.wait_for_workers(workers)
            rate(client, 500)
            yield client


def rate(client, replicates):
    """Return the fits a second of a whole call of `run`."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        ccda.run(
            STUDY.models, STUDY.data, f"{folder}/a.zarr", replicates, client=client, progress=False
        )
        return 64 * replicates / (time.perf_counter() - began)


def processor_seconds(client):
    return np.array([time.process_time(), client.run_on_scheduler(time.process_time)])


def main():
    bars = Bars()
    with warm_cluster(1) as one, warm_cluster(2) as two:
        # They take turns, so that a machine whose speed drifts treats them alike.
        turns = np.array([[rate(client, 2000) for client in (one, two)] for _ in range(4)])
        single, double = 1 / (1 / turns).mean(axis=0)
        bars.check(
            f"two workers make {double:,.0f} fits a second, {double / single:.2f} times one (1.7)",
            double >= 1.7 * single,
        )
    with warm_cluster(2) as client:
        before = rate(client, 5000)
        pids = {"client": os.getpid(), "scheduler": client.run_on_scheduler(os.getpid)}
        pids |= {f"worker {at}": pid for at, pid in enumerate(client.run(os.getpid).values())}
        with memory_of(pids) as memory:
            large = rate(client, 156_250)
        small = 2 / (1 / before + 1 / rate(client, 5000))
        bars.check(
            f"10,000,000 fits run at {large:,.0f} a second, {large / small:.2f} times the rate "
            "of 320,000 (0.8)",
            large >= 0.8 * small,
        )
        for name, samples in memory.items():
            early, late = (np.median(part) for part in np.array_split(samples, 10)[1::8])
            bars.check(
                f"{name}: {early:.0f} MB in the second tenth, {late:.0f} MB in the last, "
                f"{max(samples):.0f} MB at most",
                late <= 1.1 * early,
            )
        print_task_cost(client)
    bars.finish()


def print_task_cost(client):
    """Send tasks that carry a real job but do nothing, to time only their handling."""
    from ccda_dask.compute.progress import Progress
    from ccda_dask.compute.request import Request
    from ccda_dask.compute.task_queue import TaskQueue
    from ccda_dask.cube.location import Location

    request = Request.checked(STUDY.models, STUDY.data, 1, 1, None, (), None, Location("unused"))
    spent = processor_seconds(client)
    TaskQueue(client, Progress(False), 60).map(len, [(request.callers,)] * 2000)
    here, there = (processor_seconds(client) - spent) / 2
    print(f"a task costs the client {here:.2f} ms and the scheduler {there:.2f} ms")


if __name__ == "__main__":
    main()
