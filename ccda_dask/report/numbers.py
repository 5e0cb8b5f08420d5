"""Writing numbers for readers."""

import math
from typing import Any

from ccda_dask.advice.wording import chance as chance


def number(value: Any, digits: int = 4) -> str:
    """Write a number to some significant digits, with every digit before the point."""
    value = float(value)
    if not math.isfinite(value):
        return "-"
    if not value:
        return "0"
    if not 1e-4 <= abs(value) < 1e12:
        return f"{value:.{digits - 1}e}"
    return f"{value:,.{max(digits - 1 - math.floor(math.log10(abs(value))), 0)}f}"


def fixed(value: Any) -> str:
    """Write a number to three decimals."""
    return f"{float(value):.3f}" if math.isfinite(value) else "-"


def percentile(share: Any) -> str:
    """Write a cumulative probability as a percentile, such as "52nd"."""
    rank = round(100 * float(share))
    ending = {1: "st", 2: "nd", 3: "rd"}.get(rank % 10 if rank // 10 != 1 else 0, "th")
    return f"{rank}{ending}"
