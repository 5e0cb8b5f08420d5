"""From a cube and a user's options to a sample, and from a solver's arrays to a lazy Dataset."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal

import dask
import dask.array as da
import numpy as np
import xarray as xr

from ccda_dask.analysis.sample import PENDING, Sample
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, RunError, listing, suggestion
from ccda_dask.core.status import MAX_GRADIENT, MIN_EIGENVALUE, Status
from ccda_dask.cube import schema
from ccda_dask.cube.interim import MOVED, interim_of, moved_on, with_max_abc
from ccda_dask.cube.restoring import restored

Keep = Literal["converged", "finite"]
Outputs = Mapping[str, tuple[tuple[str, ...], str]]
"""The dimensions and the meaning of each variable of a result."""

IN_MEMORY_BYTES = 64 * 2**20
_COUNTS = ("usable", "finished", "failed")


@dataclass(frozen=True)
class Rule:
    """Which fits are kept. The thresholds apply to the stored diagnostics, and need no refit."""

    keep: Keep = "converged"
    max_gradient: float = MAX_GRADIENT
    min_eigenvalue: float = MIN_EIGENVALUE

    def __post_init__(self) -> None:
        if self.keep not in ("converged", "finite"):
            raise InputError(f"keep must be 'converged' or 'finite', but is {self.keep!r}.")
        if not (self.max_gradient > 0 and self.min_eigenvalue == self.min_eigenvalue):
            raise InputError("max_gradient must be positive, and min_eigenvalue a number.")

    @property
    def uses_diagnostics(self) -> bool:
        """Whether the stored statuses are not enough to apply the rule."""
        return self.keep == "converged" and self != Rule()

    @property
    def needs(self) -> tuple[str, ...]:
        """The variables that `marked` takes after the values."""
        return "status", *("max_gradient", "min_eigenvalue") * self.uses_diagnostics

    def marked(self, values: Array, status: Array, *diagnostics: Array) -> Array:
        """Return the values, with NaN where a fit is not kept and `PENDING` where it is not run."""
        kept = np.isfinite(values)
        if diagnostics:
            judged = Status.CONVERGED, Status.LARGE_GRADIENT, Status.FLAT_HESSIAN
            gradient, eigenvalue = diagnostics
            kept &= np.isin(status, judged)
            kept &= ~(gradient > self.max_gradient) & ~(eigenvalue < self.min_eigenvalue)
        elif self.keep == "converged":
            kept &= status == Status.CONVERGED.value
        marked = values.astype(float, copy=False) if kept.all() else np.where(kept, values, np.nan)
        return marked if status.all() else np.where(status == Status.PENDING, PENDING, marked)


def quantities(cube: xr.Dataset) -> list[str]:
    """Name the quantities that a cube holds one number of for each fit."""
    return [
        str(name)
        for name, values in cube.data_vars.variables.items()
        if set(values.dims) == set(schema.DIMS) and name not in schema.RESERVED
    ]


def gives(cube: xr.Dataset, name: str) -> Array:
    """Mark the models that give a quantity. In an imported cube they all do."""
    base = cube.get(f"base_{name}", np.nan * xr.ones_like(cube["pivot"], float)).notnull()
    is_given = base.any([dim for dim in base.dims if dim != "pivot"]).values
    is_imported = "seed" not in cube.attrs
    return (is_given | is_imported) & (name in cube and "replicate" in cube[name].dims)


def ensemble(cube: Any) -> xr.Dataset:
    """Return a cube after any selection, without the pivots that are no longer candidates."""
    if not isinstance(cube, xr.Dataset) or not {"status", *schema.DIMS[:2]} <= set(cube.variables):
        raise InputError("That is not a cube. Get one from run, open_cube or from_estimates.")
    if others := set(cube["status"].dims) - set(schema.DIMS):
        raise InputError(
            f"The cube's fits are repeated along {listing(sorted(map(str, others)))}, as `where` "
            "does with a condition on that. Choose among its values with cube.sel instead."
        )
    cube = restored(cube)
    for dim in schema.DIMS:
        if dim not in cube.dims:
            wide = {
                name: values.expand_dims(dim)
                for name, values in cube.data_vars.items()
                if dim == "pivot" or set(values.dims) - {"pivot", "year", "age"}
            }
            cube = cube.drop_vars([dim, *wide]).assign(wide)
        if not cube.sizes[dim] or (dim in cube.indexes and not cube.indexes[dim].is_unique):
            raise InputError(f"The cube must have at least one {dim}, and no {dim} twice.")
    among = np.isin(cube["pivot"].values, cube["candidate"].values)
    if not among.any():
        raise InputError(
            f"None of the pivots {listing(cube['pivot'].values)} is a candidate. Select models "
            "with cube.sel(pivot=names, candidate=names)."
        )
    return cube if among.all() else cube.isel(pivot=among)


def is_ofl(quantity: str) -> bool:
    """Say whether a quantity is an OFL, such as ``ofl`` or Stock Synthesis's ``OFLCatch_2030``."""
    return quantity.lower().startswith("ofl")


