"""`simulate_management`: test harvest rules in a closed loop, with the ensemble inside it."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from ccda_dask.compute import environment
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.request import DEFAULT_SEED, checked_replicates
from ccda_dask.compute.task_queue import PATIENCE, TaskQueue
from ccda_dask.core.errors import InputError, warn, whole_number
from ccda_dask.cube.location import Location
from ccda_dask.cube.lock import locked
from ccda_dask.cube.trials import Experiment, TrialStore, read_experiment
from ccda_dask.experiments.management.assessments import Assess
from ccda_dask.experiments.management.loop import Settings
from ccda_dask.experiments.management.observations import Observe
from ccda_dask.experiments.management.rules import rules_of
from ccda_dask.experiments.management.running import grown, run_pending
from ccda_dask.experiments.management.setting_up import SetUp, assessor_of
from ccda_dask.experiments.management.sources import Source
from ccda_dask.experiments.management.truths import OwnTruth, StoredTruth
from ccda_dask.models.contract import Model

Stored = xr.Dataset | str | os.PathLike[str]
_MOST_TRIALS = 10**6


def simulate_management(
    cube: Stored,
    rules: Any,
    store: str | os.PathLike[str],
    years: int = 20,
    trials: int = 200,
    *,
    seed: int | None = None,
    lag: int | None = None,
    assess_every: int = 1,
    max_change: float | None = None,
    implementation_error: float = 0.0,
    max_f: float | None = None,
    surveys: Sequence[str] | None = None,
    bootstrap_every: int | None = None,
    replicates: int = 100,
    truth: Stored | Callable[[np.random.Generator], Any] | None = None,
    truth_error: float | None = None,
    observe: Observe | None = None,
    assess: Assess | None = None,
    models: Iterable[Model] | None = None,
    truth_models: Iterable[Model] | None = None,
    batch: int | None = None,
    client: Client | str | LazyClient | None = None,
    workers: int | None = None,
    wait: float = PATIENCE,
    storage_options: Mapping[str, Any] | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Manage simulated stocks by each rule, with the cube's models refitted at every assessment.

    Every rule meets the same truths and draws. Running again into the same store resumes, or adds
    trials or rules. A store of other settings is refused.

    Parameters
    ----------
    cube
        A cube or its store. Its ensemble makes the assessments, with its weights and buffers.
    rules
        A list of ``"ra=2"``, ``"p-star=0.45"``, ``"ices"``, ``"catch=100"``, ``"perfect"`` or
        functions, or a dict of those by name. A function takes a dict of one trial's ``ofl``,
        ``b_bmsy``, any ``max_abc``, ``year``, ``last_advice`` and ``data``, and returns its catch.
    store
        A local path or an fsspec URL, for the trials.
    seed
        By default the store's, or 1 for a new store.
    lag
        The years between the last catch in the data and the year of the advice. The default is 1,
        or the number of interim catches if that is more.
    assess_every
        The years from one assessment to the next. The advice stands until then.
    max_change
        The largest share by which the advice may change, such as 0.2.
    implementation_error
        The log-sd of the catch around the advice.
    max_f
        The hardest that the fleet can fish, as a multiple of the true Fmsy. By default it is
        limited only as in `catch_options`, where it can all but empty the stock in a year.
    surveys
        Those that go on. By default, all that have missed at most two of their turns.
    bootstrap_every, replicates
        Find the weights and buffers afresh after this many years of new data, from a bootstrap of
        that size in each trial. By default the cube's are kept throughout.
    truth
        Another cube or store of the same stock. Or a function from a random generator to one
        trial's stock, whose ``limits()`` gives the coming year's ``ofl`` and ``msy``, and whose
        ``fish(catch)`` gives that year's ``catch``, ``f_fmsy``, last ``b_bmsy`` and ``index``.
    truth_error
        The truth's model error. By default it is ``model_error``, or else its own study's.
    observe
        ``observe(year, usual, rng)`` is given what ``fish`` returned and the usual observations,
        and returns the rows of any arrays of the data that it would have otherwise.
    assess
        ``assess(data, assumed)`` is given a trial's data and the catches assumed since, and returns
        a dict with the ``ofl`` and any other estimates, or None if it fails.
    models, truth_models
        Those of the two stores, if they are not all built in.
    batch
        The trials in a task, and in a chunk of a new store.
    client, workers, wait, storage_options, progress
        As in `run`.
    **options
        Those of `advise`, such as ``p``, ``cap``, ``sigma``, ``model_error`` and ``interim``.

    Returns
    -------
    xarray.Dataset
        The lazy trials of these rules, as `open_simulation` gives them, for `management_measures`.
        ``encoding["fits_run"]`` is the number of fits that this call's assessments made.
    """
    named, location = rules_of(rules), Location(store, storage_options)
    if (trials := whole_number("trials", trials, 2)) > _MOST_TRIALS:
        raise InputError(f"{trials:,} trials are too many. Ask for at most {_MOST_TRIALS:,}.")
    for step, function in ("observe", observe), ("assess", assess):
        if not (function is None or callable(function)):
            raise InputError(f"{step} must be a function, but is {function!r}.")
    cluster = LazyClient(client, workers)
    # Looking before locking leaves no trace in a folder that is refused.
    if (stored := read_experiment(location)) and seed is None:
        seed = stored.settings["seed"]
    assessed = Source.of(cube, models, "--study", options, storage_options)
    interim = assessed.analysis.options.interim
    lag = max(len(interim), 1) if lag is None else lag
    delays = DEFAULT_SEED if seed is None else seed, lag, assess_every
    settings = Settings(years, *delays, max_change, implementation_error, interim)

    true: Source | None = None
    if callable(truth):
        if (truth_error, max_f) != (None, None):
            raise InputError("truth_error and max_f are for a stored truth. Put them in your own.")
        stocks: StoredTruth | OwnTruth = OwnTruth(truth, settings.seed)
    else:
        own = {"interim": (), "model_error": options.get("model_error")}
        true = (
            assessed
            if truth is None
            else Source.of(truth, truth_models, "--truth-study", own, storage_options)
        )
        error = true.analysis.options.model_error if truth_error is None else truth_error
        stocks = StoredTruth.of(true.analysis, error, max_f, settings.seed)
    if bootstrap_every is not None:
        bootstrap_every = whole_number("bootstrap_every", bootstrap_every, 1)
        replicates = checked_replicates(
            whole_number("replicates", replicates, 2), assessed.cube.sizes["pivot"]
        )
    assessor = assessor_of(assessed, assess, bootstrap_every, replicates)
    surveys = [surveys] if isinstance(surveys, str) else surveys
    set_up = SetUp.of(named, settings, assessed, (true, stocks), assessor, observe, surveys)

    wanted = Experiment(
        versions=environment.versions(),
        settings=set_up.identity,
        rules=set_up.rule_identities(),
        notes=set_up.notes(),
        years=(set_up.loop.next_year + len(interim) + np.arange(settings.years)).tolist(),
        trials=trials,
        chunk=set_up.usual_batch() if batch is None else whole_number("batch", batch, 1),
    )
    if doubts := wanted.notes["doubts"]:
        warn(
            "doubtful_fits",
            f"These trials rest on fits whose own advice has warnings. {doubts}. `ccda analyze` "
            "gives those in full.",
        )
    with cluster, locked(location) as token, closing(Progress(progress)) as shown:
        experiment, stored = grown(location, wanted)
        results, fits_run = TrialStore(location, experiment), 0
        if experiment != stored:
            results.write_layout(stocks.labels(np.arange(experiment.trials)), is_new=stored is None)
        if pending := list(results.pending(list(named), trials)):
            with closing(TaskQueue(cluster.get(), shown, wait)) as queue:
                fits_run = run_pending(set_up, results, token, pending, queue, shown)
        else:
            shown.note(f"Every trial is already in {location}, so no model was run.")
    result = results.lazy().sel(rule=list(named)).isel(trial=slice(trials))
    result.encoding["fits_run"] = fits_run
    return result
