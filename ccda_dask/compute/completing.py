"""Adding to an older store the quantities by age that its refits' steps need.

The refits are repeated from their seeds, and only the new arrays are written. The store vouches for
those only once they are whole, and are seen to belong to the fits that it holds.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ccda_dask.compute.base import Base
from ccda_dask.compute.bootstrap import fit_pending
from ccda_dask.compute.own_steps import with_steps
from ccda_dask.compute.planning import Planner
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.task_queue import TaskQueue
from ccda_dask.compute.tasks import Run
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import RunError
from ccda_dask.core.status import Status
from ccda_dask.cube import schema
from ccda_dask.cube.interim import AGREEMENT, taken_afresh
from ccda_dask.cube.manifest import Block, Manifest, ModelRecord
from ccda_dask.cube.reading import lazy_cube
from ccda_dask.cube.store import DamageError, Store


def _with_records(
    manifest: Manifest, lacking: dict[str, ModelRecord], *, is_whole: bool
) -> Manifest:
    """Return the manifest with the new base quantities and arrays, and at last with the steps."""
    records = []
    for record in manifest.models:
        if now := lacking.get(record.name):
            quantities = {name: now.quantities[name] for name in now.carried} | record.quantities
            stated = now.model_dump(include={"dynamics", "steps", "carried"}) if is_whole else {}
            record = record.model_copy(update={"quantities": quantities, **stated})
        records.append(record)
    adding = sorted({name for record in lacking.values() for name in record.carried})
    return manifest.model_copy(update={"models": records, "adding": [] if is_whole else adding})


def _unfilled(store: Store, lacking: dict[str, ModelRecord]) -> Iterator[tuple[Block, Array]]:
    """Yield each block with the finished fits that have no value yet in some new array."""
    candidates = np.isin(store.manifest.names, list(lacking))[:, None]
    for block in store.manifest.blocks():
        arrays = (schema.estimate(name, series=True) for name in store.manifest.adding)
        is_blank = [np.isnan(store.read_block(array, block)).any(axis=-1) for array in arrays]
        is_finished = store.read_block(schema.STATUS, block) != Status.PENDING
        if (cells := candidates & is_finished & np.any(is_blank, axis=0)).any():
            yield block, cells


def _are_the_same_fits(store: Store, bases: Sequence[Base]) -> bool:
    """Say whether the new states give the OFLs that the store has held all along."""
    names = [base.record.name for base in bases]
    cube = lazy_cube(store).sel(pivot=names, candidate=names)
    cube = with_steps(cube, [base.caller.load()[0] for base in bases])
    is_near = abs(taken_afresh(cube, "ofl")["ofl"] - cube["ofl"]) <= AGREEMENT * abs(cube["ofl"])
    try:
        return bool(
            (is_near | (cube["status"] != Status.CONVERGED)).all().compute(scheduler="sync")
        )
    except DamageError:
        return False


def complete_store(
    queue: TaskQueue,
    run: Run,
    bases: Sequence[Base],
    commit: Callable[[Manifest, Manifest], Store],
    progress: Progress,
) -> tuple[Store, int]:
    """Return the completed store and the fits that this took. ``commit`` replaces a manifest."""
    stored = run.store.manifest
    carried = {record.name: set(record.carried) for record in stored.models}
    bases = [base for base in bases if set(base.record.carried) - carried[base.record.name]]
    if not (lacking := {base.record.name: base.record for base in bases}):
        progress.note(f"{run.store.location} already has all that its models' steps need.")
        return run.store, 0
    store = commit(_with_records(stored, lacking, is_whole=False), stored)
    blocks, none = list(_unfilled(store, lacking)), np.zeros(len(stored.models), int)
    planner = Planner(blocks, sum((cells.sum(axis=1) for _, cells in blocks), none), 1.0 * none)
    only = frozenset(store.manifest.adding)
    fit_pending(queue, Run(store, run.token, run.callers, only=only), planner, progress)
    whole = _with_records(stored, lacking, is_whole=True)
    if not _are_the_same_fits(Store(store.location, whole), bases):
        raise RunError(
            f"The refits no longer come out as they are in {store.location}, so their states "
            "cannot be added to it. Its fits are as they were. Run the study into a new store."
        )
    return commit(whole, store.manifest), planner.total
