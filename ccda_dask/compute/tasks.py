"""What runs on a worker: a base fit, or some of a block's bootstrap fits."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccda_dask.compute.isolation import in_child, in_process
from ccda_dask.compute.model_runs import BaseFit, Caller, Failure
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, RunError
from ccda_dask.core.rules import Replicate
from ccda_dask.core.version import __version__
from ccda_dask.cube import schema
from ccda_dask.cube.blocks import BlockWriter, Cells
from ccda_dask.cube.manifest import Block
from ccda_dask.cube.store import Store
from ccda_dask.fitting.xla.libraries import jax
from ccda_dask.models.engine.batch import refit_in_batches
from ccda_dask.models.engine.remembering import during_run


@dataclass(frozen=True)
class Run:
    """What all the tasks of a run share. ``callers`` are keyed by their place in the store.

    If ``only`` names some arrays, no other is written.
    """

    store: Store
    token: str
    callers: dict[int, Caller]
    version: str = __version__
    only: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Task:
    """Fits of one block, marked on (candidate, replicate).

    A task that ``writes`` holds all that the block lacks, and so owns its chunks. Any other
    returns its results, since two writers of one chunk would lose each other's. It stops early,
    and returns what it has, after ``budget`` seconds.
    """

    block: Block
    cells: Array
    writes: bool
    budget: float


@dataclass
class Outcome:
    """The fits that a task finished, those still to be written, and what they cost.

    ``seconds`` is the time spent on each candidate, and ``drawing`` that on one simulation.
    """

    done: Array
    seconds: Array
    drawing: float = 0.0
    unwritten: list[Cells] = field(default_factory=list)


def fit_base(caller: Caller) -> tuple[BaseFit | Failure, float]:
    """Fit one model to the observed data, and return the result and the seconds that it took."""
    call = in_process if caller.batched else in_child
    # The one call is a fit and four simulations, each of which is allowed the limit.
    caller = replace(caller, limit=caller.limit and 5 * caller.limit)
    (outcome,) = call([caller], [(0, "base")], math.inf)
    return outcome


def owns_store(store: Store, token: str) -> bool:
    """Say whether this process sees the store, still locked by the run that sent it."""
    try:
        return store.is_locked_by(token)
    except Exception:
        return False  # It has no driver, no route or no credentials. The client will write.


def fit_block(run: Run, task: Task) -> Outcome:
    """Simulate and refit, and write the block if the task owns it and has finished it."""
    if run.version != __version__:
        raise InputError(
            f"A worker has ccda-dask {__version__}, and the client {run.version}. "
            "Install the same release on both."
        )
    deadline = time.perf_counter() + task.budget
    outcome = Outcome(np.zeros_like(task.cells), np.zeros(len(task.cells)))
    needed = np.flatnonzero(task.cells.any(axis=0))
    for columns in _instalments(needed, run.callers[task.block.pivot].batched):
        with during_run(run.token):
            _fit_columns(run, task, columns, deadline, outcome)
        if time.perf_counter() > deadline:
            break
    finished = np.array_equal(outcome.done, task.cells)
    if task.writes and finished and owns_store(run.store, run.token):
        BlockWriter(run.store, task.block, run.only).add(outcome.unwritten)
        outcome.unwritten = []
    return outcome


def _instalments(columns: Array, quick: bool) -> Iterator[Array]:
    """Start small where a simulation may be slow, so that a deadline wastes few of them."""
    first, size = 0, 1000 if quick else 1
    while first < columns.size:
        yield columns[first : first + size]
        first, size = first + size, min(4 * size, 4000)


def _fit_columns(run: Run, task: Task, columns: Array, deadline: float, outcome: Outcome) -> None:
    pivot, start = run.callers[task.block.pivot], task.block.start
    calls = [(0, "simulate", start + int(column)) for column in columns]
    simulate = in_process if pivot.batched else in_child
    drawn, seconds = zip(*simulate([pivot], calls, deadline - time.perf_counter()), strict=True)
    outcome.drawing = float(np.mean(seconds))

    stored = (*run.store.manifest.estimates, *schema.DIAGNOSTICS, schema.STATUS, schema.MESSAGE)
    kept = {variable.name for variable in stored}

    def keep(candidate: Array, column: Array, values: dict[str, Array], cost: Any) -> None:
        values = {name: each for name, each in values.items() if name in kept}
        outcome.unwritten.append(Cells(candidate, start + column, values))
        outcome.done[candidate, column] = True
        np.add.at(outcome.seconds, candidate, cost)

    good = np.array([not isinstance(each, Failure) for each in drawn])
    for bad in np.flatnonzero(~good):
        failure = drawn[bad]._replace(
            message=f"While {pivot.name!r} simulated: {drawn[bad].message}"
        )
        candidate = np.flatnonzero(task.cells[:, columns[bad]])
        keep(candidate, np.full(candidate.size, columns[bad]), stacked_cells([failure]), 0)
    if not good.any():
        return
    columns = columns[np.flatnonzero(good)]
    data_sets = [each for each in drawn if not isinstance(each, Failure)]
    simulated = {name: as_rows([each[name] for each in data_sets]) for name in pivot.draws}
    outcome.unwritten.append(Cells(columns[:0], columns[:0], {}, start + columns, simulated))

    labels = [Replicate(pivot.seed, pivot.name, start + column) for column in columns.tolist()]
    row, candidate = np.nonzero(task.cells[:, columns].T)
    batched = np.isin(candidate, [n for n, caller in run.callers.items() if caller.batched])
    ways: Any = (_refit_batched, batched, simulated), (_refit_plain, ~batched, data_sets)
    for refit, chosen, rows in ways:
        if chosen.any():
            work = candidate[chosen], row[chosen]
            for at, values, cost in refit(run, *work, rows, labels, deadline):
                keep(work[0][at], columns[work[1][at]], values, cost)


def as_rows(arrays: Sequence[Array]) -> Array:
    """Stack one array of each of some data sets, as text or as floats."""
    rows = np.stack(arrays)
    return rows if rows.dtype.kind == "U" else rows.astype(float)


def stacked_cells(cells: Sequence[dict[str, Any] | Failure]) -> dict[str, Array]:
    """Turn the results of single fits into one array for each variable."""
    rows: list[dict[str, Any]] = [
        {"status": cell.status, "message": cell.message} if isinstance(cell, Failure) else cell
        for cell in cells
    ]
    values = {}
    for name, example in {name: value for row in rows for name, value in row.items()}.items():
        absent = np.full(np.shape(example), np.nan)
        values[name] = np.array([row.get(name, absent) for row in rows])
    values[schema.MESSAGE.name] = values.pop("message")
    return values


def _refit_plain(
    run: Run,
    candidate: Array,
    row: Array,
    data_sets: list[Arrays],
    labels: list[Replicate],
    deadline: float,
) -> Iterator[tuple[Array, dict[str, Array], Any]]:
    numbers, positions = np.unique(candidate, return_inverse=True)
    calls = [
        (int(at), "refit", data_sets[k], labels[k]) for at, k in zip(positions, row, strict=True)
    ]
    callers = [run.callers[number] for number in numbers]
    cells, seconds = zip(*in_child(callers, calls, deadline - time.perf_counter()), strict=True)
    yield np.arange(len(cells)), stacked_cells(cells), seconds


def _refit_batched(
    run: Run,
    candidate: Array,
    row: Array,
    simulated: Arrays,
    labels: list[Replicate],
    deadline: float,
) -> Iterator[tuple[Array, dict[str, Array], Any]]:
    models = {int(number): run.callers[number].load() for number in np.unique(candidate)}
    any_caller = next(iter(run.callers.values()))
    work = any_caller.data, simulated, candidate, row, any_caller.rules, labels
    try:
        for at, values, seconds in refit_in_batches(models, *work):
            yield at, values, seconds / at.size
            if time.perf_counter() > deadline:
                return
    except (
        jax.errors.TracerArrayConversionError,
        jax.errors.TracerIntegerConversionError,
        jax.errors.ConcretizationTypeError,
    ) as error:
        raise RunError(
            f"A likelihood model cannot be traced when {sorted(simulated)} are redrawn. Use "
            "jax.numpy on those arrays, not numpy, math or Python's if. "
            f"{Failure.raised(error).message}"
        ) from error
