"""The options that several commands share."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import reduce
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from ccda_dask.cli.notices import tell
from ccda_dask.readers.lowestoft.names import refuse_single_file

Decorator = Callable[[Any], Any]
ONE_INTERIM = "Each stock has its own interim catch. Give --interim to `ccda analyze` on its store."


def _all_of(*decorators: Decorator) -> Decorator:
    return lambda command: reduce(lambda done, each: each(done), reversed(decorators), command)


def names(text: str) -> list[str]:
    """Parse a comma-separated list."""
    return [name.strip() for name in text.split(",") if name.strip()]


def numbers(text: str) -> list[float]:
    """Parse comma-separated numbers."""
    if re.search(r",0\d", text):
        raise click.BadParameter(
            f"{text!r} seems to have a comma within a number, but here commas separate numbers. "
            "Write 1000 for one thousand, and 0.05 with a point."
        )
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of numbers, such as 0,2.") from None


def amounts(text: str) -> list[float]:
    """Parse catches, and say how they were read if a comma could have marked thousands."""
    values = numbers(text)
    if re.search(r"(^|,)\s*[1-9]\d{0,2},\d{3}(?!\d)", text):
        tell(
            f"{text} is read as {len(values)} catches: {' and '.join(map('{:g}'.format, values))}. "
            "Write thousands without a comma."
        )
    return values


def interim_catches(text: str) -> list[float]:
    """Parse the catches of the years after the data, or none."""
    return [] if text == "none" else amounts(text)


def share(text: str) -> float:
    """Parse 0.5% or 0.005."""
    try:
        return float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a share, such as 0.5% or 0.005.") from None


def pairs(text: str) -> dict[str, str]:
    """Parse name=value pairs."""
    parts = [each.rpartition("=") for each in names(text)]
    if not all(name for name, _, _ in parts):
        raise click.BadParameter(f"{text!r} is not a list of pairs, such as a=1,b=2.")
    return {name.strip(): value.strip() for name, _, value in parts}


def years(text: str) -> list[int]:
    """Parse years and ranges of them."""
    spans = [re.fullmatch(r"(\d{1,4})(?:-(\d{1,4}))?", each) for each in names(text)]
    ranges = [range(int(m[1]), int(m[2] or m[1]) + 1) if m else () for m in spans]
    if not ranges or not all(ranges):
        raise click.BadParameter(f"{text!r} is not a list of years, such as 1998,2003 or 1-10.")
    return [year for each in ranges for year in each]


def probabilities(text: str) -> Any:
    """Parse a rule's name, a list of numbers, or name=number pairs."""
    if "=" in text:
        return {name: numbers(value)[0] for name, value in pairs(text).items()}
    return text if text.isalpha() else numbers(text)


as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
decimal = click.option("--decimal", type=click.Choice([".", ","]), help="The table's decimal mark.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask cluster.")
study = click.option(
    "--study",
    type=click.Path(path_type=Path),
    metavar="STUDY.toml",
    help="The store's study, if its own models give their step to a later year.",
)
opening = _all_of(
    click.option("--models", type=names, metavar="LIST", help="Only these models."),
    study,
    scheduler,
)
workers = click.option("--workers", type=int, help="Local workers. [default: one for each core]")
csv = click.option(
    "--csv",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Write every table to CSV files in this folder.",
)
page = click.option(
    "-o",
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE.html",
    help="Also write a page, with the figures.",
)
redraw = click.option(
    "--redraw",
    type=click.Choice(["all", "observations"]),
    help="Redraw priors and penalties too, or not. [default: the study's or the store's, else all]",
)
model_error = click.option(
    "--model-error",
    type=float,
    metavar="LOG-SD",
    help="Of an error that all the models share. [default: the study's, else 0]",
)
precision = click.option(
    "--precision",
    type=share,
    metavar="SHARE",
    help="The standard error to reach, such as 0.5%, by adding replicates.",
)

