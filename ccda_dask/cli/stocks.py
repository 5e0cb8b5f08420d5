"""``ccda run TABLE --by COLUMN``."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import xarray as xr

from ccda_dask.analysis.selection import is_ofl
from ccda_dask.cli import printing
from ccda_dask.cli.analysis import results_of
from ccda_dask.cli.notices import Notices, tell
from ccda_dask.compute.cluster import LazyClient
from ccda_dask.core.errors import InputError, listing
from ccda_dask.cube.location import Location
from ccda_dask.experiments.stocks import each_stock
from ccda_dask.report.document import document
from ccda_dask.study.loading import Study
from ccda_dask.study.tables import StockTable

_TABLE = "advice_by_stock.csv"


def run_and_present(
    table: StockTable,
    folder: str,
    flags: dict[str, Any],
    notices: Notices,
    fitted: Callable[..., xr.Dataset],
) -> int:
    """Give advice for each stock, then one table of it all. Return the exit status."""
    location = Location(folder)
    documents: dict[str, dict[str, Any]] = {}
    if not is_ofl(flags["quantity"] or "ofl"):
        raise InputError("--by gives the OFL. For another quantity, use `ccda analyze` on a store.")
    with LazyClient(flags["scheduler"], flags["workers"]) as cluster:

        def work(stock: str, study: Study, store: str) -> xr.Dataset:
            cube = fitted(study, store, flags, client=cluster, progress=False)
            datasets, answers = results_of(cube, flags | {"csv": None})
            if not documents:
                tell(f"For {stock!r}:", *study.summary)
            documents[stock] = document(cube, store, datasets, answers)
            return datasets["result"]

        advice, raised, supersedes = each_stock(table, flags["by"], folder, work, cluster)
    errors = {stock: error for stock, error in advice["error"].to_series().items() if error}
    if flags["as_json"]:
        stocks = {
            stock: ({"error": errors[stock]} if stock in errors else documents[stock])
            | {"warnings": list(map(str, told)), "warning_codes": [one.code for one in told]}
            for stock, told in raised.items()
        }
        printing.print_json({"stocks": stocks, **notices.as_json()})
    else:
        _show(advice, folder)
    tell(*(f"No advice for {stock!r}: {error}" for stock, error in errors.items()))
    target = flags["csv"] or (Path(location.url) if location.is_local else Path())
    if supersedes or not (target / _TABLE).exists():
        years = [f"{year:.0f}" if year == year else "" for year in advice["advice_year"].values]
        tables = {"advice": advice.assign(advice_year=("stock", years))}
        tell(*(f"Wrote {path}." for path in printing.export(tables, target)))
    else:
        tell(f"The earlier run's stores, and its {target / _TABLE}, are left as they are.")
    return int(bool(errors))


def _show(advice: xr.Dataset, folder: str) -> None:
    rows = (
        [row.Index, row.status, *["-"] * 5, row.warning_codes]
        if row.error
        else [
            row.Index,
            row.status,
            *map(printing.number, (row.ofl, row.abc)),
            *(printing.number(ratio, 2) for ratio in (row.b_bmsy, row.f_fmsy)),
            f"{row.usable:.0%}",
            row.warning_codes,
        ]
        for row in advice.to_dataframe().itertuples()
    )
    header = ["stock", "status", "OFL", "ABC", "B/Bmsy", "F/Fmsy", "usable", "warnings"]
    printing.table(f"Advice, with the stores in {folder}", header, rows, text=2)
    _show_assumptions(advice)
    printing.say(
        "\n`ccda analyze STORE` gives a stock's priors, its evidence and its warnings in words.\n"
        "`ccda report FOLDER` writes each stock's report, and a page that links to them all."
    )


def _show_assumptions(advice: xr.Dataset) -> None:
    """Print each thing that the reader assumed once, with the stocks for which it holds."""
    holders = defaultdict(list)
    for stock, lines in advice["assumptions"].to_series().items():
        for words in lines.splitlines():
            holders[words].append(stock)
    if holders:
        printing.say("\nAssumed in reading the table")
    for words, stocks in holders.items():
        whom = "every stock" if len(stocks) == advice.sizes["stock"] else listing(stocks)
        printing.say(f"  For {whom}: {words}")
