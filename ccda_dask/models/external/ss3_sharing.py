"""Sharing replicates among Stock Synthesis models that do not all use the same data sets.

A data set is one fleet's rows of one kind. Fleets are known by name, as their numbers may differ.
"""

import itertools
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.models.external import ss3_data
from ccda_dask.models.external.ss3_bootstrap import REDRAWN_WHOLE
from ccda_dask.models.external.ss3_data import (
    AGES,
    BODY_SIZE,
    CATCH,
    DISCARDS,
    INDEX,
    KINDS,
    LENGTHS,
    SIZE_AT_AGE,
    DataFile,
    Row,
)

DataSets = dict[str, dict[str, Any]]
"""By label: the ``kind``, the settings of its ``errors``, and its ``rows``, with fleet 1."""

_ALIKE_IN_ALL = (
    "years", "seasons", "sexes, ages and areas", "population length bins", "bycatch fleets",
    "size-frequency settings", "size frequencies", "tag settings", "tag releases",
    "tag recaptures", "morph compositions",
)  # fmt: skip
_ALIKE_WHERE_GIVEN = ("length bins", "age bins", "ageing error", "length bins of ages")
# SS3 keeps a drawn discard or size above zero too.
_LEAST = 1e-3


def _errors(file: DataFile, kind: str, fleet: int) -> list[Any]:
    """Return a data set's units and error type, without its place among the parameters."""
    if kind in (INDEX, DISCARDS):
        rows = file["index errors" if kind == INDEX else "discard errors"]
        return [value for row in rows if row[0] == fleet for value in row[1:3]]
    if kind in (BODY_SIZE, SIZE_AT_AGE):
        return list(file["mean body size errors"][0]) if kind == BODY_SIZE else []
    rows = file["length errors" if kind == LENGTHS else "age errors"]
    if len(rows[0]) == 7:
        return [*rows[fleet - 1][:5], rows[fleet - 1][6]]
    mine = (row for row in rows if row[0] == fleet or -fleet <= row[0] < 0)
    return [value for row in mine for value in (*row[1:7], row[8])]


def _label(kind: str, fleet: str) -> str:
    return f"the {kind} of {fleet!r}"