table = _all_of(
    click.argument("path", type=click.Path(path_type=Path), metavar="STUDY.toml|TABLE|FOLDER"),
    click.argument("more", type=click.Path(path_type=Path), nargs=-1, metavar="[TABLE]..."),
    click.option(
        "--models",
        type=names,
        metavar="LIST",
        help="For a table, such as schaefer,fox. [default: the default ensemble]",
    ),
    click.option(
        "--resilience",
        metavar="LEVEL|COLUMN",
        help="very-low, low, medium or high, or the column that gives it.",
    ),
    click.option(
        "--fished",
        metavar="HISTORY|COLUMN",
        help="hard, moderate or light, or the column that gives it. [default: not known]",
    ),
    click.option("--fmsy", type=float, help="For a folder: your own Fmsy, as an Fbar."),
    click.option("--btrigger", type=float, help="For a folder: your own MSY Btrigger."),
    click.option("--blim", type=float, help="For a folder: your own Blim."),
    click.option("--year", metavar="COLUMN", help="The table's years, if not found by name."),
    click.option("--catch", metavar="LIST", help="The table's catch, or fleets to add up."),
    click.option("--indices", type=names, metavar="LIST", help="The table's indices."),
    click.option("--effort", type=names, metavar="LIST", help="Columns of fishing effort."),
    click.option("--sum-over", type=names, metavar="LIST", help="Add rows that differ only here."),
    click.option("--columns", type=names, metavar="LIST", help="Names, if there is no header."),
    click.option("--last-year", type=int, metavar="YEAR", help="The last with a whole catch."),
    click.option("--index-se", metavar="LIST|FILE", help="The indices' errors, or their bounds."),
    click.option(
        "--index-error",
        type=click.Choice(["log", "cv", "percent", "natural", "bounds"]),
        help="The kind of those errors. [default: what their names say, else log]",
    ),
    click.option("--interval", type=share, metavar="SHARE", help="Of the bounds. [default: 95%]"),
    decimal,
)
labels = _all_of(
    click.option("--name", metavar="TEXT", help="The stock's name, for the report."),
    click.option("--units", metavar="TEXT", help="The units of the catch, such as t."),
)
LABELS = ("name", "units")
REFERENCES = ("fmsy", "btrigger", "blim")
KNOWN = ("resilience", "fished")
_DATA_KEYS = (
    "year", "catch", "indices", "index_se", "index_error", "interval", "decimal", "effort",
    "sum_over", "columns", "last_year",
)  # fmt: skip
OF_TABLES = (*REFERENCES, *KNOWN, *_DATA_KEYS)
fitting = _all_of(
    click.option("--store", metavar="PATH", help="A folder or URL. [default: NAME.zarr]"),
    click.option(
        "--replicates", type=int, help="Data sets for each model. [default: 500; 128 for a folder]"
    ),
    click.option("--seed", type=int, help="[default: the study's or the store's, else 1]"),
    redraw,
    workers,
    scheduler,
    precision,
    click.option("--max-replicates", type=int, help="The cap for --precision. [default: 20000]"),
    click.option("--timeout", type=float, help="Seconds allowed for one fit of a plain model."),
    click.option("--retry", is_flag=True, help="Refit what raised, timed out or crashed."),
    click.option(
        "--complete", is_flag=True, help="Add to an older store what forecasts need of its refits."
    ),
    click.option("--wait", type=float, help="Seconds to wait without workers. [default: 600]"),
)
FITTING = ("replicates", "seed", "redraw", "timeout", "retry", "complete", "wait")

advice = _all_of(
    click.option("--quantity", help="The quantity of interest. [default: ofl]"),
    click.option("--ra", type=numbers, metavar="LIST", help="Risk aversions. [default: 0,2]"),
    click.option(
        "--p",
        type=probabilities,
        metavar="P",
        help="equal, aic, bic, updated, a list, or name=value pairs. "
        "[default: the study's, else equal]",
    ),
    click.option(
        "--interim",
        type=interim_catches,
        metavar="LIST",
        help="The catches assumed for the years after the data, or none. [default: the study's]",
    ),
    click.option("--method", type=click.Choice(["ccda", "ccma"]), help="[default: ccda]"),
    click.option("--target", type=click.Choice(["base", "mean"]), help="For CCMA. [default: base]"),
    click.option("--keep", type=click.Choice(["converged", "finite"]), help="[default: converged]"),
    click.option("--max-gradient", type=float, help="Of a kept fit. [default: 0.01]"),
    click.option("--min-eigenvalue", type=float, help="Of a kept fit. [default: 1e-4]"),
    click.option("--cap-at-median", is_flag=True, help="Hold the OFL and ABC to their medians."),
    click.option(
        "--cap",
        metavar="QUANTITY",
        help="Hold the ABC to its risk-neutral value, or to none. [default: the study's]",
    ),
    model_error,
    click.option(
        "--overfished-below",
        type=share,
        metavar="SHARE",
        help="The share of Bmsy below which the stock is overfished. [default: 1]",
    ),
    click.option(
        "--p-star", type=share, metavar="P*", help="For the P* rule; also that percentile's ra."
    ),
    click.option("--sigma", type=float, help="For the P* rule. [default: the ensemble's]"),
    click.option("--weights-of", metavar="QUANTITY", help="Apply another quantity's weights."),
    click.option("--weights-from", metavar="STORE", help="Apply another store's weights."),
)
analysis = _all_of(
    advice,
    click.option("--buffer", type=share, metavar="SHARE", help="Give the ra of this buffer."),
    click.option("--cross-validate", is_flag=True, help="Cross-validate CCDA's weights."),
    click.option("--folds", type=int, help="For --cross-validate. [default: 10]"),
    click.option("--repeats", type=int, help="For --cross-validate. [default: 10]"),
    click.option("--tables", is_flag=True, help="Also print the papers' tables."),
    csv,
    as_json,
)


