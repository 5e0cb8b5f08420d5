"""The page of a closed loop, as one HTML file that needs no network."""

import os
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

import ccda_dask.plot as plot
from ccda_dask.core.errors import InputError
from ccda_dask.forecast.management_measures import MEASURES, management_measures
from ccda_dask.plot import style
from ccda_dask.report import management
from ccda_dask.report.export_folder import files_of, write_export
from ccda_dask.report.figures import Picture, picture
from ccda_dask.report.rendering import check_replaceable, write_page
from ccda_dask.report.tables import Cell, Table, frame_of

_TRADE_OFFS = {
    ("p_overfishing", "all"): "the chance of overfishing, over all the years",
    ("p_collapse", "all"): "the chance of a collapse in any year",
    ("p_overfished", "long"): "the chance of being overfished, in the long term",
}
_COURSES = {
    "b_bmsy": "The biomass at the end of each year, over Bmsy",
    "yearly_catch_msy": "The catch over MSY",
}


def _trade_offs(measures: xr.Dataset) -> Iterator[Picture]:
    height = style.tall(measures.sizes["rule"], 3)
    for (risk, term), words in _TRADE_OFFS.items():
        caption = (
            f"Yield against {words}. Up and to the left is better. The bars are 95% Monte Carlo "
            "intervals, and the grey line joins the risk aversions."
        )
        yield picture(plot.trade_off, measures, height, caption, risk=risk, term=term)


def _over_its_error(words: str) -> Cell:
    value, _, error = words.partition(" ")
    return Cell(value, error)


def _tables(measures: xr.Dataset) -> Iterator[Table]:
    names = [name + end for name in MEASURES for end in ("", "_se")]
    header = [words[0].upper() + words[1:] for words in management.HEADER]
    for term, (title, rows) in zip(
        management.TERMS, management.measure_tables(measures).items(), strict=True
    ):
        cells = [[Cell(row[0]), *map(_over_its_error, row[1:])] for row in rows]
        yield Table(
            f"measures {term}", title, frame_of(measures[names].sel(term=term)), header, cells
        )
    yearly = frame_of(measures[[*_COURSES, "f_fmsy"]])
    yield Table("rules by year", "Each rule's median and 90% interval, by year", yearly)


def _courses(trials: xr.Dataset, measures: xr.Dataset) -> Iterator[Picture]:
    # The rules share each axis, so that they can be compared by eye.
    tops = 1.2 * measures[list(_COURSES)].sel(statistic="upper").max().clip(min=1)
    for rule in measures["rule"].values[measures["trials"].values > 0].tolist():
        own = trials.sel(rule=[rule]).compute()
        for name, words in _COURSES.items():
            options = {"rule": rule, "value": name, "top": float(tops[name])}
            figure = picture(plot.trajectories, own, 2.2, f"{words}, under {rule}.", **options)
            yield figure._replace(name=f"trajectories {name} {rule}")


def rules_section(trials: xr.Dataset, cube: xr.Dataset) -> tuple[list[str], list[Table | Picture]]:
    """Return the sentences, the trade-offs and the tables of trials, for their store's report."""
    measures = management_measures(trials).compute()
    if measures.attrs.get("assessed_store_id") != cube.attrs.get("store_id"):
        raise InputError(
            "Those trials assess with the fits of another store, so they say nothing of this "
            "advice. Run `ccda simulate` on this store, or give the trials a page of their own."
        )
    lines = [" ".join(management.setting_lines(measures)), management.meanings(measures)]
    return lines, [*_trade_offs(measures), *_tables(measures)]


def write_simulation(
    trials: xr.Dataset,
    path: str | os.PathLike[str],
    measures: xr.Dataset | None = None,
    *,
    name: str | None = None,
    export: str | os.PathLike[str] | None = None,
) -> Path:
    """Write the page of the trials of `simulate_management`.

    It replaces an earlier page, but no other file.

    Parameters
    ----------
    measures
        Their `management_measures`, by default under that function's own options.
    name
        The stock's name, in place of any that the assessed store had.
    export
        A folder in which to write every table as CSV, and every figure as SVG and PNG.
    """
    check_replaceable(Path(path))
    measures = (management_measures(trials) if measures is None else measures).compute()
    sections: dict[str, list[Table | Picture]] = {
        "trade_offs": list(_trade_offs(measures)),
        "tables": list(_tables(measures)),
        "courses": list(_courses(trials, measures)),
    }
    if export is not None:
        write_export(Path(export), files_of(item for items in sections.values() for item in items))
    name = measures.attrs.get("stock_name") if name is None else name
    values = {
        "title": f"Harvest rules{f' for {name}' * bool(name)}, in a closed loop",
        "lines": list(management.setting_lines(measures)),
        "doubts": measures.attrs["doubts"],
        "meanings": management.meanings(measures),
    }
    return write_page(Path(path), "management.html", values | sections)
