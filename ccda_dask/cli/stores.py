"""The commands that work on a store without fitting anything."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, printable

if TYPE_CHECKING:
    import xarray as xr


@click.command()
@click.argument("store")
@shared.opening
@click.option(
    "--precision",
    type=shared.share,
    metavar="SHARE",
    help="Say how many replicates a standard error such as 0.5% needs.",
)
@shared.analysis
def analyze(store: str, **options: Any) -> None:
    """Analyse a store again. Nothing is refitted."""
    from ccda_dask.cli.analysis import opened, present

    with Notices().caught() as notices:
        present(opened(store, options), store, options, notices, scheduler=options["scheduler"])


def _report_trials(store: str, output: Path, options: dict[str, Any]) -> None:
    from ccda_dask.cube.trials import open_simulation
    from ccda_dask.forecast.management_measures import management_measures
    from ccda_dask.report.management_page import write_simulation

    flags = [
        *shared.among(shared.advice),
        *(f"--{key}" for key in shared.given(options, "models", "simulation")),
    ]
    if fixed := [flag for flag in flags if flag != "--overfished-below"]:
        raise click.UsageError(
            f"{store} holds trials that have been run, which {fixed[0]} cannot change. Give such "
            "settings to `ccda simulate`, with another --store."
        )
    trials = open_simulation(store)
    measures = management_measures(trials, overfished_below=options["overfished_below"])
    write_simulation(trials, output, measures, **shared.given(options, "name", "export"))


@click.command()
@click.argument("store")
@click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE.html",
    help="[default: the store's name]",
)
@click.option(
    "--export",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Also write every table as CSV, every figure as SVG and PNG, and advice.json.",
)
@click.option(
    "--simulation",
    metavar="STORE",
    help="Also show the harvest rules that `ccda simulate` tested with these fits.",
)
@shared.labels
@shared.opening
@shared.advice
def report(store: str, output: Path | None, **options: Any) -> None:
    """Write the advice and its evidence as one HTML file.

    A folder of stocks, or the store of `ccda simulate`, gets a page of its own kind.
    """
    from ccda_dask.advice.harvest import advice_of
    from ccda_dask.cli.analysis import analysis_of, chosen, opened, results_of
    from ccda_dask.cube.folders import read_index
    from ccda_dask.cube.interim import interim_of, moved_on
    from ccda_dask.cube.trials import holds_trials
    from ccda_dask.report.document import document
    from ccda_dask.report.overview import write_overview
    from ccda_dask.report.page import write_report

    output = output or Path(f"{Path(store).absolute().name.removesuffix('.zarr')}.html")
    settings = shared.given(options, "export", "simulation", *shared.LABELS)

    def advised(cube: "xr.Dataset") -> "xr.Dataset":
        return advice_of(analysis_of(chosen(cube, store, options), options))

    with Notices().caught() as notices, shared.computing(options["scheduler"]):
        if holds_trials(store):
            _report_trials(store, output, options)
        elif read_index(store) is None:
            datasets, answers = results_of(cube := opened(store, options), options)
            later = moved_on(cube, interim_of(advice := datasets["result"]))
            printed = document(later, store, datasets, answers) | notices.as_json()
            write_report(store, output, advice, cube=cube, document=printed, **settings)
        elif options["interim"]:
            raise click.UsageError(shared.ONE_INTERIM)
        elif options["simulation"]:
            raise click.UsageError("A simulation is of one stock. Give that stock's own store.")
        else:
            write_overview(store, output, advised, **settings)
    exported = f", and its tables and figures in {options['export']}" * ("export" in settings)
    click.echo(printable(f"Wrote {output}{exported}."))


@click.command()
@click.argument("store")
@shared.as_json
def status(store: str, as_json: bool) -> int:
    """Show progress, failures by pivot, candidate and reason, and any damage."""
    from ccda_dask.cli import printing
    from ccda_dask.cube.integrity import summary
    from ccda_dask.cube.location import Location
    from ccda_dask.cube.store import Store

    state = summary(Store.open(Location(store)))
    if as_json:
        printing.print_json(state)
    else:
        printing.print_status(state)
    return 1 if state["damage"] else 0


@click.command("import")
@click.argument("table", type=click.Path(path_type=Path))
@click.option("--store", required=True, metavar="PATH", help="The store to create.")
@click.option(
    "--base",
    type=click.Path(path_type=Path),
    metavar="TABLE",
    help="The base fits: model, the quantities, and any of nll, n_parameters, n_observations "
    "and p.",
)
@shared.decimal
@shared.as_json
def import_(table: Path, store: str, base: Path | None, decimal: str | None, as_json: bool) -> None:
    """Make a store from a long table: pivot, candidate, replicate, then the quantities."""
    from ccda_dask.cli import printing
    from ccda_dask.cube.importing import from_estimates, write_imported
    from ccda_dask.cube.schema import DIMS
    from ccda_dask.readers.estimates import read_base, read_estimates

    with Notices().caught() as notices:
        read = read_estimates(table, decimal)
        fits = {} if base is None else read_base(base, list(read.quantities), decimal)
    p = fits.pop("p", None)
    cube = from_estimates(read.quantities, names=read.names, base=fits, p=p)
    others = read.diagnostics | {"status": read.status}
    write_imported(cube.assign({name: (DIMS, values) for name, values in others.items()}), store)
    replicates = read.status.shape[-1]
    if as_json:
        made = {"models": read.names, "replicates": replicates, "quantities": list(read.quantities)}
        printing.print_json({"store": store, **made, **notices.as_json()})
    else:
        contents = f"{replicates:,} replicates of {', '.join(read.quantities)}"
        click.echo(printable(f"Wrote {store}: {len(read.names)} models, {contents}."))


@click.command()
@click.argument("store")
def unlock(store: str) -> None:
    """Clear the lock of a run that has ended. One that is still going stops at its next write."""
    from ccda_dask.cube import lock
    from ccda_dask.cube.location import Location

    writer = lock.clear(Location(store))
    if writer is None:
        click.echo(printable(f"{store} is not locked."))
    else:
        click.echo(printable(f"{store} was locked by {lock.describe(writer)}, and is now free."))
