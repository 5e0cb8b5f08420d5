"""Any program as a model, through a few CSV files. docs/own-models.md gives the protocol."""

import csv
import io
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, RunError, listing
from ccda_dask.models.contract import Data, Fit, built_in
from ccda_dask.models.external.process import DEFAULT_TIMEOUT, LOG, running

_PROTOCOL = ("data.csv", "settings.csv", "base.csv", "fit.csv", "simulated.csv", LOG)
_DIAGNOSTICS = (
    "converged",
    "nll",
    "max_gradient",
    "min_eigenvalue",
    "n_parameters",
    "n_observations",
)
_WORDS = {"": "nan", "na": "nan", "true": "1", "false": "0"}
_PREDICTED = "_predicted "
_MOST_BYTES = 100 * 2**20


def _csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    cells = (["NA" if cell != cell else cell for cell in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue().encode()


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, restval="", skipinitialspace=True))


def _number(cell: str) -> float:
    return float(_WORDS.get(cell.strip().lower(), cell))


def _columns(data: Data) -> dict[str, tuple[str, tuple[Any, ...]]]:
    """Map each column of data.csv to an array of the data, and to its place in that array."""
    numeric = {n: np.asarray(v) for n, v in data.items() if np.asarray(v).dtype.kind in "biuf"}
    lengths = [len(values) for values in numeric.values() if values.ndim]
    length = len(data["year"]) if "year" in data else max(lengths, default=0)
    return {
        "_".join([name, *(str(position + 1) for position in at)]): (name, (slice(None), *at))
        for name, values in numeric.items()
        if values.shape[:1] == (length,)
        for at in np.ndindex(values.shape[1:])
    }