def _in_order(kind: str, rows: list[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: (*ss3_data.identity(kind, row), row[1]))


def data_sets(file: DataFile) -> DataSets:
    """Return the data sets that a file uses, each with its rows in a fixed order."""
    return {
        _label(kind, file.fleets.get(fleet, str(fleet))): {
            "kind": kind,
            "errors": _errors(file, kind, fleet),
            "rows": [[*row[:2], 1.0, *row[3:]] for row in _in_order(kind, rows)],
        }
        for kind in KINDS
        for fleet, rows in file.used(kind).items()
    }


def _catches(file: DataFile) -> dict[str, list[Row]]:
    return {
        name: sorted((*row[:2], *row[3:]) for row in file[CATCH] if row[2] == number)
        for number, name in file.fleets.items()
        if file["fleets"][number - 1][0] != 3
    }


def _differences(first: DataFile, second: DataFile) -> Iterator[str]:
    """Name what differs, other than data sets that only one of the files uses."""
    for name in (*_ALIKE_IN_ALL, *_ALIKE_WHERE_GIVEN):
        is_given = min(len(first[name]), len(second[name])) > (name == "age bins")
        if first[name] != second[name] and (name in _ALIKE_IN_ALL or is_given):
            yield f"the {name}"
    setups = [dict(zip(f.fleets.values(), f["fleets"], strict=True)) for f in (first, second)]
    if any(setups[1].get(name, row) != row for name, row in setups[0].items()):
        yield "the fleets' types, timing, areas or units"
    ours, theirs = _catches(first), _catches(second)
    yield from (_label(CATCH, name) for name in ours | theirs if ours.get(name) != theirs.get(name))
    for number in {row[1] for row in first["environment"]}:
        series = [sorted(r for r in f["environment"] if r[1] == number) for f in (first, second)]
        if series[1] and series[0] != series[1]:
            yield f"environmental variable {number:g}"
    one, other = data_sets(first), data_sets(second)
    for label, data_set in (other | one).items():
        if label in one and label in other:
            if data_set["rows"] != other[label]["rows"]:
                yield label
            elif data_set != other[label]:
                yield f"the units or error type of {label}"
        elif data_set["kind"] == SIZE_AT_AGE:
            yield f"{label}, which has no stated errors from which to redraw it"
        elif label in one and data_set in (other[name] for name in other.keys() - one.keys()):
            yield f"the name of the fleet that has {label}"


def partly_used(files: Mapping[str, DataFile]) -> DataSets:
    """Return the data sets that only some models use, or refuse any other difference."""
    for (first, one), (second, other) in itertools.combinations(files.items(), 2):
        if one != other and (difference := next(_differences(one, other), None)):
            raise InputError(
                f"Models {first!r} and {second!r} cannot share data: their data files differ in "
                f"{difference}. Each is refitted to the other's replicates, so make that the same "
                "in both. A model may leave out all of a fleet's index, discards, mean body sizes "
                "or compositions."
            )
    used = list(map(data_sets, files.values()))
    in_any = {label: data_set for sets in used for label, data_set in sets.items()}
    return {label: in_any[label] for label in in_any if any(label not in sets for sets in used)}


def _redrawn(kind: str, errors: list[float], rows: Array, sexes: int, rng: Any) -> Array:
    """Draw observations around the observed ones, with their stated errors."""
    first = KINDS[kind].first
    if kind in (LENGTHS, AGES):
        counts: Array = rows[:, first:].reshape(len(rows), sexes, -1).copy()
        if sexes == 2:
            counts[rows[:, 3] < 2, 1] = counts[rows[:, 3] == 2, 0] = 0
        counts = counts.reshape(len(rows), -1)
        fish = np.maximum(np.round(rows[:, first - 1]), 1).astype(int)
        return rng.multinomial(fish, counts / counts.sum(axis=1, keepdims=True))
    value, error, code = rows[:, first], rows[:, first + 1], errors[-1]
    has_tails = code > (kind == INDEX)
    noise = error * (rng.standard_t(code, len(rows)) if has_tails else rng.normal(size=len(rows)))
    if (kind == INDEX and code >= 0) or (kind == DISCARDS and code == -2):
        return (value * np.exp(noise))[:, None]
    drawn = value + noise * (1 if code == -1 else value)
    return (drawn if kind == INDEX else np.maximum(drawn, np.minimum(value, _LEAST)))[:, None]


def partial_replicate(observed: str, bootstrap: DataFile, rng: np.random.Generator) -> str:
    """Return the partly used data sets: the pivot's own draws, or else ones around the observed."""
    partial, own = json.loads(observed), data_sets(bootstrap)
    sexes = int(abs(bootstrap["sexes, ages and areas"][0][0]))
    for label, data_set in partial.items():
        rows, first = np.array(data_set["rows"]), KINDS[data_set["kind"]].first
        if label in own:
            data_set["rows"] = own[label]["rows"]
        else:
            values = _redrawn(data_set["kind"], data_set["errors"], rows, sexes, rng)
            rows[:, first : first + values.shape[1]] = values
            data_set["rows"] = rows.tolist()
    return json.dumps(partial)


def translated(own: DataFile, other: DataFile, partial: str) -> DataFile:
    """Return a model's own file, with the observations of another's and of the partly used sets."""
    given, numbers = data_sets(other) | json.loads(partial), {v: k for k, v in own.fleets.items()}
    sections: dict[str, Any] = {name: other[name] for name in REDRAWN_WHOLE}
    sections[CATCH] = [
        (*row[:2], numbers[name], *row[3:])
        for row in other[CATCH]
        if (name := other.fleets.get(int(row[2]), "")) in numbers
    ]
    for kind in KINDS:
        sources: dict[int, Row] = {}
        for fleet, rows in own.used(kind).items():
            drawn = given[_label(kind, own.fleets.get(fleet, str(fleet)))]["rows"]
            sources |= dict(zip(map(id, _in_order(kind, rows)), drawn, strict=True))
        sections[kind] = [ss3_data.with_values(kind, r, sources.get(id(r), r)) for r in own[kind]]
    return own.changed(sections)
