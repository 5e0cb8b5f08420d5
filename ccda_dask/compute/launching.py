"""How local worker processes are launched. It imports nothing heavy, so it can act early."""

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

PRELOAD = "ccda_dask.compute.preload"
# Forking from a server that has done the imports saves each worker two seconds. Elsewhere than
# on Linux, system libraries are not safe to fork.
METHOD = "forkserver" if sys.platform == "linux" else "spawn"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


@contextmanager
def environment_restored(names: Iterable[str]) -> Iterator[None]:
    """Undo what is set in this process only for the sake of the processes that it starts."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value


@contextmanager
def deaf_to_ctrl_c() -> Iterator[None]:
    """Have the threads and processes started here leave Ctrl-C to the client, which tidies up."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # It unblocks the signal when it starts.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def tidy_on_sigterm() -> Iterator[None]:
    """Let a job whose time runs out keep its fits and free its lock, unless it has its own way."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def warm_up() -> None:
    """Start the workers' imports in the background, if that has not been done."""
    if METHOD == "forkserver":
        from multiprocessing import forkserver

        multiprocessing.set_forkserver_preload([PRELOAD])
        with environment_restored(_ONE_THREAD), deaf_to_ctrl_c():
            os.environ.update(_ONE_THREAD)
            forkserver.ensure_running()


def stay_on_one_core(cores: list[int], dask_worker: Any) -> None:
    """XLA passes each call between two threads, which is a fifth quicker if they share a core."""
    for thread in Path("/proc/self/task").iterdir():
        os.sched_setaffinity(int(thread.name), {cores[dask_worker.name]})
