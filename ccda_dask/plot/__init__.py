"""Figures. Each function takes a result and an optional ``ax``, and returns the Axes.

Given a cube, it makes that result under the store's own options, or else says what it needs.
"""

from ccda_dask.plot.ages import age_fit, age_residuals, catch_fit, stock_recruitment
from ccda_dask.plot.checks import evaluation, priors, sigma_by_year
from ccda_dask.plot.ensemble import contributions, cumulative, histograms, mass
from ccda_dask.plot.fits import index_fit, residuals, selectivity
from ccda_dask.plot.forecasts import catch_options, comparison, forecast
from ccda_dask.plot.management import trade_off, trajectories
from ccda_dask.plot.reruns import left_out, spaghetti, squid
from ccda_dask.plot.status import kobe, status_by_year
from ccda_dask.plot.stock import biomass, catch_history, fbar, recruitment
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
    "age_fit",
    "age_residuals",
    "biomass",
    "catch_fit",
    "catch_history",
    "catch_options",
    "comparison",
    "contributions",
    "cross_validation",
    "cumulative",
    "evaluation",
    "failures",
    "fbar",
    "forecast",
    "histograms",
    "index_fit",
    "kobe",
    "left_out",
    "mass",
    "priors",
    "recruitment",
    "residuals",
    "risks",
    "selectivity",
    "sigma_by_year",
    "spaghetti",
    "squid",
    "status_by_year",
    "stock_recruitment",
    "trade_off",
    "trajectories",
    "weights",
    "weights_by_order",
]
