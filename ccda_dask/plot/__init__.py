"""Figures. Each function takes a result and an optional ``ax``, and returns the Axes."""

from ccda_dask.plot.checks import evaluation, sigma_by_year, spaghetti, squid
from ccda_dask.plot.ensemble import contributions, cumulative, histograms, mass
from ccda_dask.plot.fits import biomass, index_fit, kobe, residuals, selectivity
from ccda_dask.plot.weighting import (
    advice_by_ra,
    cross_validation,
    failures,
    risks,
    weights,
    weights_by_order,
)

__all__ = [
    "advice_by_ra",
    "biomass",
    "contributions",
    "cross_validation",
    "cumulative",
    "evaluation",
    "failures",
    "histograms",
    "index_fit",
    "kobe",
    "mass",
    "residuals",
    "risks",
    "selectivity",
    "sigma_by_year",
    "spaghetti",
    "squid",
    "weights",
    "weights_by_order",
]
