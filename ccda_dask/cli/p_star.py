"""The P* tools: ``ccda sigma``, ``ccda project`` and ``ccda buffer``."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from ccda_dask.cli import options as shared
from ccda_dask.cli.notices import Notices, tell
from ccda_dask.core.errors import warn

_INTERVAL = ("sigma", "lower", "upper", "df", "assessments")
_PROJECTED = ("ofl", "dead_catch", "spawning_biomass")


def _targets(text: str) -> Any:
    """Parse one SPR target, or stock=target pairs."""
    if "=" in text:
        return {stock: _targets(each) for stock, each in shared.pairs(text).items()}
    with suppress(click.BadParameter):
        return shared.share(text)
    return text


@click.command()
@click.argument("path", type=click.Path(path_type=Path), metavar="TABLE")
@click.option("--window", type=int, metavar="YEARS", help="Use each stock's latest years alone.")
@click.option("--updates/--no-updates", default=True, help="Keep update assessments, or not.")
@click.option("--forecasts/--no-forecasts", default=True, help="Keep years after an assessment's.")
@click.option("--groups", type=shared.pairs, metavar="PAIRS", help="stock=group, ...")
@click.option(
    "--value",
    metavar="COLUMN",
    help="The column. In a wide table, a list or the start of their names.",
)
@click.option("--where", type=shared.pairs, metavar="PAIRS", help="The rows: column=value, ...")
@shared.decimal
@shared.csv
@shared.as_json
def sigma(path: Path, **options: Any) -> None:
    """Sigma among assessments, from their series of biomass."""
    from ccda_dask.cli import printing
    from ccda_dask.pstar.sigma import historical_sigma
    from ccda_dask.readers.series import read_series

    with Notices().caught() as notices:
        series = read_series(path, **shared.given(options, "value", "where", "decimal"))
        found = historical_sigma(
            series, **shared.given(options, "window", "updates", "forecasts", "groups")
        )
    printing.export({"sigma": found}, options["csv"])
    parts = {
        level: {
            label: {name: found[f"{level}_{name}"].values[at] for name in _INTERVAL}
            for at, label in enumerate(found[level].values.tolist())
        }
        for level in ("stock", "group")
    }
    pooled = {name: found[name].item() for name in _INTERVAL}
    if options["as_json"]:
        levels = {"pooled": pooled, "stocks": parts["stock"], "groups": parts["group"]}
        printing.print_json(levels | notices.as_json())
        return
    for level, part in (parts | {"all stocks": {"pooled": pooled}}).items():
        rows = [
            [label, *map(printing.fixed, list(each.values())[:3]), each["df"], each["assessments"]]
            for label, each in part.items()
        ]
        if rows:
            printing.table("Sigma, with its 95% interval", [level, *_INTERVAL], rows)


@click.command()
@click.argument("sources", nargs=-1, required=True, metavar="[STOCK=]PATH...")
@click.option(
    "--spr", type=_targets, metavar="TARGET", help="0.45, rockfish, roundfish, flatfish; or pairs."
)
@click.option("--f-multiplier", type=float, help="Instead, a multiple of the start year's F.")
@click.option("--start-years", type=shared.years, metavar="LIST", help="[default: the last shared]")
@click.option("--years", type=int, help="Years to project. [default: 25]")
@click.option(
    "--recruitment",
    type=click.Choice(["deterministic", "future", "past-and-future"]),
    help="Which recruitments have error. [default: deterministic]",
)
@click.option("--replicates", type=int, help="With error. [default: 100]")
@click.option("--seed", type=int, help="[default: 1]")
@click.option("--store", metavar="PATH", help="Write the projections to this new Zarr store.")
@shared.scheduler
@shared.csv
@shared.as_json
def project(sources: tuple[str, ...], **options: Any) -> None:
    """Project Report.sso files, plain tables or a catch-at-age study, and give their sigmas."""
    import dask

    from ccda_dask.cli import printing
    from ccda_dask.cube.results import write_result
    from ccda_dask.pstar import projection
    from ccda_dask.pstar.sigma import projection_sigma
    from ccda_dask.study.assessments import read_assessments

    notices, assessments = Notices(), []
    keys = ("spr", "f_multiplier", "start_years", "years", "recruitment", "replicates", "seed")
    with notices.caught(), shared.computing(options["scheduler"]):
        for source in sources:
            named = "=" in source and not Path(source).exists()
            assessments += read_assessments(*source.split("=", int(named))[::-1])
        if len(sources) > 1 and sum(each.stock == "stock" for each in assessments) > 1:
            warn(
                "one_stock",
                "The sources name no stock, so all are taken for one. STOCK=PATH tells them apart.",
            )
        for each in assessments:
            tell(f"Read the {each}: {each.years[0]} to {each.years[-1]}, to age {each.ages[-1]}")
        found = projection.project(assessments, **shared.given(options, *keys))
        if options["store"]:
            # Workers may not see the store, so they send their results here.
            found = write_result(
                found.compute() if options["scheduler"] else found, options["store"]
            )
        summary = {f"{name}_sigma": projection_sigma(found, name) for name in _PROJECTED}
        summary["mean"] = found.mean("replicate", skipna=False).drop_vars("present")
        (summary,) = dask.compute(summary, scheduler="threads" if options["store"] else None)
    printing.export(summary, options["csv"])
    if options["as_json"]:
        lists = {name: printing.as_lists(each) for name, each in summary.items()}
        printing.print_json(lists | {"store": options["store"], **notices.as_json()})
    else:
        printing.print_projections(summary["mean"], [summary[f"{n}_sigma"] for n in _PROJECTED])


@click.command()
@click.option("--sigma", type=float, help="The log-scale standard deviation of the OFL.")
@click.option("--category", type=int, help="Instead, the Pacific Council's category: 1, 2 or 3.")
@click.option("--p-star", type=shared.share, metavar="P*", help="[default: 0.45]")
@click.option("--ofl", type=shared.numbers, metavar="LIST", help="One, or one for each year.")
@click.option("--years", type=shared.years, metavar="LIST", help="Since the assessment: 1-10.")
@click.option("--natural-mortality", type=float, help="Above 0.15, sigma grows faster.")
@shared.csv
@shared.as_json
def buffer(as_json: bool, csv: Path | None, **options: Any) -> None:
    """The ABC by the P* rule."""
    from ccda_dask.cli import printing
    from ccda_dask.pstar.buffers import p_star_buffer

    found = p_star_buffer(**shared.given(options, *options))
    printing.export({"buffer": found}, csv)
    if as_json:
        printing.print_json({**found.attrs, **{str(n): found[n] for n in found.variables}})
    else:
        title = f"The P* rule at P* = {found.attrs['p_star']:g}, by years since the assessment"
        printing.matrix(title, found.to_dataarray().T)
