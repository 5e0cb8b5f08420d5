"""Reading a whole store, to learn what is finished and what is damaged."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ccda_dask.cube import schema
from ccda_dask.cube.layout import block_arrays
from ccda_dask.cube.manifest import Block
from ccda_dask.cube.store import DamageError, Store
from ccda_dask.status import Status


@dataclass
class Survey:
    """The state of a store. The fits of a damaged block count as pending.

    Attributes
    ----------
    counts
        The number of fits with each status, with axes (pivot, candidate, status).
    usable
        For each pivot, the replicates in which every candidate converged.
    examples
        One message of a failed fit, by (pivot, candidate, status).
    problems
        Each piece of damage, in words.
    """

    counts: NDArray[Any]
    usable: NDArray[Any]
    examples: dict[tuple[int, int, int], str] = field(default_factory=dict)
    damaged: list[Block] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)


def survey(store: Store) -> Survey:
    """Check every chunk against its checksum, and count the statuses."""
    manifest = store.manifest
    models = len(manifest.models)
    found = Survey(np.zeros((models, models, len(Status)), int), np.zeros(models, int))
    large = {variable.name for variable, _, _ in block_arrays(manifest)}
    for name, member in store.group().members(max_depth=1):
        if name not in large and member.metadata.node_type == "array":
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
        found.counts[block.pivot] += [np.bincount(row, minlength=len(Status)) for row in status]
        found.usable[block.pivot] += (status == Status.CONVERGED).all(axis=0).sum()
        if (status > Status.CONVERGED).any():
            messages = store.read_block(schema.MESSAGE, block)
            for candidate, at in zip(*np.nonzero(messages != ""), strict=True):
                key = block.pivot, int(candidate), int(status[candidate, at])
                found.examples.setdefault(key, str(messages[candidate, at]))
    return found
