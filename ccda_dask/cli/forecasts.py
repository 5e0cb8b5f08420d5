"""The commands of the yearly round: catch options, and why the advice changed."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell

if TYPE_CHECKING:
    import xarray as xr


def _options_document(result: "xr.Dataset") -> dict[str, Any]:
    """Return the JSON object, whose lists have an entry for each scenario."""
    document: dict[str, Any] = {"catches": result["catch"], "years": result["year"]}
    document["interim"] = result.attrs.get("interim", [])
    for name, values in result.data_vars.items():
        levels = values["statistic"].values.tolist() if "statistic" in values.dims else ()
        document[str(name)] = {level: values.sel(statistic=level) for level in levels} or values
    years = result["rebuilt_year"].values.tolist()
    return document | {"rebuilt_year": [int(year) if year == year else None for year in years]}


def _show_options(advice: "xr.Dataset", result: "xr.Dataset") -> None:
    from ccda_dask.cli.printing import say, table
    from ccda_dask.report import forecasts, summary

    for line in (*summary.option_lines(advice), *forecasts.option_notes(result)):
        say(line)
    for title, rows in (forecasts.chance_tables(result) | forecasts.value_tables(result)).items():
        table(title, ["catch or rule", *map(str, result["year"].values)], rows)
    title = "First year that ends with the chance of being overfished at 50% or less"
    table(title, ["catch or rule", "year"], forecasts.rebuilt_rows(result))


@click.command("options")
@click.argument("store")
@click.option(
    "--catches",
    type=shared.amounts,
    metavar="LIST",
    help="Constant catches. [default: none, the recent catch, the ABC, and shares of the OFL]",
)
@click.option(
    "--yearly",
    type=shared.amounts,
    multiple=True,
    metavar="LIST",
    help="One scenario's catches by year. The last goes on. Repeat it for more scenarios.",
)
@click.option("--f", type=shared.numbers, metavar="LIST", help="Multiples of Fmsy.")
@click.option(
    "--last-f",
    type=shared.numbers,
    is_flag=False,
    flag_value="1",
    metavar="[LIST]",
    help="The last year's F, or multiples of it.",
)
@click.option("--abc-rule", is_flag=True, help="The ABC, and then catches that follow the stock.")
@click.option(
    "--risk",
    type=shared.share,
    metavar="P",
    help="Give the largest constant catch whose chance of overfishing stays at or below this.",
)
@click.option("--years", type=int, help="Years to project. [default: 10]")
@click.option("--seed", type=int, help="For process errors. [default: 1]")
@shared.page
@shared.opening
@shared.advice
@shared.csv
@shared.as_json
def options_(store: str, output: Path | None, **flags: Any) -> None:
    """The catch, the biomass and the risks in later years, under each catch or rate of fishing."""
    from ccda_dask.advice.harvest import advice_of
    from ccda_dask.cli import printing
    from ccda_dask.cli.analysis import analysis_of, opened
    from ccda_dask.cube.dynamics import checked_dynamics
    from ccda_dask.forecast.catch_options import catch_options

    with Notices().caught() as notices, notices.held(), shared.computing(flags["scheduler"]):
        cube = opened(store, flags)
        checked_dynamics(cube)
        advice = advice_of(analysis_of(cube, flags))
        keys = "catches", "years", "seed", "f", "last_f", "yearly", "abc_rule", "risk"
        result = catch_options(cube, advice, **shared.given(flags, *keys)).compute()
        printing.export({"options": result}, flags["csv"])
        if output:
            from ccda_dask.cube.folders import shown_name
            from ccda_dask.report.forecast_pages import write_options

            tell(f"Wrote {write_options(shown_name(store), advice, result, output)}.")
        if flags["as_json"]:
            about = {"store": store, "status_basis": advice.attrs["status_basis"]}
            printing.print_json(about | _options_document(result) | notices.as_json())
        else:
            _show_options(advice, result)


def _comparison_document(result: "xr.Dataset") -> dict[str, Any]:
    """Return the JSON object: the OFL's change, and then that of each other measure."""
    from ccda_dask.cli.printing import as_lists
    from ccda_dask.report.comparison import data_rows

    measures = {
        name: {
            "old": result["level"].sel(measure=name)[0],
            "new": result["level"].sel(measure=name)[-1],
            "parts": result["change"].sel(measure=name).to_series().to_dict(),
            "monte_carlo_error": result["change_error"].sel(measure=name),
        }
        for name in result["measure"].values.tolist()
    }
    keys = "series", "change", "years", "largest_revision"
    return {
        **measures.pop("ofl"),
        **measures,
        **result.attrs,
        "data": [dict(zip(keys, row, strict=True)) for row in data_rows(result)],
        "biomass": as_lists(result[["biomass"]]),
    }


@click.command()
@click.argument("old")
@click.argument("new")
@click.option(
    "--old-interim",
    type=shared.interim_catches,
    metavar="LIST",
    help="Those of the old advice, as --interim gives the new one's. [default: its study's]",
)
@click.option("--same-stock", is_flag=True, help="Go on although most of the catches differ.")
@shared.page
@shared.study
@shared.scheduler
@shared.advice
@shared.csv
@shared.as_json
def compare(old: str, new: str, output: Path | None, **flags: Any) -> None:
    """Split the change in the advice into what was expected, the new data, and the new weights."""
    from ccda_dask.advice.comparison import comparison_of
    from ccda_dask.cli import printing
    from ccda_dask.cli.analysis import analysis_of, opened
    from ccda_dask.report import comparison

    with Notices().caught() as notices, notices.held(), shared.computing(flags["scheduler"]):
        earlier = analysis_of(opened(old, flags), flags | {"interim": flags["old_interim"]})
        later = analysis_of(opened(new, flags), flags)
        result = comparison_of(earlier, later, same_stock=flags["same_stock"])
        printing.export({"comparison": result}, flags["csv"])
        if output:
            from ccda_dask.cube.folders import shown_name
            from ccda_dask.report.forecast_pages import write_comparison

            title = f"Why the advice changed, from {shown_name(old)} to {shown_name(new)}"
            tell(f"Wrote {write_comparison(result, output, title=title)}.")
        if flags["as_json"]:
            printing.print_json(_comparison_document(result) | notices.as_json())
            return
        for line in comparison.comparison_lines(result):
            printing.say(line)
        printing.table("The change, and its parts", *comparison.change_table(result))
        printing.say(f"\n{comparison.EXPLANATION}")
        if rows := comparison.data_rows(result):
            printing.table("Changes in the data", comparison.DATA_HEADER, rows, text=3)
