"""How the advice moves under other convergence rules, and under the data's own probabilities."""

from contextlib import suppress
from dataclasses import asdict

import numpy as np
import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.selection import Rule
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import CcdaError

AIC_ROW = "AIC probabilities"
_RULES = {
    "the default rule": Rule(),
    "failed but finite fits kept": Rule("finite"),
    "looser thresholds": Rule(max_gradient=0.1, min_eigenvalue=1e-6),
    "stricter thresholds": Rule(max_gradient=1e-4, min_eigenvalue=1e-3),
}


def optima_of(analysis: Analysis) -> Array:
    """Return the optimum at each ``ra``, or NaN where there is none."""
    optima = np.full(len(analysis.options.ra), np.nan)
    for at, ra in enumerate(analysis.options.ra):
        with suppress(CcdaError):
            optima[at] = analysis.solve(ra).optimum
    return optima


def sensitivity(analysis: Analysis, result: xr.Dataset) -> xr.Dataset:
    """Repeat an analysis with one choice changed. NaN marks one that gives no answer."""
    has_diagnostics = {"max_gradient", "min_eigenvalue"} <= set(analysis.cube.data_vars)
    rows = {}
    for label, rule in _RULES.items():
        if rule != analysis.options.rule and (has_diagnostics or not rule.uses_diagnostics):
            other = analysis.changed(**asdict(rule))
            same = np.array_equal(other.sample.census["sum"], analysis.sample.census["sum"])
            rows[label] = optima_of(analysis if same else other), other.sample.usable.sum()
    is_aic = isinstance(analysis.options.p, str) and analysis.options.p == "aic"
    if result["delta_aic"].notnull().sum() > 1 and not is_aic:
        rows[AIC_ROW] = optima_of(analysis.changed(p="aic")), analysis.sample.usable.sum()
    optima, usable = map(np.array, zip(*rows.values(), strict=True))
    with np.errstate(all="ignore"):
        change = optima / result["optimum"].values - 1
    variables = {
        "rule_optimum": (("rule", "ra"), optima, {"long_name": "the optimum under another rule"}),
        "rule_change": (("rule", "ra"), change, {"long_name": "its relative change"}),
        "rule_usable": ("rule", usable, {"long_name": "replicates kept, over all pivots"}),
    }
    return xr.Dataset(variables, {"rule": list(rows), "ra": result["ra"].values})