@contextmanager
def computing(address: str | None) -> Iterator[None]:
    """Compute lazy results on the cluster of --scheduler, or else on this process's threads."""
    import dask

    with ExitStack() as stack:
        client = None
        if address is not None:
            from ccda_dask.compute.cluster import LazyClient
            from ccda_dask.compute.environment import compare_with

            compare_with(client := stack.enter_context(LazyClient(address, None)).get())
        stack.enter_context(dask.config.set(scheduler=client or "threads"))
        yield


def warm_up(options: dict[str, Any]) -> None:
    """Start the local workers' imports, so that they overlap this process's own."""
    from ccda_dask.compute import launching

    if options["scheduler"] is None:
        launching.warm_up()


def table_keys(path: Path, options: dict[str, Any]) -> dict[str, Any] | None:
    """Return the keys of [data] that the flags give a table, or None for a study or a folder."""
    columns = given(options, *_DATA_KEYS)
    # A study's paths start from its first table, and a command's from the working directory.
    if options["more"]:
        others = (os.path.relpath(each, path.parent) for each in options["more"])
        columns["files"] = [path.name, *others]
    if Path(columns.get("index_se", "").partition("#")[0]).is_file():
        columns["index_se"] = os.path.relpath(columns["index_se"], path.parent)
    if path.is_dir():
        if flags := [*columns, *given(options, "models", *KNOWN, "by")]:
            raise click.UsageError(
                f"A folder of Lowestoft files takes no {flags[0].replace('_', '-')}, which is for "
                "tables. For other models than the default, write a study file."
            )
        return None
    if given(options, *REFERENCES):
        raise click.UsageError("--fmsy, --btrigger and --blim are for a folder of Lowestoft files.")
    refuse_single_file(path)
    is_study = path.suffix.lower() == ".toml"
    if is_study and (columns or given(options, "models", *KNOWN, "by")):
        raise click.UsageError("A study file names its own models and columns. Set them there.")
    if options.get("by") and options.get("interim"):
        raise click.UsageError(ONE_INTERIM)
    if options.get("by") and options.get("name"):
        raise click.UsageError("With --by, that column names each stock. Leave out --name.")
    if options["models"] == []:
        raise click.UsageError("Name some models, as in --models schaefer,fox, or leave that out.")
    return None if is_study else columns


def study_of(path: Path, columns: dict[str, Any] | None, options: dict[str, Any]) -> Any:
    """Return the study of a study file, a folder, or a table whose `table_keys` are ``columns``."""
    from ccda_dask.study.loading import load_study
    from ccda_dask.study.tables import table_study

    if path.is_dir():
        from ccda_dask.study.folders import folder_study

        return folder_study(path, **given(options, *REFERENCES))
    if columns is None:
        return load_study(path)
    return table_study(path, options["models"], **given(options, *KNOWN), **columns)


def given(options: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Return those of these options that were set, so that defaults stay in one place."""
    return {key: options[key] for key in keys if options.get(key) is not None}


def among(group: Decorator) -> list[str]:
    """Return the flags of a group, such as `advice`, that this command was given."""
    source = click.get_current_context().get_parameter_source
    flags = group(click.Command(None)).params
    return [flag.opts[0] for flag in flags if source(flag.name) is ParameterSource.COMMANDLINE]
