"""Reading a long table of fits that were made elsewhere."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.core.status import Status, verdict
from ccda_dask.readers.tables.numerals import is_missing, is_number
from ccda_dask.readers.tables.table import Table, bare
from ccda_dask.readers.tables.table_layout import read_table

_REPLICATE = ("replicate", "rep", "replicates")
_DIAGNOSTICS = ("nll", "max_gradient", "min_eigenvalue")
_TRUTH = {"true": True, "t": True, "yes": True, "1": True, "converged": True}
_TRUTH |= {"false": False, "f": False, "no": False, "0": False, "failed": False}
_MOST_CELLS = 50_000_000


@dataclass(frozen=True)
class Estimates:
    """Arrays on (pivot, candidate, replicate), with the models' names."""

    names: list[str]
    quantities: dict[str, Array]
    diagnostics: dict[str, Array]
    status: Array


def _variable(column: str) -> str:
    return bare(column).replace(" ", "_")


def _names(table: Table, column: str) -> list[str]:
    cells = table.text(column)
    problem = "the model's name is missing. Give one in every row."
    table.refuse([not cell for cell in cells], column, problem)
    return cells


def _converged(table: Table, column: str) -> Array:
    cells = table.text(column)
    is_bad = [cell.lower() not in _TRUTH and not is_missing(cell) for cell in cells]
    table.refuse(is_bad, column, "is neither true nor false. Use those, or 1 and 0.", quoted=True)
    return np.array([_TRUTH.get(cell.lower(), False) for cell in cells])


def _numeric_columns(table: Table, taken: set[str | None]) -> dict[str, Array]:
    columns: dict[str, Array] = {}
    for column in (name for name in table.names if name and name not in taken):
        name = _variable(column)
        # Programs disagree on whether 0 or 1 means success, so such a column is never guessed at.
        if name in ("status", "convergence"):
            raise InputError(
                f"{table.source}: the codes in column {column!r} could mean anything. Replace it "
                "with a column `converged` of true and false, or remove it."
            )
        if not any(map(is_number, table.text(column))):
            table.warn("columns", f"column {column!r} holds no numbers, and is left out.")
            continue
        alike = [other for other in table.names if other and _variable(other) == name]
        table.only(alike, repr(name), "Rename one.")
        columns[name] = table.numbers(column, infinite=True)
    return columns


def read_estimates(path: Path, decimal: str | None = None) -> Estimates:
    """Read the columns pivot, candidate and replicate, and then the quantities.

    ``converged``, ``nll``, ``max_gradient`` and ``min_eigenvalue`` are used if they are there.
    """
    table = read_table(path, _REPLICATE, decimal=decimal)
    pivot, candidate = table.require("pivot"), table.require("candidate")
    replicate = table.usual(_REPLICATE, "replicate") or table.require("replicate")
    converged = table.find("converged")
    pivots, candidates = _names(table, pivot), _names(table, candidate)
    place = {name: at for at, name in enumerate(dict.fromkeys(pivots))}
    if odd := sorted(set(candidates) ^ set(pivots)):
        raise InputError(
            f"{table.source}: the models {listing(odd)} are not both a pivot and a candidate. "
            "Check their spelling: every model must be fitted to every model's replicates."
        )
    labels, columns = np.unique(table.whole_numbers(replicate), return_inverse=True)
    shape = len(place), len(place), labels.size
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        raise InputError(
            f"{table.source} would make a cube of shape {shape}. Check its first three columns."
        )
    places = [place[name] for name in pivots], [place[name] for name in candidates], columns
    cell = np.ravel_multi_index(places, shape)
    _, first, inverse = np.unique(cell, return_index=True, return_inverse=True)
    if (rows := np.flatnonzero(first[inverse] != np.arange(cell.size))).size:
        problem = f"duplicate of the fit in row {table.lines[first[inverse[rows[0]]]]}. Keep one."
        raise table.error(rows[0], replicate, problem)
    if labels[0] != 0 or labels[-1] != labels.size - 1:
        table.warn(
            "rows", f"the replicates {labels[0]} to {labels[-1]} are numbered from 0 in the cube."
        )

    def spread(values: Array, absent: float) -> Array:
        cube = np.full(np.prod(shape), absent, values.dtype)
        cube[cell] = values
        return cube.reshape(shape)

    quantities = _numeric_columns(table, {pivot, candidate, replicate, converged})
    finite = np.isfinite(list(quantities.values())).all(axis=0)
    diagnostics = {name: quantities.pop(name, np.full(cell.size, np.nan)) for name in _DIAGNOSTICS}
    if not quantities:
        raise table.missing("quantity", "Add a column of estimates, such as ofl.")
    diagnostics["max_gradient"] = np.abs(diagnostics["max_gradient"])
    ends = verdict(finite, diagnostics["max_gradient"], diagnostics["min_eigenvalue"])
    if converged is not None:
        ends[finite & ~_converged(table, converged)] = Status.NOT_CONVERGED
    status = spread(ends, Status.PENDING)
    # A fit that is missing from a replicate which others completed was most likely dropped.
    dropped = (status == Status.PENDING) & status.any(axis=1, keepdims=True)
    if dropped.any():
        status[dropped] = Status.NOT_CONVERGED
        warn("rows", f"{table.source} has no row for {dropped.sum()} fits, which count as failed.")
    return Estimates(
        list(place),
        {name: spread(values, np.nan) for name, values in quantities.items()},
        {name: spread(values, np.nan) for name, values in diagnostics.items()},
        status,
    )


def read_base(
    path: Path, quantities: list[str], decimal: str | None = None
) -> dict[str, dict[str, float]]:
    """Read a table of base fits, with the column model, as values by column and then by model."""
    keys = {name.replace("_", " ") for name in (*quantities, "nll", "p")}
    table = read_table(path, keys, decimal=decimal)
    column = table.usual(("model", "pivot", "name"), "model") or table.require("model")
    names = _names(table, column)
    if rows := [row for row, name in enumerate(names) if name in names[:row]]:
        problem = f"duplicate model {names[rows[0]]!r}. Keep one row for each."
        raise table.error(rows[0], column, problem)
    return {
        name: dict(zip(names, values.tolist(), strict=True))
        for name, values in _numeric_columns(table, {column}).items()
    }
