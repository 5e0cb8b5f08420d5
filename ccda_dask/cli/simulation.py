"""``ccda simulate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell

if TYPE_CHECKING:
    import xarray as xr

_LOOP = (
    "years", "trials", "seed", "lag", "assess_every", "max_change", "implementation_error", "max_f",
    "surveys", "bootstrap_every", "replicates", "truth", "truth_error", "batch", "workers", "wait",
)  # fmt: skip
_ADVICE = "p", "interim", "method", "cap", "sigma", "model_error", "overfished_below"
_TERMS = "near", "long", "overfished_below", "collapsed_below"


def _document(measures: "xr.Dataset") -> dict[str, Any]:
    """Return the JSON object. A rule has its measures over all years, and then for each term."""
    from ccda_dask.forecast.management_measures import MEASURES

    names, rules = [name + end for name in MEASURES for end in ("", "_se")], {}
    for rule in measures["rule"].values.tolist():
        own = measures.sel(rule=rule)
        terms = {
            term: {name: own[name].sel(term=term) for name in names}
            | {key: int(own[key].sel(term=term)) for key in ("first_year", "last_year")}
            for term in own["term"].values.tolist()
        }
        yearly = {
            f"{name}_{statistic}".removesuffix("_median"): values.sel(statistic=statistic)
            for name, values in own.data_vars.items()
            if "statistic" in values.dims
            for statistic in own["statistic"].values.tolist()
        }
        rules[rule] = {**terms.pop("all"), **yearly, **terms}
        rules[rule] |= {name: own[name] for name in ("trials", "multiplier", "failed_bootstraps")}
    return {"rules": rules, **measures.attrs, "years": measures["year"]}


def _show(measures: "xr.Dataset") -> None:
    from ccda_dask.cli.printing import say, table
    from ccda_dask.report import management

    for line in management.setting_lines(measures):
        say(line)
    for title, rows in management.measure_tables(measures).items():
        table(title, management.HEADER, rows)
    say(f"\n{management.meanings(measures)}")


def _models(path: Path | None) -> Any:
    return path and shared.study_of(path, None, {}).models


@click.command()
@click.argument("source", metavar="STORE")
@click.option(
    "--rules",
    type=shared.names,
    default="ra=0,ra=2,ra=4,perfect",
    show_default=True,
    metavar="LIST",
    help="Any of ra=2, p-star=0.45, ices, catch=100 and perfect.",
)
@click.option("--years", type=int, default=20, show_default=True, help="Years of management.")
@click.option("--trials", type=int, help="True stocks, which every rule meets. [default: 200]")
@click.option("--store", metavar="PATH", help="For the trials. [default: NAME-simulation.zarr]")
@click.option("--seed", type=int, help="[default: that store's, else 1]")
@click.option("--lag", type=int, help="Years between the data and the advice. [default: 1]")
@click.option("--assess-every", type=int, metavar="YEARS", help="[default: 1]")
@click.option("--max-change", type=shared.share, metavar="SHARE", help="Of the advice, as in 20%.")
@click.option(
    "--implementation-error", type=float, metavar="LOG-SD", help="Of the catch around the advice."
)
@click.option(
    "--max-f", type=float, metavar="TIMES", help="The fleet's hardest fishing, over Fmsy."
)
@click.option(
    "--surveys",
    type=shared.names,
    metavar="LIST",
    help="Those that go on. [default: all still running]",
)
@click.option(
    "--bootstrap-every",
    type=int,
    metavar="YEARS",
    help="Find new weights and buffers. [default: never]",
)
@click.option("--replicates", type=int, help="Of each such bootstrap. [default: 100]")
@click.option("--truth", metavar="STORE", help="Take the true stocks from another store.")
@click.option(
    "--truth-error",
    type=float,
    metavar="LOG-SD",
    help="The truth's model error. [default: --model-error, else its study's]",
)
@click.option(
    "--truth-study",
    type=click.Path(path_type=Path),
    metavar="STUDY.toml",
    help="As --study, for that store.",
)
@click.option("--models", type=shared.names, metavar="LIST", help="Only these models.")
@click.option(
    "--study",
    type=click.Path(path_type=Path),
    metavar="STUDY.toml",
    help="The store's study, if it has models that are not built in.",
)
@click.option("--p", type=shared.probabilities, metavar="P", help="As for `ccda analyze`.")
@click.option(
    "--interim",
    type=shared.interim_catches,
    metavar="LIST",
    help="The catches before the first advice. [default: the study's]",
)
@click.option("--method", type=click.Choice(["ccda", "ccma"]), help="[default: ccda]")
@click.option("--cap", metavar="QUANTITY", help="Of the ABC, or none. [default: the study's]")
@click.option("--sigma", type=float, help="For the P* rule. [default: the ensemble's]")
@shared.model_error
@click.option(
    "--overfished-below",
    type=shared.share,
    metavar="SHARE",
    help="Of Bmsy. [default: the study's, else 1]",
)
@click.option(
    "--collapsed-below", type=shared.share, metavar="SHARE", help="Of Bmsy. [default: 0.2]"
)
@click.option("--near", type=int, metavar="YEARS", help="The first years. [default: 5]")
@click.option("--long", type=int, metavar="YEARS", help="The last years. [default: half]")
@click.option(
    "--batch", type=int, metavar="TRIALS", help="In a task. [default: by the kind of model]"
)
@shared.workers
@shared.scheduler
@click.option("--wait", type=float, help="Seconds to wait without workers. [default: 600]")
@shared.page
@shared.csv
@shared.as_json
def simulate(source: str, output: Path | None, **flags: Any) -> None:
    """Test harvest rules in a closed loop, in which the store's models make every assessment."""
    shared.warm_up(flags)
    from ccda_dask.cli import printing
    from ccda_dask.cli.analysis import opened
    from ccda_dask.experiments.management.simulation import simulate_management
    from ccda_dask.forecast.management_measures import check_terms, management_measures
    from ccda_dask.report.rendering import check_replaceable

    store = (
        flags["store"] or f"{Path(source).absolute().name.removesuffix('.zarr')}-simulation.zarr"
    )
    with Notices().caught() as notices:
        # The trials may take an hour, so what would be refused after them is refused now.
        check_terms(flags["years"], **shared.given(flags, "near", "long", "collapsed_below"))
        if output:
            check_replaceable(output)
        cube = opened(source, flags | {"study": None})
        settings = shared.given(flags, *_LOOP, *_ADVICE)
        settings |= {
            "models": _models(flags["study"]),
            "truth_models": _models(flags["truth_study"]),
        }
        with shared.computing(None):
            trials = simulate_management(
                cube, flags["rules"], store, client=flags["scheduler"], **settings
            )
            measures = management_measures(trials, **shared.given(flags, *_TERMS)).compute()
            printing.export({"simulation": measures}, flags["csv"])
            if output:
                from ccda_dask.report.management_page import write_simulation

                tell(f"Wrote {write_simulation(trials, output, measures)}.")
    if flags["as_json"]:
        about = {"store": store, "fits_run": trials.encoding["fits_run"]}
        printing.print_json(_document(measures) | about | notices.as_json())
    else:
        _show(measures)
