"""The default priors of the state-space production model."""

import unicodedata
from collections.abc import Collection, Mapping
from statistics import NormalDist
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.models.terms.parameters import Prior
from ccda_dask.population import production

# The ranges of Schaefer's r for each resilience.
RESILIENCE = {
    "very low": (0.015, 0.1),
    "low": (0.05, 0.5),
    "medium": (0.2, 0.8),
    "high": (0.6, 1.5),
}

# For each history of fishing, the priors on MSY over the peak catch, and on the mean F over Fmsy.
FISHED = {
    "hard": (Prior(0.75, 0.35), Prior(1.5, 0.4)),
    "moderate": (Prior(1.0, 0.5), Prior(0.7, 0.5)),
    "light": (Prior(1.8, 0.7), Prior(0.25, 0.7)),
}

# Equally likely normal scores, and the depletion at which a stock is left by catches too large.
_SCORES = np.array([NormalDist().inv_cdf((at + 0.5) / 15) for at in range(15)])
_COLLAPSED = 0.1

SPICT = {
    "n": Prior(2.0, 2.0),
    "alpha": Prior(1.0, 2.0),
    "beta": Prior(1.0, 2.0),
    "initial_depletion": Prior(float(np.exp(-0.2234)), 10.0),
    "initial_f": Prior(float(np.exp(-0.2234)), 10.0),
}


def level_named(text: Any, levels: Collection[str]) -> str | None:
    """Return the level that some text names, in any case and spacing."""
    words = unicodedata.normalize("NFKC", str(text)).casefold().strip().removesuffix(".")
    name = " ".join(words.replace("-", " ").replace("_", " ").split())
    return name if name in levels else None


def peak_catch(catch: Array) -> float:
    """Return the largest mean of three successive known catches."""
    return float(np.convolve(catch[~np.isnan(catch)], np.ones(3) / 3, "valid").max())


def weak(catch: Array, resilience: str | None, fished: str | None) -> dict[str, Prior]:
    """Return priors that suit a stock's history of fishing, which by default has been hard."""
    fmsy, (msy, mean_f_fmsy) = Prior(0.18, 0.7), FISHED[fished or "hard"]
    if resilience is not None:
        low, high = RESILIENCE[resilience]
        fmsy = Prior(float(np.sqrt(low * high)) / 2, float(np.log(high / low)) / 4)
    return {
        "fmsy": fmsy,
        "msy": Prior(msy.median * peak_catch(catch), msy.log_sd),
        "mean_f_fmsy": mean_f_fmsy,
        "n": Prior(1.5, 0.5),
        "sdb": Prior(0.12, 0.5),
        "sdf": Prior(0.3, 0.5),
        "sdc": Prior(0.1, 0.5),
        "sdi": Prior(0.2, 0.5),
        "initial_depletion": Prior(0.6, 0.5),
        "initial_f": Prior(fmsy.median, 3.0),
    }


def depletion_after(catch: Array, years: int, priors: Mapping[str, Prior]) -> Prior:
    """Carry the prior on the first depletion through the first ``years`` of the catches.

    Stocks that span the priors on growth, size and depletion each take those catches. Catches say
    nothing of recruitment, so the prior moves but is never made more certain than it was.
    """
    known = np.flatnonzero(~np.isnan(catch))
    names = "r" if "r" in priors else "fmsy", "k" if "k" in priors else "msy", "initial_depletion"
    spans = (priors[name].median * np.exp(priors[name].log_sd * _SCORES) for name in names)
    (growth, size, depletion), n = np.meshgrid(*spans), priors["n"].median
    r = growth if "r" in priors else n * growth
    k = size if "k" in priors else size / (r / n * production.bmsy_over_k(n))
    for taken in np.interp(np.arange(years), known, catch[known]):
        depletion = np.maximum(production.following(depletion, taken / k, r, 1.0, n), _COLLAPSED)
    logs = np.log(depletion)
    return Prior(
        float(np.exp(logs.mean())), max(float(logs.std()), priors["initial_depletion"].log_sd)
    )
