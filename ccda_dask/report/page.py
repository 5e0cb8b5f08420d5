"""`write_report`: the advice and its evidence, in one HTML file that needs no network."""

import json
import os
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import xarray as xr

from ccda_dask.advice.decision_table import decision_table
from ccda_dask.advice.harvest import advise
from ccda_dask.advice.priors import prior_rows
from ccda_dask.advice.warnings import percent
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.model_probabilities import parameter_counts
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import Rule, Selection, is_ofl
from ccda_dask.core.errors import CcdaWarning, InputError
from ccda_dask.core.version import __version__
from ccda_dask.cube.reading import open_cube, open_fits
from ccda_dask.report import figures
from ccda_dask.report.numbers import fixed, number, percentile

_MARK = b'<meta name="generator" content="ccda-dask'
_FEWEST_TO_VALIDATE = 20


def write_report(
    store: str | os.PathLike[str],
    path: str | os.PathLike[str],
    advice: xr.Dataset | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Path:
    """Write a store's report. It replaces an earlier report, but no other file.

    ``advice`` is a result of `advise` on that store's cube, by default with its own defaults.
    """
    path, cube = Path(path), open_cube(store, storage_options)
    if advice is not None and not (
        isinstance(advice, xr.Dataset) and "sigma_abc" in advice and "ra" in advice.dims
    ):
        raise InputError("A report needs a whole result of advise, such as ccda.advise(cube).")
    try:
        if path.exists() and path.stat().st_size and _MARK not in path.read_bytes()[:1000]:
            raise InputError(f"{path} exists and is no report, so it is left. Choose another file.")
        advice = advise(cube) if advice is None else advice
        page = _rendered(Path(store).name, cube, advice, open_fits(store, storage_options))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(page, encoding="utf-8", errors="backslashreplace")
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another file.") from error
    return path


def _rendered(name: str, cube: xr.Dataset, advice: xr.Dataset, fits: xr.Dataset) -> str:
    attrs = advice.attrs
    stated = {key: attrs[key] for key in ("quantity", "method", "target", *asdict(Rule()))}
    options = Options(ra=advice["ra"].values, p=advice["p"].values, **stated)
    analysis = Analysis(Selection.behind(cube, advice).cube, options)
    cube, validation, sweep = analysis.cube, None, advice
    # The advice already holds whatever these would warn of.
    with warnings.catch_warnings(action="ignore", category=CcdaWarning):
        if attrs["weights"] == "optimal" and advice["ra"].values.any():
            sweep = analysis.result(sorted({0, 1, 2, 3, 4, *options.ra}))
        enough = advice["usable"].min() >= _FEWEST_TO_VALIDATE
        if (attrs["method"], attrs["weights"]) == ("ccda", "optimal") and enough:
            validation = analysis.cross_validation()
        if "model" in fits.dims:
            fits = fits.isel(model=np.isin(fits["model"], advice["pivot"]))
        pictures = {
            "ensemble": list(figures.of_ensemble(cube, advice, sweep)),
            "weights": list(figures.of_weights(cube, advice, validation)),
            "failures": list(figures.of_failures(advice)),
            "fits": list(figures.of_fits(fits)),
        }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": number,
        "fixed": fixed,
        "change": percent,
        "percentile": percentile,
    }
    environment.filters["share"] = lambda value, digits=0: f"{float(value):.{digits}%}"
    environment.filters["short"] = lambda value: f"{float(value):g}"
    environment.globals["along"] = lambda whole, dim: [
        whole.isel({dim: at}) for at in range(whole.sizes[dim])
    ]
    estimate, unknown = f"base_{attrs['quantity']}", np.nan * advice["p"]
    models = advice.assign(
        base_nll=cube["base_nll"],
        base_message=cube["base_message"],
        base=cube.get(estimate, unknown),
        base_se=cube.get(f"{estimate}_se", unknown),
        parameters=("pivot", parameter_counts(cube)),
    )
    return environment.get_template("page.html").render(
        name=name,
        version=__version__,
        advice=advice,
        settings=attrs,
        is_ofl=is_ofl(attrs["quantity"]),
        warnings=attrs["warnings"].splitlines(),
        models=models,
        priors=prior_rows(cube),
        max_abc=advice.get("max_abc"),
        decisions=decision_table(advice),
        pictures=pictures,
        store=cube.attrs,
        versions=json.loads(cube.attrs["versions"]),
        fingerprints=json.loads(cube.attrs["data_fingerprints"]),
    )
