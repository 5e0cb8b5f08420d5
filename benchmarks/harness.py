"""What the benchmarks share: the demo study, timing, and watching memory."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

import ccda_dask as ccda

DEMO = Path(ccda.__file__).parent / "examples" / "ccda"
PRODUCTION = Path(__file__).parents[2] / "shared" / "data" / "production"
CORES = sorted(os.sched_getaffinity(0))
# A benchmark starts with no compiled programs, and leaves the user's own alone.
_CACHES = tempfile.TemporaryDirectory()
os.environ["XDG_CACHE_HOME"] = _CACHES.name


def empty_cache():
    """Forget every compiled program that is on disk."""
    shutil.rmtree(Path(_CACHES.name, "ccda-dask"), ignore_errors=True)


def cached_programs():
    """Name the entries of the cache. Whatever is traced or compiled adds one."""
    return {path.name for path in Path(_CACHES.name).glob("ccda-dask/*")}


def demo_study():
    return ccda.load_study(DEMO / "study.toml")


def on_cores(count):
    """Arguments for subprocess.run that confine a process, and all it starts, to some cores."""
    return {"preexec_fn": lambda: os.sched_setaffinity(0, CORES[:count])}


def timed_command(*arguments, cores=2, cwd=None):
    """Return the seconds that a `ccda` command takes in a new process."""
    began = time.perf_counter()
    command = [sys.executable, "-m", "ccda_dask", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, cwd=cwd, **on_cores(cores))
    return time.perf_counter() - began


@contextmanager
def memory_of(pids):
    """Sample each named process's resident megabytes ten times a second."""
    samples, stop = {name: [] for name in pids}, threading.Event()

    def sample():
        while not stop.wait(0.1):
            for name, pid in pids.items():
                with suppress(psutil.NoSuchProcess):
                    samples[name].append(psutil.Process(pid).memory_info().rss / 1e6)

    thread = threading.Thread(target=sample)
    thread.start()
    try:
        yield samples
    finally:
        stop.set()
        thread.join()


class Bars:
    """Prints each measurement against its bar, and ends with a failure if one is missed."""

    def __init__(self):
        self.missed = 0

    def check(self, text, met):
        print(f"{'met   ' if met else 'MISSED'} {text}", flush=True)
        self.missed += not met

    def finish(self):
        sys.exit(1 if self.missed else 0)
