"""Reading a whole store, to learn what is finished and what is damaged."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import zarr

from ccda_dask.core.arrays import Array
from ccda_dask.core.status import Status
from ccda_dask.cube import lock, schema
from ccda_dask.cube.layout import block_arrays
from ccda_dask.cube.manifest import Block
from ccda_dask.cube.store import DamageError, Store


@dataclass
class Inspection:
    """The state of a store. The fits of a damaged block count as pending.

    Attributes
    ----------
    counts
        The number of fits with each status, with axes (pivot, candidate, status).
    usable
        For each pivot, the replicates in which every candidate converged.
    statuses
        Those of each block that has been written to, by its pivot and first replicate.
    examples
        One message of a failed fit, by (pivot, candidate, status).
    problems
        Each piece of damage, in words.
    """

    counts: Array
    usable: Array
    statuses: dict[tuple[int, int], Array] = field(default_factory=dict)
    examples: dict[tuple[int, int, int], str] = field(default_factory=dict)
    damaged: list[Block] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def inspect_store(store: Store) -> Inspection:
    """Check every chunk against its checksum, and count the statuses."""
    manifest = store.manifest
    models = len(manifest.models)
    found = Inspection(np.zeros((models, models, len(Status)), int), np.zeros(models, int))
    large = {variable.name for variable, _, _ in block_arrays(manifest)}
    for name, member in store.group().members(max_depth=1):
        if name not in large and isinstance(member, zarr.Array):
            try:
                store.read(name)
            except DamageError as error:
                found.problems.append(str(error))
    for block in manifest.blocks():
        try:
            status = store.inspect(block)
        except DamageError as error:
            found.damaged.append(block)
            found.problems.append(str(error))
            status = np.zeros((models, block.stop - block.start), np.int8)
        if status.any():
            found.statuses[block.pivot, block.start] = status
        found.counts[block.pivot] += [np.bincount(row, minlength=len(Status)) for row in status]
        found.usable[block.pivot] += (status == Status.CONVERGED).all(axis=0).sum()
        if (status > Status.CONVERGED).any():
            messages = store.read_block(schema.MESSAGE, block)
            for candidate, at in zip(*np.nonzero(messages != ""), strict=True):
                key = block.pivot, int(candidate), int(status[candidate, at])
                found.examples.setdefault(key, str(messages[candidate, at]))
    return found


def summary(store: Store) -> dict[str, Any]:
    """Return a store's state in plain values: progress, failures, damage and any writer."""
    found, names = inspect_store(store), store.manifest.names
    with store.location.reaching():
        writer = lock.holder(store.location)
    totals = found.counts.sum(axis=(0, 1))
    return {
        "store": store.location.label,
        "models": names,
        "replicates": store.manifest.replicates,
        "seed": store.manifest.seed,
        "fits": int(totals.sum()),
        "pending": int(totals[Status.PENDING]),
        "converged": int(totals[Status.CONVERGED]),
        "failed": int(totals[Status.CONVERGED + 1 :].sum()),
        "usable": found.usable.tolist(),
        "failures": [
            {
                "pivot": names[pivot],
                "candidate": names[candidate],
                "reason": Status(status).label,
                "count": int(found.counts[pivot, candidate, status]),
                "example": found.examples.get((pivot, candidate, status), ""),
            }
            for pivot, candidate, status in np.argwhere(found.counts).tolist()
            if status > Status.CONVERGED
        ],
        "damage": found.problems,
        "writer": None if writer is None or lock.is_dead(writer) else lock.describe(writer),
    }
