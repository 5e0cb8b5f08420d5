"""`write_report`: the advice and its evidence, in one HTML file that needs no network."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import ccda_dask.plot as plot
from ccda_dask.advice.checklist import checklist, grouped_warnings
from ccda_dask.advice.decision_table import decision_table
from ccda_dask.advice.harvest import abcs_of, advise
from ccda_dask.advice.priors import prior_rows
from ccda_dask.advice.residual_checks import fit_checks, has_residuals
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.model_probabilities import parameter_counts
from ccda_dask.analysis.selection import cube_behind, is_ofl
from ccda_dask.analysis.stored_options import options_behind
from ccda_dask.core.errors import CcdaWarning, InputError
from ccda_dask.cube.dynamics import why_not_stepped
from ccda_dask.cube.evidence import part_of
from ccda_dask.cube.folders import shown_name
from ccda_dask.cube.reading import open_cube
from ccda_dask.forecast.catch_options import catch_options
from ccda_dask.report import age_figures, figures, reruns, summary
from ccda_dask.report.forecast_pages import options_section
from ccda_dask.report.rendering import check_replaceable, write_page

_FEWEST_TO_VALIDATE = 20
_PEELS_SPAN = 25


def write_report(
    store: str | os.PathLike[str],
    path: str | os.PathLike[str],
    advice: xr.Dataset | None = None,
    *,
    name: str | None = None,
    storage_options: Mapping[str, Any] | None = None,
    cube: xr.Dataset | None = None,
) -> Path:
    """Write a store's report. It replaces an earlier report, but no other file.

    ``advice`` is a result of `advise` on that store's cube, by default under the study's
    ``[analysis]``. ``name`` goes in the title, in place of the store's name. ``cube`` is the
    store's, if it has been given your own models' steps by `with_steps`.
    """
    path, cube = Path(path), open_cube(store, storage_options) if cube is None else cube
    if advice is not None and not (
        isinstance(advice, xr.Dataset) and "sigma_abc" in advice and "ra" in advice.dims
    ):
        raise InputError("A report needs a whole result of advise, such as ccda.advise(cube).")
    check_replaceable(path)
    advice = advise(cube) if advice is None else advice
    return write_page(path, "page.html", _contents(name or shown_name(store), cube, advice))


def _contents(name: str, cube: xr.Dataset, advice: xr.Dataset) -> dict[str, Any]:
    attrs = advice.attrs
    options = replace(options_behind(cube, advice), weights=None)
    unmoved = cube_behind(cube, advice)
    analysis = Analysis(unmoved, options)
    cube, validation, sweep = analysis.cube, None, advice
    # The advice already holds whatever these would warn of.
    with warnings.catch_warnings(action="ignore", category=CcdaWarning):
        if attrs["weights"] == "optimal" and advice["ra"].values.any():
            sweep = analysis.result(sorted({0, 1, 2, 3, 4, *options.ra}))
            if is_ofl(options.quantity):
                sweep["abc"] = "ra", abcs_of(Limits(analysis), sweep["ra"].values.tolist())[0]
        enough = advice["usable"].min() >= _FEWEST_TO_VALIDATE
        if (attrs["method"], attrs["weights"]) == ("ccda", "optimal") and enough:
            validation = analysis.cross_validation()
        fits, retro, left_out = (part_of(cube, n) for n in ("fits", "retrospective", "left_out"))
        no_options = why_not_stepped(cube)
        has_options = is_ofl(attrs["quantity"]) and not no_options
        section = None
        if has_options:
            section = options_section(catch_options(unmoved, advice).compute(), ["b_bmsy"])
        # Over a longer span, the ends of the peels could not be told apart.
        recent = retro and retro.isel(year=slice(-_PEELS_SPAN - retro.sizes["peel"], None))
        course = list(age_figures.of_course(fits, advice))
        pictures = {
            "stock": list(figures.of_stock(cube, advice, fits, course)),
            "fits": [
                *figures.of_fits(fits),
                *age_figures.of_fleets(fits, advice),
                *age_figures.of_selectivity(fits),
            ],
            "retro": list(figures.of_reruns(plot.spaghetti, recent, advice, "in each peel")),
            "left_out": list(
                figures.of_reruns(plot.left_out, left_out, advice, "without each index")
            ),
            "ensemble": list(figures.of_ensemble(cube, advice, sweep)),
            "failures": list(figures.of_failures(advice)),
            "priors": list(figures.of_priors(cube)),
            "weights": list(figures.of_weights(cube, advice, validation)),
        }
    estimate, unknown = f"base_{attrs['quantity']}", np.nan * advice["p"]
    models = advice.assign(
        base_nll=cube["base_nll"],
        base_message=cube["base_message"],
        base=cube.get(estimate, unknown),
        base_se=cube.get(f"{estimate}_se", unknown),
        parameters=("pivot", parameter_counts(cube)),
    )
    p = advice["p"].to_series().to_dict()
    return {
        "title": f"Advice from {name}",
        "name": name,
        "advice": advice,
        "settings": attrs,
        "is_ofl": is_ofl(attrs["quantity"]),
        "timeline": summary.timeline(attrs),
        "catch_line": summary.catch_line(advice),
        "buffer_words": summary.buffer_words,
        "model_error_line": summary.model_error_line(advice),
        "max_abc_line": summary.max_abc_line(advice),
        "status": list(summary.status_lines(cube, advice)),
        "caution": summary.caution(advice),
        "warnings": grouped_warnings(advice),
        "checklist": checklist(unmoved, advice),
        "options": section,
        "no_options": no_options,
        "checks": fit_checks(fits) if has_residuals(fits) else None,
        "has_surveys_by_age": "level_residual" in fits,
        "retro": retro,
        "rhos": reruns.rhos_of(retro) if retro else None,
        "missing": list(reruns.missing_statistics(retro)) if retro else [],
        "left_out": reruns.left_out_tables(left_out, p) if left_out else {},
        "failed_reruns": list(reruns.failed_fits(left_out)) if left_out else [],
        "models": models,
        "priors": prior_rows(cube),
        "decisions": decision_table(advice),
        "pictures": pictures,
        "store": cube.attrs,
        "versions": json.loads(cube.attrs["versions"]),
        "fingerprints": json.loads(cube.attrs["data_fingerprints"]),
    }
