"""Cutting the pending fits into tasks whose size follows what the fits are seen to cost."""

from collections import deque
from collections.abc import Iterable

import numpy as np

from ccda_dask.compute.tasks import Outcome, Task
from ccda_dask.core.arrays import Array
from ccda_dask.cube.manifest import Block

# A task is long enough to dwarf Dask's milliseconds, and short enough to lose without regret.
_SHORTEST = 0.25
_LONGEST = 5.0
# A block this quick is never split: sending it through the client would cost more than it saves.
_QUICK = 1.0


class Planner:
    """Hands out tasks, and learns from their outcomes.

    Parameters
    ----------
    blocks
        Each block that has work, with its pending fits marked on (candidate, replicate).
    pending
        How many fits are pending for each candidate.
    guess
        The seconds that one fit of each candidate may take, until that is measured.
    together
        If above 1, the fewest replicates to part from a block, since fewer would take as long.
    """

    def __init__(
        self, blocks: Iterable[tuple[Block, Array]], pending: Array, guess: Array, together: int = 1
    ) -> None:
        self.total, self._together = int(pending.sum()), together
        self._blocks = iter(blocks)
        self._parts: deque[tuple[Block, Array]] = deque()
        self._suspects: deque[tuple[Block, Array]] = deque()
        self._waiting, self._unfinished = pending.copy(), pending.copy()
        self._cost = guess.astype(float)
        self._spent, self._counted = np.zeros(len(guess)), np.zeros(len(guess))
        self._drawing = np.zeros(len(guess))

    @property
    def is_measured(self) -> bool:
        """Whether any fit has been timed."""
        return bool(self._counted.any())

    @property
    def seconds_out(self) -> float:
        """The work in the tasks that have been handed out and have not come back."""
        return float((self._unfinished - self._waiting) @ self._cost)

    def next_task(self, threads: int) -> Task | None:
        """Return a task for a cluster of this size, or None if all the work is handed out."""
        share = float(self._waiting @ self._cost) / (4 * max(threads, 1))
        target = min(max(share, _SHORTEST), _LONGEST)
        whole = False
        if self._suspects:
            block, cells = self._suspects.popleft()
        else:
            whole = not self._parts
            work = next(self._blocks, None) if whole else self._parts.popleft()
            if work is None:
                return None
            block, cells = work
            per_cell = self._cost + self._drawing[block.pivot] / len(self._cost)
            if cells.sum(axis=1) @ per_cell > (max(2 * target, _QUICK) if whole else target):
                elapsed = np.cumsum((cells * per_cell[:, None]).T)
                rest = _after(cells, int(np.count_nonzero(cells.T.ravel()[elapsed <= target])))
                if self._together > 1:
                    place = np.cumsum(cells.any(axis=0))
                    rest &= (place > self._together) & (place[-1] >= 2 * self._together)
                if rest.any():
                    self._parts.appendleft((block, rest))
                    cells, whole = cells & ~rest, False
        self._waiting -= cells.sum(axis=1)
        return Task(block, cells, writes=whole, budget=max(4 * target, 2 * _QUICK))

    def record(self, task: Task, outcome: Outcome) -> None:
        """Learn from a task, and queue whatever it left undone."""
        done = outcome.done.sum(axis=1)
        self._unfinished -= done
        # Halving the past lets the estimate follow a cluster whose machines change.
        memory = np.where(done > 0, 0.5, 1.0)
        self._spent = memory * self._spent + outcome.seconds
        self._counted = memory * self._counted + done
        np.divide(self._spent, self._counted, out=self._cost, where=self._counted > 0)
        self._drawing[task.block.pivot] = outcome.drawing
        rest = task.cells & ~outcome.done
        if rest.any():
            self._parts.append((task.block, rest))
            self._waiting += rest.sum(axis=1)

    def bisect(self, task: Task) -> None:
        """Queue the halves of a task that killed its workers, to find the fit that is to blame."""
        rest = _after(task.cells, int(task.cells.sum()) // 2)
        self._suspects += [(task.block, task.cells & ~rest), (task.block, rest)]
        self._waiting += task.cells.sum(axis=1)


def _after(cells: Array, count: int) -> Array:
    """Return the cells left after the first ``count`` (one at least), replicate by replicate."""
    rank = np.cumsum(cells.T).reshape(cells.T.shape).T
    return cells & (rank > max(count, 1))