def status_quantity(cube: xr.Dataset) -> str | None:
    """Name the OFL that every model gives, or else B/Bmsy. A stock's status has its weights."""
    held = quantities(cube)
    for name in ("ofl", *filter(is_ofl, held), "b_bmsy"):
        # An imported cube may have no base fits, but then all its models give every quantity.
        is_missing = "seed" in cube.attrs and np.any(np.isnan(cube.get(f"base_{name}", 0.0)))
        if name in held and not is_missing:
            return name
    return None


def held_in_memory(cube: xr.Dataset, names: Iterable[str]) -> xr.Dataset:
    """Return the cube with those of these variables that it has computed, if they are small."""
    part = cube[sorted(set(names) & set(map(str, cube.data_vars)))]
    return cube.assign(part.compute().data_vars) if part.nbytes <= IN_MEMORY_BYTES else cube


def checked_cube(
    cube: xr.Dataset, quantity: str, rule: Rule, interim: Sequence[float] = ()
) -> xr.Dataset:
    """Return the `ensemble` after any ``interim``, if it has the quantity and the rule's needs."""
    cube = with_max_abc(ensemble(cube)) if quantity == "max_abc" else ensemble(cube)
    if interim:
        cube = moved_on(cube, interim)
        if quantity not in (moved := cube.attrs["moved"].split()):
            raise InputError(
                f"{quantity!r} is not taken afresh after interim catches. Analyse one of "
                f"{listing([name for name in MOVED if name in moved])}, or use --interim none."
            )
    if quantity not in quantities(cube):
        hint = suggestion(quantity, quantities(cube))
        if quantity in cube and (axis := schema.axis_of(quantity)) in cube[quantity].dims:
            hint = f"It is a series: choose one {axis} with cube.sel({axis}=...)."
        raise InputError(f"The cube has no quantity {quantity!r} to analyse. {hint}")
    if not set(rule.needs) <= set(cube.data_vars):
        raise InputError("The cube holds no gradients or eigenvalues, so thresholds cannot be set.")
    return cube


