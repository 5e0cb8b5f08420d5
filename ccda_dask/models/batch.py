"""Refitting likelihood models to many data sets at once."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.rules import CURRENT, Replicate, Rules
from ccda_dask.fitting.compiler import working_seconds
from ccda_dask.models.contract import Data, Fit
from ccda_dask.models.likelihood import LikelihoodModel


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
    rules: Rules = CURRENT,
    replicates: Sequence[Replicate] = (),
) -> Iterator[Batch]:
    """Fit model ``candidate[i]``, from its base fit, to row ``data_set[i]`` of ``simulated``.

    Models that share a program share batches. Arrays that are not simulated come from ``data``.
    Priors and penalties are redrawn only if ``replicates`` names the rows.
    """
    redrawn = [name for name, rows in simulated.items() if rows.dtype.kind == "f"]
    bound = {number: model._bound_to(data, redrawn) for number, (model, _) in models.items()}
    groups = defaultdict(list)
    for number, (model, _) in sorted(models.items()):
        alone = type(model).derived is not LikelihoodModel.derived
        groups[bound[number].kind, number if alone else None].append(number)
    for members in groups.values():
        first = bound[members[0]]
        starts = np.stack(
            [bound[n].layout.pack(models[n][0].restart(models[n][1])) for n in members], -1
        )
        free = np.stack([bound[n].layout.free for n in members], -1)
        wanted = np.flatnonzero(np.isin(candidate, members))
        size = first.program.room
        for positions in (wanted[at : at + size] for at in range(0, wanted.size, size)):
            positions = positions[np.argsort(candidate[positions], kind="stable")]
            member, parts = np.searchsorted(members, candidate[positions]), []
            for number in np.unique(candidate[positions]).tolist():
                rows, one = data_set[positions[candidate[positions] == number]], bound[number]
                mine = [replicates[row] for row in rows] if replicates else []
                parts.append(
                    one.refit_lanes(models[number][1], rules, rows.size, mine)
                    | one.simulated({name: simulated[name][rows] for name in redrawn})
                )
            lanes = {name: np.concatenate([each[name] for each in parts], -1) for name in parts[0]}
            bases = [models[number][1] for number in candidate[positions].tolist()]
            began = working_seconds()
            end, nll = first.solve(starts[:, member], free[:, member], lanes, rules, bases)
            values = end.quantities | {"nll": nll}
            for name in ("status", "max_gradient", "min_eigenvalue"):
                values[name] = getattr(end, name)
            yield Batch(positions, values, working_seconds() - began)
