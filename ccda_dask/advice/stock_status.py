"""The state of the stock, from the same ensemble as the OFL."""

from contextlib import suppress

import numpy as np
import xarray as xr

from ccda_dask.analysis import distribution
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import quantities
from ccda_dask.core.errors import CcdaError

_LEVELS = {"median": 0.5, "lower": 0.05, "upper": 0.95}


def stock_status(analysis: Analysis) -> xr.Dataset:
    """Return B/Bmsy and F/Fmsy with 90% intervals, or nothing unless every model gives them."""
    cube, rule = analysis.cube, analysis.options.rule
    if "u_umsy" in quantities(cube):
        cube = cube.assign(f_fmsy=cube.get("f_fmsy", cube["u_umsy"]).fillna(cube["u_umsy"]))
    found = {}
    with suppress(CcdaError):
        for name, chance, meaning in (
            ("b_bmsy", "p_overfished", "biomass over its level at MSY"),
            ("f_fmsy", "p_overfishing", "the last year's fishing over its level at MSY"),
        ):
            sample = Analysis(cube, Options(name, **vars(rule))).sample
            if not np.array_equal(sample.usable, analysis.sample.usable):
                return xr.Dataset()
            mass = analysis.mass()
            levels = distribution.quantiles(sample, mass, list(_LEVELS.values()))
            below = distribution.cumulative(sample, mass, [1.0])[0]
            side, share = ("below", below) if name == "b_bmsy" else ("above", 1 - below)
            found[name] = xr.Variable("statistic", levels, {"long_name": meaning})
            found[chance] = xr.Variable((), share, {"long_name": f"the share of {name} {side} 1"})
        return xr.Dataset(found, {"statistic": list(_LEVELS)})
    return xr.Dataset()
