"""The loop that keeps a cluster supplied with tasks until no fit is pending."""

from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ccda_dask.compute.channel import KILLED, Channel
from ccda_dask.compute.planning import Planner
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.tasks import Job, Outcome, Task, fit_block, owns_store
from ccda_dask.cube import schema
from ccda_dask.cube.manifest import Block
from ccda_dask.cube.store import Cells
from ccda_dask.errors import RunError
from ccda_dask.status import Status

# Only a window of tasks is ever on the scheduler, so memory does not grow with the run. An
# adaptive cluster grows when it sees more than about 5 s of work for each thread.
_BACKLOG_SECONDS = 20.0
_FEWEST_PER_THREAD = 2
_MOST_PER_THREAD = 16


def _wants_more(channel: Channel, planner: Planner) -> bool:
    threads = max(channel.threads, 1)
    if len(channel) < _FEWEST_PER_THREAD * threads:
        return True
    room = len(channel) < _MOST_PER_THREAD * threads
    return planner.is_measured and room and planner.seconds_out < _BACKLOG_SECONDS * threads


def _crashed(task: Task) -> Outcome:
    candidate, column = np.nonzero(task.cells)
    values = {
        "status": np.array([Status.CRASHED]),
        schema.MESSAGE.name: np.array(["Every worker that was given this fit died."]),
    }
    cells = Cells(candidate, task.block.start + column, values)
    return Outcome(task.cells, np.zeros(len(task.cells)), unwritten=[cells])


def _write(job: Job, unwritten: dict[Block, list[Cells]]) -> None:
    for block in list(unwritten):
        with job.store.location.reaching(RunError):
            if not job.store.is_locked_by(job.token):
                raise RunError(
                    f"This run no longer holds the lock on {job.store.location}, so it has stopped "
                    "writing. Make sure that no other run is using the store, then run again."
                )
        job.store.update(block, unwritten[block])
        del unwritten[block]


def fit_pending(channel: Channel, job: Job, planner: Planner, progress: Progress) -> None:
    """Run all the planner's tasks. If interrupted, keep the results that have arrived."""
    (direct,) = channel.map(owns_store, [(job.store, job.token)])
    if direct is not True:
        progress.note(
            f"The workers cannot reach {job.store.location}: results go through the client."
        )
    unwritten: dict[Block, list[Cells]] = defaultdict(list)

    def take(finished: list[tuple[Task, Any]]) -> None:
        for task, outcome in finished:
            if outcome is KILLED and task.cells.sum() > 1:
                planner.bisect(task)
                continue
            outcome = _crashed(task) if outcome is KILLED else outcome
            planner.record(task, outcome)
            if outcome.unwritten:
                unwritten[task.block] += outcome.unwritten
            progress.advance(int(outcome.done.sum()))

    progress.start("Bootstrap fits", planner.total)
    try:
        while True:
            while _wants_more(channel, planner) and (task := planner.next_task(channel.threads)):
                task = task if direct is True else replace(task, writes=False)
                channel.submit(task, fit_block, job, task)
            _write(job, unwritten)
            if not channel:
                break
            take(channel.collect())
            progress.advance()
    except BaseException:
        with suppress(RunError):
            take(channel.collect(wait=False))
        with suppress(RunError):
            _write(job, unwritten)
        raise
