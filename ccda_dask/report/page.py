"""`write_report`: the advice and its evidence, in one HTML file that needs no network."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import xarray as xr

import ccda_dask.plot as plot
from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.advice.harvest import abcs_of, advise
from ccda_dask.advice.reference_points import reference_points
from ccda_dask.advice.status_by_year import status_by_year
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.selection import cube_behind, is_ofl
from ccda_dask.analysis.stored_options import options_behind
from ccda_dask.core.errors import CcdaWarning, InputError
from ccda_dask.cube.dynamics import why_not_stepped
from ccda_dask.cube.evidence import part_of
from ccda_dask.cube.folders import shown_name
from ccda_dask.cube.reading import open_cube
from ccda_dask.cube.trials import open_simulation
from ccda_dask.forecast.catch_options import catch_options
from ccda_dask.report import (
    age_figures,
    ensemble_tables,
    figures,
    fit_tables,
    stock_tables,
    summary,
)
from ccda_dask.report.data_tables import data_tables
from ccda_dask.report.document import document_of, json_text
from ccda_dask.report.export_folder import files_of, write_export
from ccda_dask.report.figures import Picture
from ccda_dask.report.forecast_pages import options_section
from ccda_dask.report.management_page import rules_section
from ccda_dask.report.rendering import check_replaceable, write_page
from ccda_dask.report.tables import Table

_FEWEST_TO_VALIDATE = 20
_PEELS_SPAN = 25

Sections = dict[str, list[Table | Picture]]


def write_report(
    store: str | os.PathLike[str],
    path: str | os.PathLike[str],
    advice: xr.Dataset | None = None,
    *,
    name: str | None = None,
    units: str | None = None,
    export: str | os.PathLike[str] | None = None,
    simulation: str | os.PathLike[str] | None = None,
    storage_options: Mapping[str, Any] | None = None,
    cube: xr.Dataset | None = None,
    document: Mapping[str, Any] | None = None,
) -> Path:
    """Write a store's report. It replaces an earlier report, but no other file.

    Parameters
    ----------
    advice
        A result of `advise` on that store's cube, by default under the study's ``[analysis]``.
    name, units
        The stock's name and the units of its catch, in place of those that the store keeps.
    export
        A folder in which to write every table as CSV, every figure as SVG and PNG, and
        ``advice.json``. They replace an earlier export, but no other file.
    simulation
        The store of `simulate_management` on these fits, whose harvest rules are then shown too.
    cube
        The store's, if it has been given your own models' steps by `with_steps`.
    document
        What ``advice.json`` holds, in place of what ``ccda analyze --json`` gives for this advice.
    """
    path, cube = Path(path), open_cube(store, storage_options) if cube is None else cube
    if advice is not None and not (
        isinstance(advice, xr.Dataset) and "sigma_abc" in advice and "ra" in advice.dims
    ):
        raise InputError("A report needs a whole result of advise, such as ccda.advise(cube).")
    check_replaceable(path)
    advice = advise(cube) if advice is None else advice
    cube, labels = cube_behind(cube, advice), {"stock_name": name, "stock_units": units}
    labelled = advice.assign_attrs(
        {key: words for key, words in labels.items() if words is not None}
    )
    rules = None if simulation is None else open_simulation(simulation, storage_options)
    rule_notes, rule_items = ([], []) if rules is None else rules_section(rules, cube)
    contents = _contents(shown_name(store), cube, labelled)
    contents["rule_notes"], contents["sections"]["rules"] = rule_notes, rule_items
    if export is not None:
        text = json_text(document or document_of(cube, os.fspath(store), advice))
        files = files_of(chain.from_iterable(contents["sections"].values()))
        files["advice.json"] = "What ccda analyze --json prints.", f"{text}\n".encode()
        write_export(Path(export), files)
    return write_page(path, "page.html", contents)


def _by_risk(analysis: Analysis, advice: xr.Dataset) -> xr.Dataset:
    """Return the advice over a range of risk aversions, if its weights can be found at each."""
    if advice.attrs["weights"] != "optimal" or not advice["ra"].values.any():
        return advice
    sweep = analysis.result(sorted({0, 1, 2, 3, 4, *analysis.options.ra}))
    if is_ofl(analysis.options.quantity):
        sweep["abc"] = "ra", abcs_of(Limits(analysis), sweep["ra"].values.tolist())[0]
    return sweep.assign_attrs(stock_units=summary.units_of(advice))


def _sections(store: str, unmoved: xr.Dataset, analysis: Analysis, advice: xr.Dataset) -> Sections:
    """Return the tables and the figures of each part of the page, in their order."""
    cube, attrs, validation = analysis.cube, advice.attrs, None
    is_enough = advice["usable"].min() >= _FEWEST_TO_VALIDATE
    if (attrs["method"], attrs["weights"]) == ("ccda", "optimal") and is_enough:
        validation = analysis.cross_validation()
    fits, retro, left_out = (part_of(cube, name) for name in ("fits", "retrospective", "left_out"))
    for part in fits, retro, left_out:
        part.attrs["stock_units"] = summary.units_of(advice)
    # Over a longer span, the ends of the peels could not be told apart.
    recent = retro and retro.isel(year=slice(-_PEELS_SPAN - retro.sizes["peel"], None))
    course = status_by_year(unmoved, advice)
    parts: dict[str, list[Iterable[Table | Picture]]] = {
        "data": [data_tables(advice, fits)],
        "checklist": [ensemble_tables.of_checklist(unmoved, advice)],
        "stock": [figures.of_stock(cube, advice, fits), age_figures.of_course(fits, advice)],
        "points": [stock_tables.of_reference_points(reference_points(unmoved, advice), advice)],
        "status": [
            figures.of_status(cube, advice, fits, course),
            stock_tables.of_quadrants(advice),
            stock_tables.of_course(course, advice),
        ],
        "fits": [
            fit_tables.of_checks(fits),
            figures.of_fits(fits),
            age_figures.of_fleets(fits, advice),
            age_figures.of_selectivity(fits),
        ],
        "retro": [
            fit_tables.of_retrospective(retro),
            figures.of_reruns(plot.spaghetti, recent, advice, "in each peel"),
        ],
        "left_out": [
            fit_tables.of_left_out(left_out, advice),
            figures.of_reruns(plot.left_out, left_out, advice, "without each index"),
        ],
        "ensemble": [
            ensemble_tables.of_ensemble(advice),
            figures.of_ensemble(cube, advice, _by_risk(analysis, advice)),
        ],
        "failures": [ensemble_tables.of_sensitivity(advice), figures.of_failures(advice)],
        "models": [ensemble_tables.of_models(cube, advice), figures.of_priors(cube)],
        "weights": [
            ensemble_tables.of_weights(advice),
            figures.of_weights(cube, advice, validation),
        ],
        "decisions": [ensemble_tables.of_decisions(advice)],
        "provenance": [ensemble_tables.of_provenance(store, cube, advice)],
    }
    return {name: list(chain.from_iterable(groups)) for name, groups in parts.items()}


def _contents(store: str, unmoved: xr.Dataset, advice: xr.Dataset) -> dict[str, Any]:
    analysis = Analysis(unmoved, replace(options_behind(unmoved, advice), weights=None))
    cube, attrs, option_notes = analysis.cube, advice.attrs, list[str]()
    # The advice already holds whatever these would warn of.
    with warnings.catch_warnings(action="ignore", category=CcdaWarning):
        sections, no_options = _sections(store, unmoved, analysis, advice), why_not_stepped(cube)
        if is_ofl(attrs["quantity"]) and not no_options:
            options = catch_options(unmoved, advice).compute()
            option_notes, sections["options"] = options_section(options, advice, ["b_bmsy"])
    return {
        "title": summary.title(advice, "Advice", store),
        "advice": advice,
        "settings": attrs,
        "units": summary.units_of(advice, "\u00a0{}"),
        "is_ofl": is_ofl(attrs["quantity"]),
        "summary": summary,
        "status": list(summary.status_lines(cube, advice)),
        "warnings": grouped_warnings(advice),
        "sections": sections,
        "option_notes": option_notes,
        "no_options": no_options,
        "has_surveys_by_age": "level_residual" in part_of(cube, "fits"),
        "retro": part_of(cube, "retrospective"),
        "has_advice_left_out": "advice_ofl" in part_of(cube, "left_out"),
        "study": cube.attrs["study"],
    }
