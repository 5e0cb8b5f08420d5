"""Figures. Each function takes a result and an optional ``ax``, and returns the Axes."""

from ccda_dask.plot.checks import evaluation, priors, sigma_by_year, spaghetti, squid
from ccda_dask.plot.ensemble import contributions, cumulative, histograms, mass
from ccda_dask.plot.fits import index_fit, residuals, selectivity
from ccda_dask.plot.forecasts import catch_options, comparison, forecast
from ccda_dask.plot.stock import biomass, catch_history, kobe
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
    "catch_history",
    "catch_options",
    "comparison",
    "contributions",
    "cross_validation",
    "cumulative",
    "evaluation",
    "failures",
    "forecast",
    "histograms",
    "index_fit",
    "kobe",
    "mass",
    "priors",
    "residuals",
    "risks",
    "selectivity",
    "sigma_by_year",
    "spaghetti",
    "squid",
    "weights",
    "weights_by_order",
]