def cube_behind(cube: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Return the cube of a result's own models, before any interim years."""
    if not isinstance(result, xr.Dataset) or "weight" not in result or "keep" not in result.attrs:
        raise InputError("The second argument must be a result of decide or average.")
    cube = ensemble(cube)
    if len({each.attrs.get("store_id") for each in (cube, result)} - {None, ""}) > 1:
        raise InputError("The result was made from another store. Use its own cube.")
    models = {dim: result[dim].values for dim in schema.DIMS[:2]}
    try:
        return cube.sel(models)
    except KeyError as error:
        raise InputError("The result has models that the cube lacks. Use its own cube.") from error


class Selection:
    """One quantity of a cube, under one rule, after any ``interim`` catches."""

    def __init__(
        self, cube: xr.Dataset, quantity: str, rule: Rule, interim: Sequence[float] = ()
    ) -> None:
        self.cube = cube = checked_cube(cube, quantity, rule, interim)
        self.rule = rule
        arrays = [cube[name].transpose(*schema.DIMS).data for name in (quantity, *rule.needs)]
        if any(map(dask.is_dask_collection, arrays)):
            inputs = [item for array in arrays for item in (da.asarray(array), "ijk")]
            values = da.blockwise(rule.marked, "ijk", *inputs, meta=np.empty((0, 0, 0)))
        else:
            values = rule.marked(*arrays)
        pivots, candidates = ([str(each) for each in cube[dim].values] for dim in schema.DIMS[:2])
        replicates, explain = cube["replicate"].values, cube.encoding.get("explain")
        self.sample = Sample(values, quantity, pivots, candidates, replicates, explain)
        variables = cube.data_vars.variables
        self.base = cube[[name for name in variables if variables[name].dims == ("pivot",)]]
        self.attrs = {"quantity": quantity, **asdict(rule)}
        self.attrs["store_id"] = cube.attrs.get("store_id", "")
        if interim := interim_of(cube):
            self.attrs["interim"] = list(interim)

    @classmethod
    def behind(cls, cube: xr.Dataset, result: xr.Dataset) -> "Selection":
        """Return the selection from which `decide` or `average` made a result."""
        cube = cube_behind(cube, result)
        rule = Rule(*(result.attrs[name] for name in asdict(Rule())))
        return cls(cube, result.attrs["quantity"], rule, interim_of(result))

    def _split(self) -> tuple[Sample, Any]:
        """Return the sample, and apart from it the estimates, if they can be loaded whole."""
        values = self.sample.values
        if self.sample.is_streamed and values.nbytes > IN_MEMORY_BYTES:
            return replace(self.sample, values=values.rechunk({1: -1})), None
        return replace(self.sample, values=None), values

    def load(self) -> Sample:
        """Return a sample that is ready for passes."""
        sample, values = self._split()
        return sample if values is None else replace(sample, values=np.asarray(values))

    def dataset(
        self,
        solve: Callable[..., Mapping[str, Any]],
        inputs: tuple[Any, ...],
        outputs: Outputs,
        coords: Mapping[str, Any],
        attrs: Mapping[str, Any],
    ) -> xr.Dataset:
        """Return ``solve(sample, *inputs)`` as a Dataset, which is lazy if anything given is.

        A small cube flows into one task. For a large one that task makes passes, each a Dask
        reduction over the chunks, since it cannot be known beforehand how many a search needs.
        """
        coords = {dim: self.cube[dim].values for dim in schema.DIMS[:2]} | dict(coords)
        sample, values = self._split()
        call = partial(_solved, solve, sample)
        if self.sample.is_streamed or any(map(dask.is_dask_collection, inputs)):
            result = dask.delayed(call, pure=False, name="analysis")(values, *inputs)
            arrays = {}
            for name, (dims, _) in outputs.items():
                shape, dtype = [len(coords[dim]) for dim in dims], int if name in _COUNTS else float
                arrays[name] = da.from_delayed(result[name], tuple(shape), dtype)
        else:
            arrays = call(values, *inputs)
        variables = {
            name: (dims, arrays[name], {"long_name": meaning})
            for name, (dims, meaning) in outputs.items()
        }
        return xr.Dataset(variables, coords, self.attrs | dict(attrs))


@contextmanager
def overflow_reported(sample: Sample) -> Iterator[None]:
    """Let a search pass through infinite losses, and word the error if it ends on one."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise RunError(
            f"The loss of {sample.quantity!r} overflows: its estimates span too many orders "
            "of magnitude for this ra. Use an ra nearer 1, or look for failed fits among them."
        ) from error


def _solved(solve: Callable[..., Any], sample: Sample, values: Any, *inputs: Any) -> dict[str, Any]:
    with overflow_reported(sample):
        result = solve(sample if values is None else replace(sample, values=values), *inputs)
    return {name: np.asarray(each) for name, each in result.items()}
