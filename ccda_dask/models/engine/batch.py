"""Refitting likelihood models to many data sets at once."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.rules import CURRENT, Replicate, Rules
from ccda_dask.fitting.xla.compiler import working_seconds
from ccda_dask.models.contract import Data, Fit
from ccda_dask.models.engine.binding import HESSIAN, POSITION, Bound
from ccda_dask.models.engine.programs import bind
from ccda_dask.models.terms.specification import Specification, Specifier

# Lanes stand idle while the slowest fits finish. After this many refills, that costs little.
_REFILLS = 4


class Batch(NamedTuple):
    """Finished fits: their positions among those asked for, their results, and the time taken."""

    positions: Array
    values: dict[str, Array]
    seconds: float


def fewest_refits(specification: Specification) -> int:
    """Return the least that is worth a batch. With dense blocks, one fit costs as much as many."""
    program = bind(specification).program if specification.states else None
    return _REFILLS * program.width if program and program.has_blocks else 1


def _is_possible(members: Sequence[Bound], member: Array, quantities: Arrays) -> Array:
    """Judge each lane by the rule of its own model."""
    verdicts = [bound.specification.is_possible(quantities) for bound in members]
    return np.select([member == at for at in range(len(members))], verdicts, False)


def refit_in_batches(
    models: Mapping[int, tuple[Specifier, Fit]],
    data: Data,
    simulated: Mapping[str, Array],
    candidate: Array,
    data_set: Array,
    rules: Rules = CURRENT,
    replicates: Sequence[Replicate] = (),
    earlier: Mapping[int, Arrays] | None = None,
) -> Iterator[Batch]:
    """Fit model ``candidate[i]``, from its base fit, to row ``data_set[i]`` of ``simulated``.

    Models that share a program share batches. Arrays that are not simulated come from ``data``.
    Priors and penalties are redrawn only if ``replicates`` names the rows. If ``earlier`` has
    each model's values of a fit for each row, the searches go on from those in place of the base.
    """
    redrawn = [name for name, rows in simulated.items() if rows.dtype.kind == "f"]
    bound = {number: bind(model.specify(data), redrawn) for number, (model, _) in models.items()}
    groups = defaultdict(list)
    for number in sorted(models):
        is_alone = bound[number].specification.derived is not None
        groups[bound[number].kind, number if is_alone else None].append(number)
    for numbers in groups.values():
        members = [bound[number] for number in numbers]
        free = np.stack([member.layout.free for member in members], -1)
        wanted, size = np.flatnonzero(np.isin(candidate, numbers)), members[0].program.room
        for positions in (wanted[at : at + size] for at in range(0, wanted.size, size)):
            positions = positions[np.argsort(candidate[positions], kind="stable")]
            member = np.searchsorted(numbers, candidate[positions])
            starts, parts, hessians = [], [], list[Array | None]()
            for number in np.unique(candidate[positions]).tolist():
                rows = data_set[positions[candidate[positions] == number]]
                labels = [replicates[row] for row in rows] if replicates else []
                own, base = bound[number], models[number][1]
                part = own.refit_lanes(base, rules, rows.size, labels)
                part |= own.simulated({name: simulated[name][rows] for name in redrawn})
                if earlier is None:
                    start = own.restart(base)[:, None].repeat(rows.size, axis=1)
                    hessians += [base.hessian] * rows.size
                else:
                    ends = {name: values[rows] for name, values in earlier[number].items()}
                    start, inputs = own.resumed(base, ends)
                    part |= inputs
                    hessians += list(ends[HESSIAN])
                starts.append(start)
                parts.append(part)
            lanes = {name: np.concatenate([part[name] for part in parts], -1) for name in parts[0]}
            began, rule = working_seconds(), partial(_is_possible, members, member)
            joint = replace(members[0].specification, is_possible=rule)
            end, nll = replace(members[0], specification=joint).solve(
                np.hstack(starts), free[:, member], lanes, rules, hessians
            )
            values = end.quantities | {"nll": nll, POSITION: end.position.T, HESSIAN: end.hessian.T}
            for name in ("status", "max_gradient", "min_eigenvalue"):
                values[name] = getattr(end, name)
            yield Batch(positions, values, working_seconds() - began)
