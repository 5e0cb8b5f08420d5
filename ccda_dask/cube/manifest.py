"""All that a store knows besides its bootstrap fits. Its layout is a function of this."""

import json
import uuid
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.files import TEMPORARY
from ccda_dask.core.rules import Redraw, Rules
from ccda_dask.cube import schema
from ccda_dask.cube.location import Location
from ccda_dask.cube.lock import LOCK
from ccda_dask.cube.schema import Variable

ROOT = "zarr.json"
SIMULATION = "ccda_simulation_version"
"""The attribute of a store that holds the trials of a closed loop, and no cube."""
_CREATING = {"zarr_format": 3, "node_type": "group", "attributes": {"ccda_creating": True}}


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")


class Fingerprint(_Record):
    """What makes a model the same model: its class, and digests of its settings and its code."""

    type: str = ""
    settings: dict[str, str] = {}
    code: str = ""


class Drawn(_Record):
    """The form of an array that a pivot simulates."""

    shape: tuple[int, ...]
    dtype: str


class PriorRecord(_Record):
    """A lognormal prior, and the base quantities with its median over and times ``factor``."""

    median: float
    log_sd: float
    factor: float
    moved: dict[str, tuple[float, float]]


class Dropped(_Record):
    """A model that was left out, because its base fit failed."""

    fingerprint: Fingerprint
    reason: str


class ModelRecord(_Record):
    """A model and its base fit. The fields from ``base_nll`` on are the variables of that name.

    ``carried`` names the quantities by age that are kept for each of its refits, for its step.
    ``settings`` has the arguments of a built-in model, from which it can be made again.
    """

    name: str
    fingerprint: Fingerprint = Fingerprint()
    quantities: dict[str, float | list[float]]
    parameters: dict[str, float] = {}
    simulates: dict[str, Drawn] = {}
    fitted: dict[str, list[float] | list[list[float]] | list[list[list[float]]]] = {}
    standard_errors: dict[str, float] = {}
    priors: dict[str, PriorRecord] = {}
    dynamics: str = ""
    steps: int = 0
    carried: list[str] = []
    remarks: dict[str, Any] = {}
    settings: dict[str, Any] = {}
    base_nll: float = float("nan")
    base_max_gradient: float = float("nan")
    base_min_eigenvalue: float = float("nan")
    base_message: str = ""
    base_effective_parameters: float = float("nan")
    n_parameters: int = 0
    n_observations: int = 0
    fitted_data: str = ""
    p: float = float("nan")


class Table(_Record):
    """One variable of a small result."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    values: list[Any]


class Block(NamedTuple):
    """The fits of every candidate to a run of one pivot's replicates: whole chunks."""

    pivot: int
    start: int
    stop: int


def node_name(name: str) -> str:
    """Return a name of the user's as a name that Zarr and every file system accept."""
    escaped = quote(name, safe=" ").replace(".", "%2E")
    return escaped.replace("_", "%5F", 1) if escaped.startswith("__") else escaped


