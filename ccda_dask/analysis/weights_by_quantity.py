"""How CCMA's weights and gains vary with the quantity (that paper's Figures 1 and 2, Table 1)."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from ccda_dask.analysis.methods import average
from ccda_dask.analysis.tables import risk_tables


def quantity_sweep(cube: xr.Dataset, quantities: Sequence[str], **options: Any) -> xr.Dataset:
    """Apply cross-conditional model averaging to each of several quantities.

    Parameters
    ----------
    quantities
        The names of quantities in the cube.
    **options
        Passed to `average`.

    Returns
    -------
    xarray.Dataset
        Each quantity's ``weight``, and its ``relative_emse``: the relative change in the expected
        mean squared error from that of each other approach.
    """
    rows = []
    for quantity in quantities:
        result = average(cube, quantity, ra=0, **options).compute()
        relative = risk_tables(cube, result)["relative_risk"].sel(approach="optimal", drop=True)
        row = xr.Dataset({"weight": result["weight"], "relative_emse": relative})
        rows.append(row.sel(ra=0, drop=True).compute())
    return xr.concat(rows, xr.DataArray(list(quantities), dims="quantity", name="quantity"))
