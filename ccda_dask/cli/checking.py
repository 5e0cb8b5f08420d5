"""``ccda check``."""

from pathlib import Path
from typing import Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.folders import check_folder
from ccda_dask.cli.notices import Notices, printable, tell
from ccda_dask.core.errors import InputError, warn


def _show_years(data: dict[str, Any]) -> None:
    """Print the arrays that models would be given, a year to a row."""
    import numpy as np

    from ccda_dask.models.bases.surveys import BY_INDEX, by_survey

    columns = {"catch": data["catch"]}
    for at, name in enumerate(data["index_names"]):
        for array, title in zip(BY_INDEX, ("{}", "{}: log se", "{}: time"), strict=True):
            if array in data:
                seen = ~np.isnan(by_survey(data)[:, at])
                columns[title.format(name)] = np.where(seen, by_survey(data, array)[:, at], np.nan)
    count = max(map(len, columns.values()))
    cells = [["year", *map(str, data["year"][0] + np.arange(count))]] + [
        [printable(title).replace("\n", " "), *(f"{v:.8g}" * (v == v) for v in each.tolist()), ""]
        for title, each in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=False):
        click.echo("".join(c.rjust(w + 2) for c, w in zip(row, widths, strict=True)).rstrip())


def _show_reading(data: dict[str, Any], summary: list[str]) -> dict[str, Any]:
    """Print how a stock was read, warn of what would move its advice, and return its data."""
    from ccda_dask.advice.data_checks import odd_catches, stale_indices
    from ccda_dask.models.bases.surveys import by_survey

    click.echo(printable("\n".join([*summary, ""])))
    years, catches, indices = data["year"], data["catch"], by_survey(data)
    for words in odd_catches(years, catches):
        warn("odd_catch", words)
    for words in stale_indices(years, catches, indices):
        warn("stale_index", words)
    return data


def _check_table(path: Path, columns: dict[str, Any], options: dict[str, Any]) -> int:
    from ccda_dask.study.tables import StockTable

    table = StockTable(path, options["models"], shared.given(options, *shared.KNOWN), columns)
    if (by := options["by"]) is None:
        _show_years(_show_reading(*table.reading({})))
        return 0
    status = 0
    for stock in table.stocks(by):
        click.echo(printable(f"For {stock!r}:"))
        try:
            _show_reading(*table.reading({by: stock}))
        except InputError as error:
            tell(f"Error: {error}")
            status = 2
    return status


def _check_models(path: Path, replicates: int) -> None:
    from ccda_dask.cli.printing import matrix
    from ccda_dask.experiments.checking import check_model
    from ccda_dask.study.loading import load_study

    study = load_study(path)
    tell(*study.summary)
    for model in study.models:
        found = check_model(model, study.data, replicates=replicates)
        title = f"{model.name} passes, and {found.attrs['converged']:.0%} of its refits converged"
        matrix(title, found.to_dataarray().T)


@click.command()
@shared.table
@click.option("--by", metavar="COLUMN", help="Read each stock of the table.")
@click.option("--replicates", type=int, default=30, show_default=True, help="Refits of each model.")
def check(path: Path, replicates: int, **options: Any) -> int:
    """Show how a table is read; or check that each model of a study recovers its parameters."""
    columns = shared.table_keys(path, options)
    if path.is_dir():
        return check_folder(path, options)
    with Notices().caught():
        if columns is not None:
            return _check_table(path, columns, options)
        _check_models(path, replicates)
    return 0