class Manifest(_Record):
    """The store's identity, extent and base fits. A store without a seed was imported."""

    store_id: str = Field(default_factory=lambda: uuid.uuid4().hex)
    format_version: int = schema.FORMAT_VERSION
    seed: int | None
    redraw: Redraw = "observations"
    study: str = ""
    assumptions: list[tuple[str, str]] | None = None
    data: dict[str, str] = {}
    versions: dict[str, str]
    models: list[ModelRecord]
    dropped: dict[str, Dropped] = {}
    retrospective: dict[str, Table] = {}
    left_out: dict[str, Table] = {}
    replicates: int
    axes: dict[str, list[int | float]] = {}
    series: list[str] = []
    # The arrays that `complete` is still filling. No result may rest on them.
    adding: list[str] = []
    candidate_chunk: int
    replicate_chunk: int
    # A simulated text, such as a whole data file, is large. Zero means as for other arrays.
    text_chunk: int = 0

    @property
    def rules(self) -> Rules:
        """The rules under which every fit of the store is made."""
        return Rules(self.redraw, self.format_version)

    @property
    def names(self) -> list[str]:
        """The models' names, in the store's order."""
        return [model.name for model in self.models]

    @property
    def quantities(self) -> dict[str, bool]:
        """Every quantity of any model, and whether it is a series."""
        return {
            name: isinstance(value, list)
            for model in self.models
            for name, value in model.quantities.items()
        }

    @property
    def estimates(self) -> list[Variable]:
        """The quantities that are kept for every fit."""
        return [
            schema.estimate(name, series=series)
            for name, series in self.quantities.items()
            if name in self.adding or any(self.keeps(model, name) for model in self.models)
        ]

    def keeps(self, model: ModelRecord, name: str) -> bool:
        """Say whether each converged refit of a model has a quantity."""
        is_single = not isinstance(model.quantities.get(name), list)
        return name in model.quantities and (is_single or name in (*self.series, *model.carried))

    @property
    def base_values(self) -> dict[Variable, list[Any]]:
        """Each variable that describes the base fits, with its value for each model."""
        values = {}
        for name, series in self.quantities.items():
            variable = schema.base_estimate(name, series=series)
            absent = np.full(self.series_shape(variable), np.nan)
            values[variable] = [model.quantities.get(name, absent) for model in self.models]
        later = [] if self.rules.is_format_1 else [schema.EFFECTIVE_PARAMETERS]
        others = {
            variable: [getattr(model, variable.name) for model in self.models]
            for variable in (*schema.BASE, *later)
        }
        for name in (name for model in self.models for name in model.standard_errors if later):
            errors = [model.standard_errors.get(name, np.nan) for model in self.models]
            others[schema.base_error(name)] = errors
        # A quantity named like `ofl_se` was there first, and keeps its name.
        taken = {variable.name for variable in values}
        return values | {other: row for other, row in others.items() if other.name not in taken}

    @property
    def simulated(self) -> dict[str, tuple[Variable, tuple[int, ...]]]:
        """The array that keeps each simulated part of the data, and one data set's shape."""
        arrays = {}
        for model in self.models:
            for name, drawn in model.simulates.items():
                dims = ("pivot", "replicate", *self.data_dims(name, drawn.shape))
                path = f"simulated/{node_name(name)}"
                arrays[name] = Variable(path, dims, drawn.dtype, f"simulated {name}"), drawn.shape
        return arrays

    def data_dims(self, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
        """Name the axes of an array of the data."""
        dims = [f"{node_name(name)}_axis_{axis}" for axis in range(len(shape))]
        expected = ("age",) if name == "age" else ("year", "age")
        for axis, dim in enumerate(expected[: len(shape)]):
            if dim in self.axes and len(self.axes[dim]) == shape[axis]:
                dims[axis] = dim
        return tuple(dims)

    def series_shape(self, variable: Variable) -> tuple[int, ...]:
        """Return the shape of one fit's value of a variable."""
        return tuple(len(self.axes[dim]) for dim in variable.dims if dim in self.axes)

    @property
    def series_axes(self) -> dict[str, list[int | float]]:
        """The labels of the dimensions that some quantity has."""
        used = {schema.axis_of(name) for name, series in self.quantities.items() if series}
        return {dim: labels for dim, labels in self.axes.items() if dim in used}

    def blocks(self) -> list[Block]:
        """List the blocks, low replicates first, so that a partial cube covers every pivot."""
        return [
            Block(pivot, start, min(start + self.replicate_chunk, self.replicates))
            for start in range(0, self.replicates, self.replicate_chunk)
            for pivot in range(len(self.models))
        ]

    def attrs(self) -> dict[str, Any]:
        """Return the cube's attributes. None is nested, so that the cube can be saved as netCDF."""
        fingerprints = {model.name: model.fingerprint.model_dump() for model in self.models}
        later = {
            "priors": {
                m.name: json.loads(m.model_dump_json(include={"priors"}))["priors"]
                for m in self.models
            },
            "dropped": {name: model.reason for name, model in self.dropped.items()},
            **{
                key: {model.name: getattr(model, key) for model in self.models}
                for key in ("dynamics", "steps", "remarks", "settings")
            },
        }
        return {
            "ccda_format_version": self.format_version,
            "store_id": self.store_id,
            **({} if self.seed is None else {"seed": self.seed, "redraw": self.redraw}),
            "study": self.study,
            "model_fingerprints": json.dumps(fingerprints),
            "data_fingerprints": json.dumps(self.data),
            "versions": json.dumps(self.versions),
            **({} if self.assumptions is None else {"assumptions": json.dumps(self.assumptions)}),
            **{name: json.dumps(entry) for name, entry in later.items() if any(entry.values())},
        }


def replicate_chunk(replicates: int) -> int:
    """Choose a chunk length that gives a large run some hundreds of blocks, not thousands."""
    return 500 * min(max(replicates // 16_000, 1), 32)


def mark_as_ours(location: Location) -> None:
    """Claim an empty folder, so that a creation which is cut short can be finished."""
    location.write({ROOT: json.dumps(_CREATING).encode()})


def read_manifest(location: Location) -> Manifest | None:
    """Return a store's manifest, or None where one may be created. Refuse anything else."""
    with location.reaching():
        content = location.read(ROOT)
        others = [] if content else location.entries()
    others = [name for name in others if name != LOCK and not name.endswith(TEMPORARY)]
    if content is None and not others:
        return None
    try:
        root = json.loads(content or "{}")
        version = root.get("attributes", {}).get("ccda_format_version")
    except (ValueError, AttributeError) as error:
        raise InputError(
            f"{location}/{ROOT} is damaged, and the store cannot be read without it. "
            "Restore that file from a backup, or run the study into another store."
        ) from error
    if root == _CREATING:
        return None
    if SIMULATION in root.get("attributes", {}):
        raise InputError(
            f"{location} holds the trials of `ccda simulate`, and no fits. Show them with `ccda "
            "report` or open_simulation, and give this command the store of a run."
        )
    if version is None:
        holds = f"it holds {listing(sorted(others)[:3])}" if others else "it is other Zarr data"
        raise InputError(
            f"{location} exists and is not a ccda store ({holds}), so it is left as it is. "
            "Choose another store."
        )
    if version not in range(1, schema.FORMAT_VERSION + 1):
        raise InputError(
            f"{location} has store format version {version}, but this release of ccda-dask "
            f"reads up to version {schema.FORMAT_VERSION}. Upgrade to a newer release."
        )
    try:
        text = root["consolidated_metadata"]["metadata"]["log"]["attributes"]["manifest"]
        return Manifest.model_validate_json(text).model_copy(update={"format_version": version})
    except (KeyError, TypeError, ValidationError) as error:
        raise InputError(
            f"{location}/{ROOT} has lost its manifest, so another program has changed it. "
            "Restore that file from a backup, or run the study into another store."
        ) from error
