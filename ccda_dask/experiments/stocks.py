"""Advice for every stock of a table, on one cluster."""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from itertools import islice
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from distributed import Client

from ccda_dask.advice.harvest import advise
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.compute.progress import Progress
from ccda_dask.compute.runner import run
from ccda_dask.compute.task_queue import stop
from ccda_dask.core.errors import (
    CcdaError,
    CcdaWarning,
    ClusterError,
    InputError,
    StoreRefusedError,
    listener,
    whole_number,
)
from ccda_dask.cube.folders import add_to_index, read_index, store_of, write_index
from ccda_dask.cube.location import Location
from ccda_dask.study.loading import Study
from ccda_dask.study.spec import labelled
from ccda_dask.study.tables import StockTable

_MOST_AT_ONCE = 16
_UNFINISHED = "The run ended before it finished this stock. Run the same command again to resume."
_COLUMNS = {
    "status": ("failed", "whether the stock got advice: advised or failed"),
    "ofl": (np.nan, "the overfishing limit"),
    "abc": (np.nan, "the acceptable biological catch, at the first ra above 0"),
    "b_bmsy": (np.nan, "the median of biomass over its level at MSY"),
    "f_fmsy": (np.nan, "the median of the last year's fishing over its level at MSY"),
    "usable": (np.nan, "the share of replicates that are usable"),
    "warning_codes": ("", "the codes of the stock's warnings"),
    "error": ("", "why there is no advice"),
    "store": ("", "where the fits are"),
    "advice_year": (np.nan, "the year that the advice is for"),
    "assumptions": ("", "what was assumed in reading the stock's rows, one thing to a line"),
}


class Outcome(NamedTuple):
    """The table of advice, each stock's warnings, and whether they replace an earlier run's.

    They do not if the call was at fault, and not the stocks: a store refused its settings, or it
    got advice for none of the stocks that had some.
    """

    table: xr.Dataset
    warnings: dict[str, list[CcdaWarning]]
    supersedes: bool


def _row(advice: xr.Dataset) -> dict[str, Any]:
    ratios = advice.keys() & {"b_bmsy", "f_fmsy"}
    return {str(name): float(advice[name].sel(statistic="median")) for name in ratios} | {
        "status": "advised",
        "advice_year": advice.attrs.get("advice_year", np.nan),
        "ofl": float(advice["ofl"]),
        "abc": next(iter(advice["abc"].dropna("ra").values), np.nan),
        "usable": float(advice["usable"].sum() / advice["finished"].sum()),
    }


