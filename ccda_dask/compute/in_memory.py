"""Fits that are made in this process and need no store, as those in each trial of a test are."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ccda_dask.compute.base import Base, prepared_bases
from ccda_dask.compute.isolation import in_child
from ccda_dask.compute.model_runs import Caller, Failure
from ccda_dask.compute.tasks import as_rows, stacked_cells
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import RunError
from ccda_dask.core.rules import Replicate, in_force
from ccda_dask.cube import schema
from ccda_dask.cube.manifest import Fingerprint, Manifest
from ccda_dask.models.bases.observers import parameter
from ccda_dask.models.contract import Model
from ccda_dask.models.engine.batch import refit_in_batches
from ccda_dask.models.engine.binding import POSITION
from ccda_dask.models.fingerprint import digest
from ccda_dask.models.terms.parameters import Layout


def bases_in_memory(models: Sequence[Model], data: Arrays) -> list[Base]:
    """Return the base fits that converge, under the rules that are in force."""
    # The bootstrap of each data set has draws of its own, which depend on that data set alone.
    seed, rules = int(digest(data)[:12], 16), in_force()[0]._replace(tries_remedies=False)
    callers = [Caller.of(model, data, seed, rules) for model in models]
    fits = [(caller, caller.attempt("base")) for caller in callers]
    good = [(c, f) for c, f in fits if not isinstance(f, Failure) and f.fit.converged]
    chosen = [caller for caller, _ in good]
    return prepared_bases(chosen, [Fingerprint()] * len(good), [(f, 0) for _, f in good], ())


def _refits(callers: Sequence[Caller], replicates: int) -> Arrays:
    """Return what the callers keep, on (candidate, data set), with each pivot's sets in a run."""
    drawn = [caller.simulate(number) for caller in callers for number in range(replicates)]
    labels = [Replicate(c.seed, c.name, number) for c in callers for number in range(replicates)]
    shapes = {name: shape for caller in callers for name, shape in caller.keeps.items()}
    shapes |= {variable.name: () for variable in (schema.STATUS, *schema.DIAGNOSTICS)}
    cells = {n: np.full((len(callers), len(drawn), *shape), np.nan) for n, shape in shapes.items()}

    def keep(candidate: int | Array, row: slice | Array, values: Arrays) -> None:
        for name in cells.keys() & values.keys():
            cells[name][candidate, row] = values[name]

    batched = {at: caller.load() for at, caller in enumerate(callers) if caller.batched}
    for at in (at for at in range(len(callers)) if at not in batched):
        fits = [callers[at].attempt("refit", *pair) for pair in zip(drawn, labels, strict=True)]
        keep(at, slice(None), stacked_cells(fits))
    if batched:
        # All the pivots share batches, so that few lanes stand idle.
        data, names = callers[0].data, {name for caller in callers for name in caller.draws}
        simulated = {n: as_rows([arrays.get(n, data[n]) for arrays in drawn]) for n in names}
        row, candidate = (grid.ravel() for grid in np.meshgrid(range(len(drawn)), list(batched)))
        work = candidate, row, callers[0].rules, labels
        for done, values, _ in refit_in_batches(batched, data, simulated, *work):
            keep(candidate[done], row[done], values)
    return cells


def cube_in_memory(bases: Sequence[Base], replicates: int) -> xr.Dataset:
    """Bootstrap some base fits, and return the cube that their store would give."""
    first = bases[0].caller
    manifest = Manifest(
        seed=first.seed,
        redraw=first.rules.redraw,
        format_version=first.rules.format_version,
        versions={},
        models=[base.record for base in bases],
        replicates=replicates,
        axes={dim: first.data[dim].tolist() for dim in ("year", "age") if dim in first.data},
        candidate_chunk=len(bases),
        replicate_chunk=replicates,
    )
    cells = _refits([base.caller for base in bases], replicates)
    names = np.array(manifest.names, dtype=object)
    coordinates = dict(zip(schema.DIMS, (names, names, np.arange(replicates)), strict=True))
    variables = {
        variable.name: (variable.dims, np.array(row, object if variable.dtype == "str" else None))
        for variable, row in manifest.base_values.items()
    }
    for variable in (*manifest.estimates, *schema.DIAGNOSTICS, schema.STATUS):
        values = cells[variable.name].astype(variable.dtype)
        by_pivot = values.reshape(len(bases), len(bases), replicates, *values.shape[2:])
        variables[variable.name] = variable.dims, by_pivot.swapaxes(0, 1)
    return xr.Dataset(variables, coordinates | manifest.series_axes, manifest.attrs())


def repeated_refits(pivot: Caller, replicates: Array) -> Arrays:
    """Return `Caller.repeated` of some replicates, which are on the first axis."""
    numbers, copies = np.unique(replicates, return_inverse=True)
    if not pivot.batched:
        calls = [(0, "repeated", number) for number in numbers.tolist()]
        fits = [fit for fit, _ in in_child([pivot], calls, np.inf)]
        if failures := [fit for fit in fits if isinstance(fit, Failure)]:
            raise RunError(f"A stored refit of {pivot.name!r} now fails: {failures[0].message}")
        return {name: np.stack([fit[name] for fit in fits])[copies] for name in fits[0]}
    drawn, (model, base) = list(map(pivot.simulate, numbers.tolist())), pivot.load()
    simulated = {name: as_rows([arrays[name] for arrays in drawn]) for name in pivot.draws}
    labels = [Replicate(pivot.seed, pivot.name, number) for number in numbers.tolist()]
    work = np.zeros(numbers.size, int), np.arange(numbers.size), pivot.rules, labels
    parts = [
        part.values for part in refit_in_batches({0: (model, base)}, pivot.data, simulated, *work)
    ]
    values = {name: np.concatenate([part[name] for part in parts])[copies] for name in parts[0]}
    layout = Layout(pivot.name, model.specify(pivot.data).parameters)
    parameters = layout.split(layout.natural(values[POSITION].T))
    return values | {parameter(name): np.moveaxis(parameters[name], -1, 0) for name in parameters}
