"""Running the trials that a store lacks, as tasks on a cluster."""

import json
from collections.abc import Mapping, Sequence
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np

from ccda_dask.compute import environment
from ccda_dask.compute.base import fit_bases
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.resuming import is_close
from ccda_dask.compute.shipping import Packed
from ccda_dask.compute.task_queue import KILLED, TaskQueue
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, RunError, StoreRefusedError, listing
from ccda_dask.cube.location import Location
from ccda_dask.cube.lock import holder
from ccda_dask.cube.manifest import Fingerprint
from ccda_dask.cube.trials import Experiment, TrialStore, read_experiment
from ccda_dask.experiments.management.loop import Loop, run_trials
from ccda_dask.experiments.management.setting_up import SetUp
from ccda_dask.models.pickling import pickled

# An adaptive cluster grows when it sees a backlog, and no more than this is ever on the scheduler.
_TASKS_PER_THREAD = 4


def _differing(stored: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    now = json.loads(json.dumps(now))
    pairs = {key: (stored.get(key), now.get(key)) for key in {**stored, **now}}
    return [
        key for key, (a, b) in pairs.items() if a != b and (None in (a, b) or not is_close(a, b))
    ]


def grown(location: Location, wanted: Experiment) -> tuple[Experiment, Experiment | None]:
    """Return the experiment that holds both this one and the store's, and the store's as it is."""
    if (stored := read_experiment(location)) is None:
        return wanted, None
    changes = (
        [f"{listing(keys)} changed"]
        if (keys := _differing(stored.settings, wanted.settings))
        else []
    )
    changes += [
        f"the rule {name!r} now has other code, weights or buffers"
        for name in wanted.rules
        if name in stored.rules and _differing(stored.rules[name], wanted.rules[name])
    ]
    if changes:
        raise StoreRefusedError(
            f"{location} holds the trials of a different experiment: {changes[0]}. It is left as "
            "it is. Choose another store (--store), or undo the change."
        )
    rules = stored.rules | {n: rule for n, rule in wanted.rules.items() if n not in stored.rules}
    update = {"rules": rules, "trials": max(stored.trials, wanted.trials)}
    return stored.model_copy(update=update | {"notes": stored.notes | wanted.notes}), stored


def with_base_fits(set_up: SetUp, queue: TaskQueue, progress: Progress) -> Loop:
    """Return the loop with the base fits of its models."""
    bases = []
    for source, callers in set_up.unfitted():
        progress.start("Base fits", len(callers))
        with closing(progress):
            bases.append((source, fit_bases(queue, callers, [Fingerprint()] * len(callers), ())[0]))
    return set_up.fitted(bases)


def _packed(loop: Loop) -> Packed:
    try:
        return Packed.of(pickled(loop))
    except Exception as error:
        raise InputError(
            f"Your steps cannot be sent to the workers ({error}). Open files, connections and "
            "locks inside them, and not at the top of a module."
        ) from error


def run_pending(
    set_up: SetUp,
    store: TrialStore,
    token: str,
    pending: Sequence[tuple[str, Array]],
    queue: TaskQueue,
    progress: Progress,
) -> int:
    """Run these trials, write each batch as it comes, and return the number of fits."""
    environment.check_workers(queue)
    assesses = any(set_up.loop.rules[name].assesses for name, _ in pending)
    packed = _packed(with_base_fits(set_up, queue, progress) if assesses else set_up.loop)
    progress.start("Trials", sum(trials.size for _, trials in pending))
    waiting, fits_run = iter(pending), 0
    while True:
        room = max(_TASKS_PER_THREAD * max(queue.threads, 1) - len(queue), 0)
        for batch in islice(waiting, room):
            queue.submit(batch, run_trials, packed, token, *batch)
        if not queue:
            return fits_run
        for (name, trials), outcome in queue.collect():
            if outcome is KILLED:
                raise RunError(
                    f"Every worker that was given trials {trials[0]} to {trials[-1]} of {name!r} "
                    "died. Finished trials are kept. Give the workers more memory, and run again."
                )
            with store.location.reaching(RunError):
                if (holder(store.location) or {}).get("token") != token:
                    raise RunError(
                        f"This run no longer holds the lock on {store.location}, so it has stopped "
                        "writing. Make sure that no other run is using the store, then run again."
                    )
            store.add(name, trials, outcome[0])
            fits_run += outcome[1]
            progress.advance(int(np.size(trials)))
        progress.advance()
