"""Letting several computations share each pass over a large cube."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar, copy_context
from queue import SimpleQueue
from typing import Any

post: ContextVar[Callable[[Any], Any] | None] = ContextVar("post", default=None)
"""In a computation that shares its passes, what takes a request and waits for its answer."""


def in_step(
    works: Sequence[Callable[[], Any]], answer: Callable[[list[Any]], list[Any]]
) -> list[Any]:
    """Run each in a thread. Whenever all have posted a request or ended, answer those together."""
    inbox: SimpleQueue[tuple[Any, Future[Any]] | None] = SimpleQueue()
    has_stopped = threading.Event()

    def ask(request: Any) -> Any:
        inbox.put((request, reply := Future[Any]()))
        while not has_stopped.is_set():
            with suppress(TimeoutError):
                return reply.result(timeout=0.5)
        raise CancelledError

    def run(work: Callable[[], Any]) -> Any:
        post.set(ask)
        try:
            return work()
        finally:
            inbox.put(None)

    with ThreadPoolExecutor(len(works)) as pool:
        results = [pool.submit(copy_context().run, run, work) for work in works]
        running = len(works)
        try:
            while asked := [letter for letter in (inbox.get() for _ in range(running)) if letter]:
                requests, replies = zip(*asked, strict=True)
                for reply, value in zip(replies, answer(list(requests)), strict=True):
                    reply.set_result(value)
                running = len(asked)
        finally:
            has_stopped.set()
    return [result.result() for result in results]
