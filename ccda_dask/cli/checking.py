"""``ccda check``."""

import json
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.folders import check_folder
from ccda_dask.cli.notices import Notices, printable, tell
from ccda_dask.core.errors import InputError, warn

if TYPE_CHECKING:
    from ccda_dask.readers.stock.arrays import Reading
    from ccda_dask.study.tables import StockTable


def _by_year(data: dict[str, Any]) -> dict[str, Any]:
    """Return the arrays that models would be given, with a year more if it has a survey."""
    import numpy as np

    from ccda_dask.models.bases.surveys import BY_INDEX, by_survey

    def listed(values: Any) -> list[float | None]:
        return [None if np.isnan(value) else value for value in values.tolist()]

    is_seen, more = ~np.isnan(by_survey(data)), len(by_survey(data)) - len(data["year"])
    arrays: dict[str, Any] = {
        "year": (data["year"][0] + np.arange(len(is_seen))).tolist(),
        "catch": listed(data["catch"]) + [None] * more,
    }
    for key, array in zip(("indices", "index_se", "index_timing"), BY_INDEX, strict=True):
        values = np.where(is_seen, by_survey(data, array), np.nan).T if array in data else ()
        columns = zip(data["index_names"].tolist(), values, strict=False)
        arrays[key] = {
            name: listed(column)
            for name, column in columns
            if key == "indices" or not np.isnan(column).all()
        }
    return arrays


def _show_table(columns: list[list[str]], pad: Callable[[str, int], str]) -> None:
    columns = [[printable(cell).replace("\n", " ") for cell in column] for column in columns]
    widths = [max(map(len, column)) for column in columns]
    for row in zip(*columns, strict=True):
        click.echo("".join(f"  {pad(c, w)}" for c, w in zip(row, widths, strict=True)).rstrip())


def _show_years(arrays: dict[str, Any]) -> None:
    columns = {"year": arrays["year"], "catch": arrays["catch"]}
    titles = {"indices": "{}", "index_se": "{}: log se", "index_timing": "{}: time"}
    for name, key in product(arrays["indices"], titles):
        if name in arrays[key]:
            columns[titles[key].format(name)] = arrays[key][name]
    cells = [
        [title, *("" if v is None else f"{v:.8g}" for v in values)]
        for title, values in columns.items()
    ]
    _show_table(cells, str.rjust)


def _show_reading(reading: "Reading") -> None:
    click.echo(printable("\n".join([*reading.summary, ""])))
    keys = ("file", "column", "role", "reason")[
        len({role["file"] for role in reading.roles}) == 1 :
    ]
    _show_table([[key, *(role[key] for role in reading.roles)] for key in keys], str.ljust)
    click.echo()


def _checked(table: "StockTable", where: dict[str, str], as_json: bool) -> dict[str, Any]:
    """Read one stock, warn of what would move its advice, and return its JSON object."""
    from ccda_dask.advice.data_checks import odd_catches, stale_indices
    from ccda_dask.models.bases.surveys import by_survey

    with Notices("".join(f" for {stock!r}" for stock in where.values())).caught() as notices:
        reading = table.reading(where)
        if not as_json:
            _show_reading(reading)
        years, catches = reading.data["year"], reading.data["catch"]
        for words in odd_catches(years, catches):
            warn("odd_catch", words)
        for words in stale_indices(years, catches, by_survey(reading.data)):
            warn("stale_index", words)
    return _by_year(reading.data) | {"roles": reading.roles} | notices.as_json()


def _check_table(path: Path, columns: dict[str, Any], options: dict[str, Any]) -> int:
    from ccda_dask.study.tables import StockTable

    table = StockTable(path, options["models"], shared.given(options, *shared.KNOWN), columns)
    as_json, stocks = options["as_json"], {}
    if (by := options["by"]) is None:
        document = _checked(table, {}, as_json)
        if not as_json:
            _show_years(document)
    else:
        for stock in table.stocks(by):
            if not as_json:
                click.echo(printable(f"For {stock!r}:"))
            try:
                stocks[stock] = _checked(table, {by: stock}, as_json)
            except InputError as error:
                tell(f"Error for {stock!r}: {error}")
                stocks[stock] = {"error": str(error)}
        document = {"stocks": stocks}
    if as_json:
        click.echo(json.dumps(document, allow_nan=False))
    return 2 * any("error" in stock for stock in stocks.values())


def _check_models(path: Path, replicates: int) -> None:
    from ccda_dask.cli.printing import matrix
    from ccda_dask.experiments.checking import check_model
    from ccda_dask.study.loading import load_study

    study = load_study(path)
    tell(*study.summary)
    for model in study.models:
        recovery = check_model(model, study.data, replicates=replicates)
        title = (
            f"{model.name} passes, and {recovery.attrs['converged']:.0%} of its refits converged"
        )
        matrix(title, recovery.to_dataarray().T)


@click.command()
@shared.table
@click.option("--by", metavar="COLUMN", help="Read each stock of the table.")
@click.option("--replicates", type=int, default=30, show_default=True, help="Refits of each model.")
@shared.as_json
def check(path: Path, replicates: int, **options: Any) -> int:
    """Show how a table is read; or check that each model of a study recovers its parameters."""
    columns = shared.table_keys(path, options)
    if path.is_dir():
        return check_folder(path, options)
    if columns is not None:
        return _check_table(path, columns, options)
    if options["as_json"]:
        raise click.UsageError("--json shows how a table is read. Give the table, not the study.")
    with Notices().caught():
        _check_models(path, replicates)
    return 0
