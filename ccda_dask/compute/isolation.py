"""Calling plain models in a child process, so that one which hangs or crashes spares its worker.

A thread cannot be stopped inside native code, and Dask answers a dead worker by running the task
on three more. Each worker thread keeps one child, which streams its results back.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, Any

from ccda_dask.compute.model_runs import Caller, Failure
from ccda_dask.core.errors import InputError, RunError
from ccda_dask.core.status import Status
from ccda_dask.models.external.process import kill_tree

Call = tuple[Any, ...]
"""The position of a caller, the name of its method, then the arguments."""

_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from ccda_dask.compute.isolation import serve; serve()"
)
_GONE = object()
_local = threading.local()


def _send(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _listen(stream: IO[bytes], inbox: "queue.SimpleQueue[Any]") -> None:
    with suppress(EOFError, OSError, pickle.UnpicklingError), stream:
        while True:
            inbox.put(pickle.load(stream))
    inbox.put(_GONE)


def in_process(callers: Sequence[Caller], calls: Sequence[Call], budget: float) -> Iterator[Any]:
    """Yield (result or Failure, seconds) for each call, until ``budget`` seconds have passed."""
    began = last = time.perf_counter()
    for position, *call in calls:
        result = callers[position].attempt(*call)
        now = time.perf_counter()
        yield result, now - last
        last = now
        if now - began > budget:
            return


def serve() -> None:
    """Be the child: make the calls that arrive, and die with the parent."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a model reads or prints must not touch the messages.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def watch() -> None:
        _listen(requests, inbox)
        kill_tree(os.getpid())

    threading.Thread(target=watch, daemon=True).start()
    with suppress(BrokenPipeError):
        _send(replies, None)
        while (request := inbox.get()) is not _GONE:
            for reply in _replies(*request):
                _send(replies, reply)
    kill_tree(os.getpid())


def _replies(callers: Sequence[Caller], calls: Sequence[Call], budget: float) -> Iterator[Any]:
    """Yield None once the models are loaded, then each outcome, then None again."""
    try:
        for position in {call[0] for call in calls}:
            callers[position].load()
    except Exception as error:
        yield Failure.raised(error)
        return
    yield None
    yield from in_process(callers, calls, budget)
    yield None


class _Child:
    def __init__(self) -> None:
        # In a session of its own, Ctrl-C at the terminal cannot be mistaken for a crash.
        self.process = subprocess.Popen(
            [sys.executable, "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(
            target=_listen, args=(self.process.stdout, self.inbox), daemon=True
        ).start()
        self.ask(sys.path)

    def ask(self, message: Any) -> Any:
        assert self.process.stdin is not None
        with suppress(OSError):
            _send(self.process.stdin, message)
        reply = self.inbox.get()
        if reply is _GONE:
            self.inbox.put(_GONE)
        return reply

    def stop(self) -> int:
        if self.process.poll() is None:
            kill_tree(self.process.pid)
        assert self.process.stdin is not None
        with suppress(OSError):
            self.process.stdin.close()
        return self.process.wait()


def _ready_child(request: tuple[Any, ...]) -> _Child:
    """Return a child that has loaded the models. Its start does not count against a time limit."""
    for _ in range(3):
        child = vars(_local).pop("child", None) or _Child()
        reply = child.ask(request)
        if reply is None:
            return child
        code = child.stop()
        if isinstance(reply, Failure):
            raise (InputError if reply.bad_input else RunError)(reply.message)
    raise RunError(
        f"The process that fits plain models dies as it loads them (exit status {code})."
    )


def in_child(callers: Sequence[Caller], calls: Sequence[Call], budget: float) -> Iterator[Any]:
    """As `in_process`, but a call that outlasts its limit or kills the child is a Failure too."""
    began = time.perf_counter()
    done, suspect = 0, None
    while done < len(calls) and (not done or time.perf_counter() - began < budget):
        child = _ready_child((callers, calls[done:], budget - (time.perf_counter() - began)))
        finished = False
        try:
            while not finished:
                limit = callers[calls[done][0]].limit if done < len(calls) else None
                asked = time.perf_counter()
                reply = child.inbox.get(timeout=limit)
                if reply is _GONE:
                    failure = Failure(Status.CRASHED, f"Exit status {child.stop()}.")
                    break
                if not (finished := reply is None):
                    yield reply
                    done += 1
        except queue.Empty:
            failure = Failure(Status.TIMEOUT, f"The limit is {limit:g} s.")
        finally:
            if not finished:
                child.stop()
        if finished:
            _local.child = child
            return
        # A child can be killed from outside, so a call is blamed only for its second death.
        if done < len(calls) and (failure.status is Status.TIMEOUT or suspect == done):
            yield failure, time.perf_counter() - asked
            done += 1
        else:
            suspect = done
