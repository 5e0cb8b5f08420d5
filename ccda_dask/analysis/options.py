"""The options of an analysis, checked in one place."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from ccda_dask.analysis.selection import Keep, Rule, status_quantity
from ccda_dask.core.errors import InputError
from ccda_dask.core.probabilities import (
    checked_model_error,
    checked_p_star,
    checked_rule,
    checked_sigma,
    checked_threshold,
)
from ccda_dask.core.status import MAX_GRADIENT, MIN_EIGENVALUE

Method = Literal["ccda", "ccma"]
Target = Literal["base", "mean"]

_LARGEST_RA = 50
_MOST_INTERIM_YEARS = 10


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments of `advise`. ``weights`` may be an `Analysis`, which has some at any ra."""

    quantity: str = "ofl"
    ra: Any = (0, 2)
    p: Any = None
    method: Method = "ccda"
    target: Target | None = None
    weights: Any = None
    keep: Keep = "converged"
    max_gradient: float = MAX_GRADIENT
    min_eigenvalue: float = MIN_EIGENVALUE
    cap_at_median: bool = False
    cap: str | None = None
    p_star: float = 0.45
    sigma: float | None = None
    model_error: float = 0.0
    overfished_below: float = 1.0
    interim: Any = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "ra", _checked_ra(self.ra))
        object.__setattr__(self, "p", checked_rule(self.p))
        checked_p_star(self.p_star)
        checked_sigma(self.sigma or 0)
        object.__setattr__(self, "model_error", checked_model_error(self.model_error))
        object.__setattr__(self, "overfished_below", checked_threshold(self.overfished_below))
        object.__setattr__(self, "cap", None if self.cap in ("", "none") else self.cap)
        object.__setattr__(self, "interim", _checked_interim(self.interim))
        _ = self.rule  # Making it checks it.
        if self.method not in ("ccda", "ccma"):
            raise InputError(f"method must be 'ccda' or 'ccma', but is {self.method!r}.")
        if self.aim not in ("base", "mean"):
            raise InputError(f"target must be 'base' or 'mean', but is {self.target!r}.")
        if (self.method, self.aim) == ("ccda", "base"):
            raise InputError(
                "CCDA aims at the pivots' own order means. For 'base', use method 'ccma'."
            )

    @property
    def rule(self) -> Rule:
        """Which fits are kept."""
        return Rule(self.keep, self.max_gradient, self.min_eigenvalue)

    @property
    def aim(self) -> Target:
        """The target that was asked for, or else the method's own."""
        return self.target or ("base" if self.method == "ccma" else "mean")


def status_options(cube: xr.Dataset, options: Options) -> Options:
    """Return the same options for the quantity whose weights give the status: usually the OFL."""
    quantity = status_quantity(cube) or options.quantity
    if quantity == options.quantity:
        return options
    has_base = f"base_{quantity}" in cube and cube[f"base_{quantity}"].notnull().all()
    return replace(options, quantity=quantity, target=options.target if has_base else "mean")


def _checked_interim(interim: Any) -> tuple[float, ...]:
    """Return one interim catch, several or none as a tuple."""
    if interim is None or (isinstance(interim, str) and interim == "none"):
        return ()
    try:
        catches = np.atleast_1d(np.asarray(interim, dtype=float))
    except (TypeError, ValueError):
        catches = np.full(1, np.nan)
    if catches.ndim != 1 or not ((catches >= 0) & (catches < np.inf)).all():
        raise InputError(
            f"interim must be a catch of zero or more for each year after the data, but is "
            f"{interim!r}."
        )
    if catches.size > _MOST_INTERIM_YEARS:
        raise InputError(
            f"{catches.size} interim years are too many: the limit is {_MOST_INTERIM_YEARS}. Add "
            "the newer data and fit again, or look further ahead with `ccda options --yearly`."
        )
    return tuple(catches.tolist())


def _checked_ra(ra: Any) -> list[float]:
    """Return one risk aversion or several as a list."""
    try:
        values = np.atleast_1d(np.asarray(ra, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not (np.abs(values) <= _LARGEST_RA).all():
        raise InputError(
            f"ra must be a number from -{_LARGEST_RA} to {_LARGEST_RA}, or a list of them, but is "
            f"{ra!r}. 0 is risk-neutral, and 2 is the paper's risk-averse choice."
        )
    return list(dict.fromkeys((values + 0.0).tolist()))
