"""Writing the numbers in a warning or a label."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:  # A table is checked without it.
    import xarray as xr


def percent(change: float) -> str:
    """Write a relative change so that it can be read, however large."""
    if abs(change) < 10:
        return f"{change:+.1%}"
    if not np.isfinite(change):
        return "more than can be computed"
    factor = float(f"{1 + change:.3g}")
    return f"a factor of {factor:,.0f}" if abs(factor) < 1e9 else f"a factor of {factor:g}"


def chance(share: Any, is_exact: Any = False) -> str:
    """Write a probability. No sample can show that something is certain, or impossible."""
    share = float(share)
    return f"{share:.0%}" if is_exact or 0.005 < share < 0.995 else ("<1%", ">99%")[share > 0.5]


def amount(value: Any) -> str:
    """Write a catch without an exponent."""
    return f"{float(value):.4g}" if abs(value) < 999.5 else f"{float(value):,.0f}"


def names_of(options: "xr.Dataset") -> list[str]:
    """Name the scenarios of a result of `catch_options`."""
    pairs = zip(options["catch"].values, options["label"].values.tolist(), strict=True)
    return [
        label if np.isnan(catch) else amount(catch) + f" ({label})" * bool(label)
        for catch, label in pairs
    ]
