"""How the advice moves under other convergence rules."""

from contextlib import suppress
from dataclasses import asdict

import numpy as np
import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.selection import Rule
from ccda_dask.core.errors import CcdaError

_RULES = {
    "the default rule": Rule(),
    "failed but finite fits kept": Rule("finite"),
    "looser thresholds": Rule(max_gradient=0.1, min_eigenvalue=1e-6),
    "stricter thresholds": Rule(max_gradient=1e-4, min_eigenvalue=1e-3),
}


def sensitivity(analysis: Analysis, result: xr.Dataset) -> xr.Dataset:
    """Repeat an analysis under other convergence rules. NaN marks one that gives no answer."""
    has_diagnostics = {"max_gradient", "min_eigenvalue"} <= set(analysis.cube.data_vars)
    rules = {
        label: rule
        for label, rule in _RULES.items()
        if rule != analysis.options.rule and (has_diagnostics or not rule.uses_diagnostics)
    }
    optima = np.full((len(rules), result.sizes["ra"]), np.nan)
    usable = []
    for row, rule in zip(optima, rules.values(), strict=True):
        other = analysis.changed(**asdict(rule))
        usable.append(other.sample.usable.sum())
        if np.array_equal(other.sample.census["sum"], analysis.sample.census["sum"]):
            row[:] = result["optimum"].values
            continue
        for at, ra in enumerate(result["ra"].values.tolist()):
            with suppress(CcdaError):
                row[at] = other.solve(ra).optimum
    with np.errstate(all="ignore"):
        change = optima / result["optimum"].values - 1
    variables = {
        "rule_optimum": (("rule", "ra"), optima, {"long_name": "the optimum under another rule"}),
        "rule_change": (("rule", "ra"), change, {"long_name": "its relative change"}),
        "rule_usable": ("rule", usable, {"long_name": "replicates kept, over all pivots"}),
    }
    return xr.Dataset(variables, {"rule": list(rules), "ra": result["ra"].values})
