"""`run`: from models and data to a cube of fits."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from typing import Any

import xarray as xr
from distributed import Client

from ccda_dask.compute import environment, resuming
from ccda_dask.compute.base import Base, fit_bases
from ccda_dask.compute.bootstrap import fit_pending
from ccda_dask.compute.cluster import LazyClient, has_dashboard
from ccda_dask.compute.completing import complete_store
from ccda_dask.compute.own_steps import with_steps
from ccda_dask.compute.pending import PendingWork
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.request import Request
from ccda_dask.compute.task_queue import PATIENCE, TaskQueue
from ccda_dask.compute.tasks import Run
from ccda_dask.compute.whole_study import also_taking_a_study
from ccda_dask.core.rules import Redraw
from ccda_dask.cube.evidence import as_tables
from ccda_dask.cube.integrity import Inspection, inspect_store
from ccda_dask.cube.layout import write_layout
from ccda_dask.cube.location import Location
from ccda_dask.cube.lock import locked
from ccda_dask.cube.manifest import Dropped, Manifest, read_manifest
from ccda_dask.cube.reading import lazy_cube
from ccda_dask.cube.store import Store
from ccda_dask.models.contract import Data, Job, Model


@also_taking_a_study
def run(
    models: Iterable[Model],
    data: Data,
    store: str | os.PathLike[str],
    replicates: int = 500,
    seed: int | None = None,
    client: Client | str | LazyClient | None = None,
    *,
    p: Any = None,
    redraw: Redraw | None = None,
    series: Sequence[str] = (),
    pivots: Sequence[str] | None = None,
    candidates: Sequence[str] | None = None,
    jobs: Sequence[Job] = (),
    workers: int | None = None,
    timeout: float | None = None,
    retry: bool = False,
    drop_failed: bool = False,
    complete: bool = False,
    wait: float = PATIENCE,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Fit every model to data simulated from every model (Thompson 2019, steps 2a to 2f).

    A study can take the place of ``models`` and ``data``, as in ``run(study, "cod.zarr")``. The
    settings under its ``[run]`` then apply, unless an argument overrides them.

    Running again into the same store fits only what is pending, so it resumes a run, adds
    replicates or adds a model. A store of different data, seed or models is refused.

    Parameters
    ----------
    models, data
        As `load_study` gives them: a list of models, and a mapping of names to arrays.
    store
        A local path or an fsspec URL.
    replicates
        The number of data sets to simulate from each model.
    seed
        By default the store's, or 1 for a new store.
    client
        A Dask client or a scheduler's address. By default the current client; if there is none,
        a local cluster is started and closed.
    p
        The models' probabilities, to keep in the cube. By default the study's, if it has any.
    redraw
        What a replicate redraws: ``"observations"``, or ``"all"``, which adds the priors and
        penalties of likelihood models. By default the store's, or ``"all"`` for a new store.
    series
        The yearly quantities, such as ``biomass_series``, to keep for every fit.
    pivots, candidates
        Fit only these candidates to only these pivots' data, as in a simulation test. The other
        cells stay pending.
    jobs
        Named callables, from a data set to a `Fit`, to run on each replicate in place of refits.
        They are the cube's candidates, and the models only simulate.
    workers
        Start a local cluster with this many workers. The default is one for each core.
    timeout
        The seconds allowed for one fit of a plain model. A shorter ``timeout`` of its own holds.
    retry
        Also refit the cells that ended in an exception, a timeout or a crash.
    drop_failed
        Go on without a model whose base fit fails. The store records it, and the advice warns.
    complete
        Add to an earlier release's store what forecasts need of each refit by age. The refits are
        repeated for that, but nothing that the store holds is changed.
    wait
        The seconds to wait while the cluster has no workers.
    storage_options
        Options for fsspec. They travel to the workers, but are never stored.
    progress
        Whether to show progress.

    Returns
    -------
    xarray.Dataset
        The lazy cube of these models and replicates. ``cube.encoding["fits_run"]`` is the number
        of bootstrap fits that this call made.
    """
    location = Location(store, storage_options)
    cluster = LazyClient(client, workers)
    # Looking before locking leaves no trace in a folder that is refused.
    models = resuming.continued(models, location)
    models = list(models) if isinstance(models, Iterator) else models
    request = Request.checked(
        models, data, replicates, seed, p, series, timeout, location, jobs, redraw
    )
    request = request.restricted(pivots, candidates)
    with cluster, locked(location) as token, closing(Progress(progress)) as shown:
        if drop_failed and not retry and (before := read_manifest(location)):
            request = request.without(before.dropped)
        old, inspection = _existing(request, shown)
        stored = None if old is None else old.manifest
        work = PendingWork(request, inspection, retry)
        is_done = stored is not None and request.fits_in(stored) and not work.count(stored).any()
        if is_done and not complete:
            final, fits = _commit(request, request.manifest(stored, ()), stored, inspection), 0
            shown.note(f"Every fit is already in {location}, so no model was run.")
            if any(fingerprint.code for fingerprint in request.fingerprints.values()):
                shown.note("If a file that your model reads has changed, use a new store.")
        else:
            with closing(TaskQueue(cluster.get(), shown, wait)) as queue:
                bases, dropped = _base_fits(queue, request, shown, stored, drop_failed)
                request = request.without(dropped)
                work = PendingWork(request, inspection, retry)
                if old is not None and inspection is not None:
                    resuming.check_behaviour(old, inspection, bases)
                final = _commit(request, request.manifest(stored, bases), stored, inspection)
                planner = work.planner(final.manifest, bases)
                callers = {final.manifest.names.index(b.record.name): b.caller for b in bases}
                if not is_done:
                    fit_pending(queue, Run(final, token, callers), planner, shown)
                fits = planner.total
                if complete:
                    commit = partial(_commit, request, inspection=None)
                    ready = Run(final, token, callers)
                    final, repeated = complete_store(queue, ready, bases, commit, shown)
                    fits += repeated
    cube = with_steps(request.view(lazy_cube(final)), models)
    cube.encoding["fits_run"] = fits
    return cube