def each_stock(
    table: StockTable,
    by: str,
    folder: str | os.PathLike[str],
    work: Callable[[str, Study, str], xr.Dataset],
    cluster: LazyClient,
    progress: bool = True,
    storage_options: Mapping[str, Any] | None = None,
) -> Outcome:
    """Get advice from each stock's name, study and store. Keep the folder's index.

    Several stocks are under way at once, so that workers have fits while the client analyses.
    """
    stocks, shown, stopped = table.stocks(by), Progress(progress), threading.Event()
    raised: dict[str, list[CcdaWarning]] = {stock: [] for stock in stocks}
    refusals: dict[str, InputError] = {}
    earlier = read_index(folder, storage_options)
    # The stocks are listed first, so that a run which is cut short can be reported.
    write_index(folder, dict.fromkeys(stocks, _UNFINISHED) | (earlier or {}), storage_options)

    def one(stock: str) -> dict[str, Any]:
        def keep(warning: CcdaWarning) -> None:
            if warning.code == "no_workers":
                shown.note(f"Warning: {warning}")
            elif str(warning) not in map(str, raised[stock]):
                raised[stock].append(warning)

        listener.set(keep)
        stop.set(stopped)
        store, row = store_of(folder, stock), {n: blank for n, (blank, _) in _COLUMNS.items()}
        try:
            study = table.study({by: stock})
            row["assumptions"] = "\n".join(words for _, words in study.models.assumptions or ())
            row |= _row(work(stock, study, store)) | {"store": store}
        except ClusterError:
            raise
        except Exception as error:
            known = isinstance(error, CcdaError)
            row["error"] = str(error) if known else f"{type(error).__name__}: {error}"
            refusals.update({stock: error} if isinstance(error, InputError) else {})
        return row | {"warning_codes": " ".join(dict.fromkeys(w.code for w in raised[stock]))}

    rows: dict[str, dict[str, Any]] = {}
    waiting, running = iter(stocks), dict[Future[Any], str]()
    # The workers may not see the stores, but this process writes them.
    with ThreadPoolExecutor(_MOST_AT_ONCE) as pool, dask.config.set(scheduler="threads"):
        try:
            while len(rows) < len(stocks):
                room = min(2 + cluster.threads() // 2, _MOST_AT_ONCE) - len(running)
                for stock in islice(waiting, max(room, 0)):
                    running[pool.submit(copy_context().run, one, stock)] = stock
                for done in wait(running, 1, FIRST_COMPLETED).done:
                    stock = running.pop(done)
                    row = rows[stock] = done.result()
                    if not row["error"]:
                        add_to_index(folder, {stock: ""}, storage_options)
                    shown.note(f"Stock {len(rows)} of {len(stocks)}, {stock!r}: {row['status']}")
        finally:
            stopped.set()
    # A fault of the options or of the whole table is no failure of the stocks.
    causes = set(map(str, refusals.values()))
    if len(refusals) == len(stocks) > len(causes) == 1 and "Model " not in (cause := causes.pop()):
        write_index(folder, earlier, storage_options)
        raise InputError(cause)
    errors = {stock: rows[stock]["error"] for stock in stocks}
    had_advice = [stock for stock in stocks if (earlier or {}).get(stock) == ""]
    is_refused = any(isinstance(error, StoreRefusedError) for error in refusals.values())
    supersedes = not had_advice or not (is_refused or all(map(errors.get, had_advice)))
    kept = () if supersedes else had_advice
    add_to_index(folder, errors | dict.fromkeys(kept, ""), storage_options)
    variables = {
        name: ("stock", [rows[stock][name] for stock in stocks], {"long_name": meaning})
        for name, (_, meaning) in _COLUMNS.items()
    }
    return Outcome(xr.Dataset(variables, {"stock": stocks}), raised, supersedes)


def run_stocks(
    table: str | os.PathLike[str],
    by: str,
    folder: str | os.PathLike[str],
    models: Sequence[str] | None = None,
    *,
    resilience: str | None = None,
    fished: str | None = None,
    units: str | None = None,
    data: Mapping[str, Any] | None = None,
    analysis: Mapping[str, Any] | None = None,
    client: Client | str | None = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Run a study for each value of a table's column ``by``, into its own store in ``folder``.

    One stock's failure stops no other, and the same call resumes.

    Parameters
    ----------
    models, resilience, fished, units
        As in `table_study`: by default, the default ensemble.
    data
        Keys of a study file's ``[data]``, such as ``{"catch": "landings"}``.
    analysis
        Arguments of `advise`, over those of the study.
    **options
        Passed to `run`, such as ``replicates``.

    Returns
    -------
    xarray.Dataset
        On ``stock``: ``status``, ``ofl``, ``abc``, ``b_bmsy``, ``f_fmsy``, ``usable``,
        ``warning_codes``, ``error``, ``store``, ``advice_year`` and ``assumptions``.
    """
    whole_number("replicates", options.get("replicates", 1), 1)
    Location(folder)  # This refuses what cannot hold a store.
    stocks = StockTable(table, models, {"resilience": resilience, "fished": fished}, data or {})
    with LazyClient(client, workers) as cluster:

        def work(_: str, study: Study, store: str) -> xr.Dataset:
            settings = study.run | options
            study.models.study = labelled(study.models.study, units=units)
            cube = run(study.models, study.data, store, client=cluster, progress=False, **settings)
            return advise(cube, **analysis or {})

        storage_options = options.get("storage_options")
        return each_stock(stocks, by, folder, work, cluster, progress, storage_options).table
