"""The advice as JSON: what ``ccda analyze --json`` prints, and an export's ``advice.json``."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.advice.priors import priors_of
from ccda_dask.advice.remarks import reference_points
from ccda_dask.advice.residual_checks import fit_checks, has_residuals
from ccda_dask.analysis.tables import risk_tables
from ccda_dask.cube.evidence import assumptions_of, part_of
from ccda_dask.cube.interim import interim_of, moved_on
from ccda_dask.report.tables import along

_PER_RA = (
    "ra", "optimum", "optimum_se", "median", "p_star", "risk", "weight", "weight_se",
    "pivot_optimum", "abc", "abc_limit", "buffer", "model_error_buffer", "abc_p_star",
    "buffer_p_star",
)  # fmt: skip
_OF_THE_OFL = (
    "ofl", "ofl_limit", "ofl_lower", "ofl_median", "ofl_upper", "p_star_abc", "implied_sigma",
    "sigma_abc", "sigma_abc_place", "delta_aic",
)  # fmt: skip
_IF_KNOWN = ("recent_catch", "ices_advice", "p_below_blim", "interim_short", "p_interim_short")
_STATED = ("basis", "status_basis", "lacks", "early_catches", "model_error", "overfished_below")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, xr.DataArray | np.ndarray | np.generic):
        return _plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(document: Mapping[Any, Any]) -> str:
    """Write one JSON object, with null for what is not finite."""
    return json.dumps(_plain(document), allow_nan=False)


def as_lists(dataset: xr.Dataset) -> dict[Any, Any]:
    """Return a Dataset's labels, and each variable with its dimensions."""
    variables = {name: {"dims": array.dims, "data": array} for name, array in dataset.items()}
    return {"coords": dict(dataset.coords), **variables}


def base_of(cube: xr.Dataset, name: str) -> Any:
    """Return a variable of the base fits, or NaN for each if the cube lacks it."""
    return cube[name].values if name in cube else np.full(cube.sizes["pivot"], np.nan)


def _status(result: xr.Dataset) -> dict[str, Any]:
    levels = {name: result[name].to_series().to_dict() for name in ("b_bmsy", "f_fmsy")}
    return levels | {name: result[name] for name in ("p_overfished", "p_overfishing")}


def document(
    cube: xr.Dataset, store: str, datasets: dict[str, xr.Dataset], answers: dict[str, Any]
) -> dict[str, Any]:
    """Return the JSON object, with lists in the order of the models."""
    result = datasets["result"]
    fits = part_of(cube, "fits")
    keys = {"rule": "rule"} | {key: f"rule_{key}" for key in ("usable", "optimum", "change")}
    rules = ({key: one[name] for key, name in keys.items()} for one in along(result, "rule"))
    return {
        "store": store,
        **{name: result.attrs.get(name) for name in ("stock_name", "stock_units")},
        **{name: result.attrs[name] for name in ("quantity", "method", "target", "keep")},
        "models": result["pivot"],
        "p": result["p"],
        "replicates": cube.sizes["replicate"],
        "seed": cube.attrs.get("seed"),
        "fits_run": cube.encoding.get("fits_run", 0),
        "usable": result["usable"],
        "finished": result["finished"],
        "base": base_of(cube, f"base_{result.attrs['quantity']}"),
        "base_se": base_of(cube, f"base_{result.attrs['quantity']}_se"),
        "redraw": cube.attrs.get("redraw"),
        "assumptions": [words for _, words in assumptions_of(cube)],
        "results": [{name: one[name] for name in _PER_RA} for one in along(result, "ra")],
        **{name: result[name] for name in _OF_THE_OFL},
        "p_star_level": result.attrs["p_star_level"],
        "sensitivity": list(rules),
        "priors": {
            name: {
                model: {key: one[key] for key in ("median", "log_sd")}
                for model, one in records.items()
            }
            for name, records in priors_of(cube).items()
        },
        **({"stock_status": _status(result)} if "b_bmsy" in result else {}),
        "advice_year": result.attrs.get("advice_year"),
        "interim": interim_of(result),
        **{name: result.attrs[name] for name in _STATED},
        "reference_points": reference_points(cube),
        **(
            {"ices_reason": result["ices_advice"].attrs["reason"]}
            if "ices_advice" in result
            else {}
        ),
        **{name: result[name] for name in _IF_KNOWN if name in result},
        **({"fit_checks": as_lists(fit_checks(fits))} if has_residuals(fits) else {}),
        **answers,
        **{name: as_lists(datasets[name]) for name in ("tables", "validation") if name in datasets},
    }


def usual_results(
    cube: xr.Dataset, advice: xr.Dataset
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return the ``datasets`` and the ``answers`` of `document` that come without being asked."""
    datasets = {"result": advice}
    if advice.attrs["method"] == "ccma":
        datasets["tables"] = risk_tables(cube, advice).compute()
    answers = {"max_abc": advice["max_abc"].to_series().to_dict()} if "max_abc" in advice else {}
    return datasets, answers


def document_of(cube: xr.Dataset, store: str, advice: xr.Dataset) -> dict[str, Any]:
    """Return the JSON object of a result of `advise`, with its warnings."""
    cube = moved_on(cube, interim_of(advice))
    warnings = {name: advice.attrs[name].splitlines() for name in ("warnings", "warning_codes")}
    return document(cube, store, *usual_results(cube, advice)) | warnings