@built_in
class Command:
    """A program that is run as ``command + ["fit"]``, or ``command + ["simulate", seed]``.

    Parameters
    ----------
    command
        The program and its arguments. No shell sees them.
    folder, files
        The files and folders to copy, from ``folder``, into each run's own. So is any file there
        that ``command`` names. They are read once, here.
    settings
        Numbers or text for settings.csv.
    timeout
        The seconds after which a run's processes are killed.
    """

    ends_own_processes = True

    def __init__(
        self,
        name: str,
        command: Sequence[str],
        *,
        folder: str | os.PathLike[str] = ".",
        files: Sequence[str] = (),
        settings: Mapping[str, Any] | None = None,
        timeout: float = DEFAULT_TIMEOUT,
    ) -> None:
        if isinstance(command, str) or not command:
            raise InputError(
                f"The command of model {name!r} must be a list, as in ['Rscript', 'm.R']."
            )
        self.name, self.command, self.timeout = name, list(map(str, command)), timeout
        self.settings, root = dict(settings or {}), Path(folder)
        # Unlike Path.is_file, this does not raise for an argument too long to be a file's name.
        named = [a for a in self.command if os.path.isfile(root / a)]  # noqa: PTH113
        named = [a for a in named if not PurePath(a).is_absolute()]
        self.files: dict[str, bytes] = {}
        for entry in (*named, *files):
            self._add(root, entry)

    def _add(self, root: Path, entry: str) -> None:
        is_outside = PurePath(entry).is_absolute() or ".." in PurePath(entry).parts
        if is_outside or not (root / entry).exists():
            raise InputError(
                f"Model {self.name!r} needs {entry!r}, which is not inside {root.absolute()}. "
                f"Put it there."
            )
        for path in filter(Path.is_file, [root / entry, *sorted((root / entry).rglob("*"))]):
            relative = path.relative_to(root).as_posix()
            if relative in _PROTOCOL:
                raise InputError(
                    f"Model {self.name!r} cannot ship {relative!r}, which the protocol uses. "
                    f"Rename it."
                )
            if sum(map(len, self.files.values())) + path.stat().st_size > _MOST_BYTES:
                raise InputError(
                    f"The files of model {self.name!r} exceed {_MOST_BYTES >> 20} MB. Install "
                    "large ones on the workers, and name them by their full paths."
                )
            self.files[relative] = path.read_bytes()

    def _inputs(self, data: Data, base: Fit | None) -> dict[str, bytes]:
        columns = _columns(data)
        values = (np.asarray(data[name])[at].tolist() for name, at in columns.values())
        inputs = {
            "data.csv": _csv([columns, *zip(*values, strict=True)]),
            "settings.csv": _csv([("name", "value"), *self.settings.items()]),
        }
        if base is not None:
            rows = [
                (kind, name, value)
                for kind, named in (("quantity", base.quantities), ("parameter", base.parameters))
                for name, entry in named.items()
                if not name.startswith(_PREDICTED)
                for value in np.ravel(entry).tolist()
            ]
            inputs["base.csv"] = _csv([("kind", "name", "value"), *rows])
        return self.files | inputs

    def fit(self, data: Data, start: Fit | None = None) -> Fit:
        """Run the program, and read its fit.csv."""
        with running([*self.command, "fit"], self._inputs(data, start), self.timeout) as ended:
            if (failure := ended.failure()) is not None:
                return failure
            try:
                fit = _read_fit(ended.folder / "fit.csv")
            except FileNotFoundError:
                return ended.failed("The program wrote no fit.csv.")
            except (ValueError, csv.Error) as error:
                return ended.failed(f"Its fit.csv cannot be read: {error}.")
            return fit if fit.converged else replace(fit, message=ended.failed("").message.strip())

    def predicted_index(self, fit: Fit, data: Data) -> Array | None:
        """Return the indices that the program predicted, if it gave any."""
        given = {n[len(_PREDICTED) :]: v for n, v in fit.quantities.items() if _PREDICTED in n}
        columns = {n: at for n, (array, at) in _columns(data).items() if array == "index"}
        predicted = np.full(np.shape(data["index"]), np.nan)
        for name, values in given.items():
            if name not in columns or np.shape(values) != predicted.shape[:1]:
                raise InputError(
                    f"Model {self.name!r} predicted {np.size(values)} values of {name!r}. Give one "
                    f"for each row of data.csv, for any of {listing(columns)}."
                )
            predicted[columns[name]] = np.where(values == 0, np.nan, values)
        return predicted if given else None

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Run the program with a seed, and read its simulated.csv."""
        arguments = [*self.command, "simulate", str(rng.integers(1, 2**31 - 1))]
        with running(arguments, self._inputs(data, fit), self.timeout) as ended:
            failure = ended.failure()
            try:
                if failure is None:
                    return _read_simulated(ended.folder / "simulated.csv", data)
            except (OSError, ValueError, csv.Error) as error:
                failure = ended.failed(f"Its simulated.csv cannot be read: {error}.")
            raise RunError(f"Model {self.name!r} could not simulate. {failure.message}")


def _read_fit(path: Path) -> Fit:
    by_kind: dict[str, dict[str, list[float]]] = {
        kind: defaultdict(list) for kind in ("quantity", "parameter", "diagnostic", "predicted")
    }
    for row in _rows(path):
        if not {"kind", "name", "value"} <= row.keys() or row["kind"] not in by_kind or None in row:
            raise ValueError(
                f"each row needs a kind ({listing(by_kind)}), a name and a value, but one is {row}"
            )
        by_kind[row["kind"]][row["name"]].append(_number(row["value"]))
    quantities, parameters, diagnostics, predicted = (
        {name: values[0] if len(values) == 1 else np.array(values) for name, values in rows.items()}
        for rows in by_kind.values()
    )
    if "converged" not in diagnostics or not diagnostics.keys() <= set(_DIAGNOSTICS):
        raise ValueError(f"the diagnostics are {listing(_DIAGNOSTICS)}, and the first is required")
    extras: dict[str, Any] = {
        n: int(v) if n.startswith("n_") else float(v) for n, v in diagnostics.items()
    }
    extras["converged"] = extras["converged"] == 1
    # A missing prediction must not fail the fit, as a quantity that is NaN would.
    quantities |= {_PREDICTED + name: np.nan_to_num(series) for name, series in predicted.items()}
    return Fit(quantities, parameters, **extras)


def _read_simulated(path: Path, data: Data) -> dict[str, Array]:
    rows, columns = _rows(path), _columns(data)
    drawn: dict[str, Array] = {}
    for column in filter(None, rows[0] if rows else ()):
        if column not in columns:
            raise ValueError(f"its column {column!r} is none of {listing(columns)}")
        name, at = columns[column]
        drawn.setdefault(name, np.array(data[name], dtype=float))
        if len(rows) != len(drawn[name]):
            raise ValueError(f"it has {len(rows)} rows, and data.csv has {len(drawn[name])}")
        drawn[name][at] = [_number(row[column]) for row in rows]
    return drawn