def _existing(request: Request, shown: Progress) -> tuple[Store | None, Inspection | None]:
    """Return the store and its state, if there is one and it holds this study."""
    manifest = read_manifest(request.location)
    if manifest is None:
        return None, None
    store = Store(request.location, manifest)
    request.check_against(store)
    inspection = inspect_store(store)
    if inspection.problems:
        count = len(inspection.damaged)
        shown.note(f"Repairing damage to {request.location}: {count} blocks are refitted.")
    return store, inspection


def _base_fits(
    queue: TaskQueue, request: Request, shown: Progress, stored: Manifest | None, drop_failed: bool
) -> tuple[list[Base], dict[str, Dropped]]:
    if has_dashboard(queue.client):
        shown.note(f"Dashboard: {queue.client.dashboard_link}")
    environment.check_workers(queue)
    shown.start("Base fits", len(request.callers))
    series = request.series if stored is None else stored.series
    # A model that the store holds has been fitted before, so its failure is a change of behaviour.
    droppable = set(request.names) - set(stored.names if stored else ()) if drop_failed else ()
    fingerprints = list(request.fingerprints.values())
    with closing(shown):
        return fit_bases(queue, request.callers, fingerprints, series, droppable)


def _commit(
    request: Request, manifest: Manifest, previous: Manifest | None, inspection: Inspection | None
) -> Store:
    """Create, grow or repair the store, unless it already is as the manifest says."""
    unchanged = previous is not None and previous.model_dump_json() == manifest.model_dump_json()
    if not unchanged or (inspection is not None and inspection.problems):
        damaged = () if inspection is None else inspection.damaged
        write_layout(request.location, manifest, request.data, previous, damaged)
    return Store(request.location, manifest)


def keep_result(request: Request, name: str, result: xr.Dataset) -> None:
    """Put the ``retrospective`` or ``left_out`` in its study's store, in place of any earlier."""
    with locked(request.location):
        store = Store.open(request.location)
        request.check_against(store)
        changed = store.manifest.model_copy(update={name: as_tables(result)})
        _commit(request, changed, store.manifest, None)


def run_tasks(
    label: str, function: Any, arguments: Sequence[Any], cluster: LazyClient, progress: bool
) -> list[Any]:
    """Run a task for each tuple of arguments, where no store is wanted, and return the results."""
    with closing(Progress(progress)) as shown, closing(TaskQueue(cluster.get(), shown)) as queue:
        environment.check_workers(queue)
        shown.start(label, len(arguments))
        return queue.map(function, arguments)
