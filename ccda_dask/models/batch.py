"""Refitting likelihood models to many data sets at once."""

import time
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ccda_dask.fitting.optimiser import REFIT, Budget, minimise
from ccda_dask.models.contract import Array, Data, Fit
from ccda_dask.models.likelihood import LikelihoodModel, bind

# Lanes stand idle while a batch's last fits finish, so a batch refills them many times.
_REFILLS = 64


class Batch(NamedTuple):
    """Finished fits: their positions among those asked for, their results, and the time taken."""

    positions: Array
    values: dict[str, Array]
    seconds: float


def refit_in_batches(
    models: Mapping[int, tuple[LikelihoodModel, Fit]],
    data: Data,
    simulated: Mapping[str, Array],
    candidate: Array,
    data_set: Array,
) -> Iterator[Batch]:
    """Fit model ``candidate[i]``, from its base fit, to row ``data_set[i]`` of ``simulated``.

    Models that share a program share batches. Arrays that are not simulated come from ``data``.
    """
    redrawn = [name for name, rows in simulated.items() if rows.dtype.kind == "f"]
    bound = {number: bind(model, data, redrawn) for number, (model, _) in models.items()}
    for program, traced in {each.program: each.traced for each in bound.values()}.items():
        members = sorted(number for number, each in bound.items() if each.program is program)
        restarts = {n: models[n][0].restart(models[n][1]) for n in members}
        starts = np.stack([bound[n].layout.pack(restarts[n]) for n in members], -1)
        free = np.stack([bound[n].layout.free for n in members], -1)
        wanted = np.flatnonzero(np.isin(candidate, members))
        size = _REFILLS * program.width
        for first in range(0, wanted.size, size):
            positions = wanted[first : first + size]
            member = np.searchsorted(members, candidate[positions])
            lanes = {name: _lanes(name, data, simulated, data_set[positions]) for name in traced}
            # One evaluation compiles the program, which must not count as the cost of a fit.
            one = {name: values[..., :1] for name, values in lanes.items()}
            minimise(program, starts[:, :1], free[:, :1], one, Budget(0, 0))
            began = time.perf_counter()
            end = minimise(program, starts[:, member], free[:, member], lanes, REFIT)
            values = {name: np.moveaxis(each, -1, 0) for name, each in end.quantities.items()}
            values["nll"] = end.objective - bound[members[0]].layout.penalty(end.position)
            for name in ("status", "max_gradient", "min_eigenvalue"):
                values[name] = getattr(end, name)
            yield Batch(positions, values, time.perf_counter() - began)


def _lanes(name: str, data: Data, simulated: Mapping[str, Array], rows: Array) -> Array:
    if name in simulated:
        return np.moveaxis(simulated[name], 0, -1).take(rows, axis=-1)
    return np.repeat(np.asarray(data[name], dtype=float)[..., None], rows.size, axis=-1)
