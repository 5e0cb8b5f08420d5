"""The loop that keeps a cluster supplied with tasks until no fit is pending."""

import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ccda_dask.compute.planning import Planner
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.shipping import Packed
from ccda_dask.compute.task_queue import KILLED, TaskQueue
from ccda_dask.compute.tasks import Outcome, Run, Task, fit_block, owns_store
from ccda_dask.core.errors import RunError
from ccda_dask.core.status import Status
from ccda_dask.cube import schema
from ccda_dask.cube.blocks import BlockWriter, Cells
from ccda_dask.cube.manifest import Block

# Only a window of tasks is ever on the scheduler, so memory does not grow with the run. An
# adaptive cluster grows when it sees more than about 5 s of work for each thread.
_BACKLOG_SECONDS = 20.0
_FEWEST_PER_THREAD = 2
_MOST_PER_THREAD = 16
# Google Cloud Storage allows an object one write a second.
_WRITE_EVERY = 4.0
_WRITERS_KEPT = 16


def _wants_more(queue: TaskQueue, planner: Planner) -> bool:
    threads = max(queue.threads, 1)
    if len(queue) < _FEWEST_PER_THREAD * threads:
        return True
    room = len(queue) < _MOST_PER_THREAD * threads
    return planner.is_measured and room and planner.seconds_out < _BACKLOG_SECONDS * threads


def _crashed(task: Task) -> Outcome:
    candidate, column = np.nonzero(task.cells)
    values = {
        "status": np.array([Status.CRASHED]),
        schema.MESSAGE.name: np.array(["Every worker that was given this fit died."]),
    }
    cells = Cells(candidate, task.block.start + column, values)
    return Outcome(task.cells, np.zeros(len(task.cells)), unwritten=[cells])


class _Unwritten:
    """The results that go through the client. It writes a block at most every few seconds."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.cells: dict[Block, list[Cells]] = defaultdict(list)
        self._written: dict[Block, float] = {}
        self._writer = lru_cache(_WRITERS_KEPT)(partial(BlockWriter, run.store, only=run.only))

    def write(self, *, everything: bool = False) -> None:
        store = self._run.store
        for block in list(self.cells):
            is_recent = time.monotonic() < self._written.get(block, -np.inf) + _WRITE_EVERY
            if is_recent and not everything:
                continue
            with store.location.reaching(RunError):
                if not store.is_locked_by(self._run.token):
                    raise RunError(
                        f"This run no longer holds the lock on {store.location}, so it has stopped "
                        "writing. Make sure that no other run is using the store, then run again."
                    )
            self._writer(block).add(self.cells[block])
            self._written[block] = time.monotonic()
            del self.cells[block]


def fit_pending(queue: TaskQueue, run: Run, planner: Planner, progress: Progress) -> None:
    """Run all the planner's tasks. If interrupted, keep the results that have arrived."""
    (direct,) = queue.map(owns_store, [(run.store, run.token)])
    if direct is not True:
        progress.note(
            f"The workers cannot reach {run.store.location}: results go through the client."
        )
    unwritten, packed = _Unwritten(run), Packed.of(run)

    # Dask blames every task on a worker that dies, so a single fit is tried again on its own.
    accused: list[Task] = []
    on_trial: Task | None = None

    def take(finished: list[tuple[Task, Any]]) -> None:
        for task, outcome in finished:
            if outcome is KILLED and task.cells.sum() > 1:
                planner.bisect(task)
                continue
            if outcome is KILLED and task is not on_trial:
                accused.append(task)
                continue
            outcome = _crashed(task) if outcome is KILLED else outcome
            planner.record(task, outcome)
            if outcome.unwritten:
                unwritten.cells[task.block] += outcome.unwritten
            progress.advance(int(outcome.done.sum()))

    progress.start("Bootstrap fits", planner.total)
    try:
        while True:
            while _wants_more(queue, planner) and (task := planner.next_task(queue.threads)):
                task = task if direct is True else replace(task, writes=False)
                queue.submit(task, fit_block, packed, task)
            unwritten.write(everything=not queue and not accused)
            if not queue and not accused:
                break
            if not queue:
                on_trial = accused.pop()
                queue.submit(on_trial, fit_block, packed, on_trial)
            take(queue.collect())
            progress.advance()
    except BaseException:
        with suppress(RunError):
            take(queue.collect(wait=False))
        with suppress(RunError):
            unwritten.write(everything=True)
        raise
