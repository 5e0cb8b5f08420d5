"""Finding a Dask client, or starting a local cluster that only this machine can reach."""

import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from typing import Self

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, get_client

from ccda_dask.compute import launching
from ccda_dask.core.errors import InputError, whole_number

_LOOPBACK = "127.0.0.1"
_SET_BY_NANNIES = ("PYTHONHASHSEED", "__DASK_PARENT_PID")
_CONFIG = {
    # The default drops a worker for good if it takes 15 s to restart.
    "distributed.deploy.lost-worker-timeout": "1h",
    # By default each connection keeps its last 1,000 messages, with the models and data in them.
    "distributed.admin.low-level-log-length": 10,
    # Sampling every thread's stack costs a few percent, and only the dashboard shows it.
    "distributed.worker.profile.enabled": False,
    # So does timing each event loop fifty times a second.
    "distributed.admin.tick.interval": "500ms",
    "distributed.worker.multiprocessing-method": launching.METHOD,
    # Dask's setting returns memory to the system so eagerly that fits take a third longer.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


@contextmanager
def _script_not_rerun() -> Iterator[None]:
    """Keep workers from importing the user's script, which may have no ``__main__`` guard.

    They have no need of it, since models travel by value.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _local_cluster(workers: int | None) -> Iterator[Client]:
    gigabytes = psutil.virtual_memory().total // 2**30
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_CONFIG))
        leaked = dask.config.get("distributed.nanny.pre-spawn-environ")
        stack.enter_context(launching.environment_restored([*leaked, *_SET_BY_NANNIES]))
        stack.enter_context(_script_not_rerun())
        launching.warm_up()
        with launching.deaf_to_ctrl_c():
            cluster = LocalCluster(
                n_workers=workers or max(min(CPU_COUNT, gigabytes), 1),
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": find_spec("bokeh") is not None},
                preload=[launching.PRELOAD],
                # A fork server has the environment of the day that it started.
                env={name: value for name, value in os.environ.items() if name not in leaked},
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        cores = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" else []
        if len(cores) == len(cluster.workers):
            client.run(launching.stay_on_one_core, cores, on_error="ignore")
        try:
            yield client
        except BaseException:
            # A polite close would wait for fits whose results nobody will collect.
            for nanny in cluster.workers.values():
                with suppress(psutil.Error, TypeError, ValueError):
                    psutil.Process(nanny.pid or -1).terminate()
            raise


def _connected(address: str) -> Client:
    try:
        return Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError) as error:
        cause = error.__cause__ or error
        raise InputError(
            f"Cannot connect to a Dask scheduler at {address}: {cause}. Check the address, that "
            "the scheduler is running and, for tls://, the certificates in Dask's configuration."
        ) from error


class LazyClient(ExitStack):
    """The client given, one for an address, the current one, or a new local one.

    Nothing is started until it is needed, and what was started is closed on exit, even at SIGTERM.
    """

    def __init__(self, client: "Client | str | LazyClient | None", workers: int | None) -> None:
        super().__init__()
        if not isinstance(client, Client | str | LazyClient | None):
            raise InputError(
                f"client must be a Dask Client or a scheduler's address, not {client!r}."
            )
        if workers is not None and client is not None:
            raise InputError(
                "Give workers for a local cluster, or a client or scheduler, not both."
            )
        self._client, self._lock = client, threading.Lock()
        self._workers = None if workers is None else whole_number("workers", workers, 1)

    def __enter__(self) -> Self:
        self.enter_context(launching.tidy_on_sigterm())
        return self

    def threads(self) -> int:
        """Return the threads of the workers that are known, without starting any."""
        client = self._client
        if isinstance(client, LazyClient):
            return client.threads()
        if isinstance(client, Client) and client.status == "running" and not client.asynchronous:
            with suppress(OSError):
                return sum(client.nthreads().values())
        return 0

    def get(self) -> Client:
        """Return the client."""
        with self._lock:
            if self._client is None and self._workers is None:
                with suppress(ValueError):
                    self._client = get_client()
            if isinstance(self._client, LazyClient):
                return self._client.get()
            if self._client is None:
                self._client = self.enter_context(_local_cluster(self._workers))
            elif isinstance(self._client, str):
                self._client = _connected(self._client)
                self.enter_context(self._client)
            if self._client.asynchronous:
                raise InputError(
                    "The Dask client is asynchronous, and a run would block its event loop. Use an "
                    "ordinary Client, or a thread: "
                    "await asyncio.to_thread(ccda.run, ..., client=client)."
                )
            return self._client


def has_dashboard(client: Client) -> bool:
    """Say whether a cluster serves a dashboard. One in this process can only if Bokeh is here."""
    if isinstance(client.cluster, LocalCluster) and find_spec("bokeh") is None:
        return False
    return "dashboard" in client.scheduler_info().get("services", {})
