"""Sending delayed tasks to a cluster, and waiting for them without ever waiting in silence."""

import asyncio
import queue
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any

import dask
from distributed import Client, Future, KilledWorker

from ccda_dask.compute.progress import Progress
from ccda_dask.compute.shipping import sealed
from ccda_dask.core.errors import ClusterError, InputError, RunError, warn

PATIENCE = 600.0
_TICK = 0.25
_COUNT_EVERY = 1.0
_FIRST_NOTICE = 3.0
_NOTICE_EVERY = 60.0

KILLED = object()
"""The result of a task that was on each of several workers when they died."""


stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)
"""What stands for Ctrl-C in a thread that is not the main one."""


class TaskQueue:
    """The tasks that a run has on a cluster.

    Parameters
    ----------
    patience
        The seconds to wait while the cluster has no workers.
    """

    def __init__(self, client: Client, progress: Progress, patience: float = PATIENCE) -> None:
        self.client = client
        self._progress = progress
        self._patience = patience
        self._tags: dict[Future[Any], Any] = {}
        self._finished: queue.SimpleQueue[tuple[Future[Any], Any]] = queue.SimpleQueue()
        self._empty_since: float | None = None
        self._next_notice = _FIRST_NOTICE
        self._counted = -_COUNT_EVERY
        self.threads = 0
        self._watch()

    def __len__(self) -> int:
        return len(self._tags)

    def submit(self, tag: Any, function: Callable[..., Any], *arguments: Any) -> None:
        """Start a task. Its result comes back from `collect` with ``tag``."""
        # A key of its own keeps a cluster from answering with an old result, and skipping a write.
        key = f"{function.__name__}-{uuid.uuid4().hex}"
        task = dask.delayed(sealed(function, *arguments), pure=False, name=key)(dask_key_name=key)
        future = self.client.compute(task, optimize_graph=False)
        self._tags[future] = tag
        self.client.loop.add_callback(self._download, future)  # type: ignore[union-attr]

    async def _download(self, future: "Future[Any]") -> None:
        """Wait with no time limit, even if a worker dies holding the result."""
        try:
            self._finished.put((future, await future))
        except (Exception, asyncio.CancelledError) as error:
            self._finished.put((future, error))

    def collect(self, *, wait: bool = True) -> list[tuple[Any, Any]]:
        """Return the tags and results of the tasks that have finished, after a short wait."""
        futures = []
        try:
            futures.append(self._finished.get(block=wait, timeout=_TICK))
            while True:
                futures.append(self._finished.get_nowait())
        except queue.Empty:
            pass
        if wait:
            self._watch()
        results = []
        for future, download in futures:
            result = self._result(download)
            results.append((self._tags.pop(future), result))
            future.release()
        return results

    def map(self, function: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Run one task for each tuple of arguments, and return the results in order."""
        for position, each in enumerate(arguments):
            self.submit(position, function, *each)
        results: dict[int, Any] = {}
        while self:
            finished = self.collect()
            results.update(finished)
            self._progress.advance(len(finished))
        return [results[position] for position in range(len(arguments))]

    def close(self) -> None:
        """Give up the tasks that are still out."""
        if self._tags and self.client.status == "running":
            self.client.cancel(list(self._tags))
        self._tags.clear()

    def _result(self, download: Any) -> Any:
        if isinstance(download, KilledWorker):
            return KILLED
        if isinstance(download, CancelledError | asyncio.CancelledError | OSError):
            raise self._lost() from download
        if isinstance(download, BaseException):
            raise download
        result, kind, message = download
        if kind == "InputError":
            raise InputError(message)
        if kind:
            raise RunError(message if "Traceback" not in message else f"A task failed.\n{message}")
        return result

    def _lost(self) -> RunError:
        return ClusterError(
            "The connection to the Dask scheduler was lost, or the tasks were cancelled. "
            "Finished fits are in the store: run again to resume."
        )

    def _watch(self) -> None:
        if (event := stop.get()) and event.is_set():
            raise KeyboardInterrupt
        now = time.monotonic()
        if now - self._counted > _COUNT_EVERY:
            if self.client.status != "running":
                raise self._lost()
            try:
                self.threads, self._counted = sum(self.client.nthreads().values()), now
            except OSError as error:
                raise self._lost() from error
        if self.threads:
            self._empty_since, self._next_notice = None, _FIRST_NOTICE
            return
        self._empty_since = self._empty_since or now
        waited = now - self._empty_since
        address = getattr(self.client.scheduler, "address", "")
        if waited > self._patience:
            raise ClusterError(
                f"The cluster at {address} has had no workers for {waited:.0f} s. Start some and "
                "run again, or wait longer with --wait (wait= in Python). Finished fits are kept."
            )
        if waited > self._next_notice:
            self._next_notice = waited + _NOTICE_EVERY
            warn(
                "no_workers",
                f"The cluster at {address} has no workers. Waiting up to "
                f"{self._patience - waited:.0f} s more for one to join.",
            )
