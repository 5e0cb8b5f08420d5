"""The default priors of the state-space production model."""

from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.models.terms.parameters import Prior

# The ranges of Schaefer's r for each resilience.
RESILIENCE = {
    "very low": (0.015, 0.1),
    "low": (0.05, 0.5),
    "medium": (0.2, 0.8),
    "high": (0.6, 1.5),
}

SPICT = {
    "n": Prior(2.0, 2.0),
    "alpha": Prior(1.0, 2.0),
    "beta": Prior(1.0, 2.0),
    "initial_depletion": Prior(float(np.exp(-0.2234)), 10.0),
    "initial_f": Prior(float(np.exp(-0.2234)), 10.0),
}


def resilience_named(text: Any) -> str | None:
    """Return the resilience that some text names, in any case and spacing."""
    name = " ".join(str(text).casefold().replace("-", " ").replace("_", " ").split())
    return name if name in RESILIENCE else None


def peak_catch(catch: Array) -> float:
    """Return the largest mean of three successive known catches."""
    return float(np.convolve(catch[~np.isnan(catch)], np.ones(3) / 3, "valid").max())


def weak(catch: Array, resilience: str | None) -> dict[str, Prior]:
    """Return priors that suit a stock which has been fished hard enough to be assessed."""
    fmsy = Prior(0.18, 0.7)
    if resilience is not None:
        low, high = RESILIENCE[resilience]
        fmsy = Prior(float(np.sqrt(low * high)) / 2, float(np.log(high / low)) / 4)
    return {
        "fmsy": fmsy,
        "msy": Prior(0.75 * peak_catch(catch), 0.35),
        "mean_f_fmsy": Prior(1.5, 0.4),
        "n": Prior(1.5, 0.5),
        "sdb": Prior(0.12, 0.5),
        "sdf": Prior(0.3, 0.5),
        "sdc": Prior(0.1, 0.5),
        "sdi": Prior(0.2, 0.5),
        "initial_depletion": Prior(0.6, 0.5),
        "initial_f": Prior(fmsy.median, 3.0),
    }
