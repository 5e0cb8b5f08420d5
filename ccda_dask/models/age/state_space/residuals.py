"""One-step-ahead residuals (Thygesen and others 2017), in the order of year, fleet and age.

The equations are made linear at the fit's states, which leaves the work to a Kalman filter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.fitting.laplace.innovations import Linear, innovations
from ccda_dask.models.age.state_space.density import f_correlations
from ccda_dask.models.age.state_space.structure import Structure
from ccda_dask.models.contract import Fit
from ccda_dask.models.engine.state_binding import StateBound
from ccda_dask.models.engine.state_equations import PROCESS

_STEP = 1e-4
# An observation whose prediction has a larger log-sd only settles the states of the first year.
_UNPREDICTED = 10.0


class Observed(NamedTuple):
    """The log observations on (year, fleet, age), and the root of each fleet's correlations."""

    logs: Array
    roots: Array


def _slopes(bound: StateBound, fit: Fit, lags: int) -> tuple[Array, Array]:
    """Differentiate the process errors, on (year, entry, lag, state), and the predictions.

    No term holds two years that are more than ``lags`` apart, so such years move together.
    """
    size, years = fit.quantities[PROCESS].shape[0], np.arange(len(fit.quantities["_numbers"]))
    turns, lag = years % (lags + 1), np.arange(lags + 1)
    moves = _STEP * np.einsum("es,yt->eyts", np.eye(size), turns[:, None] == lag)
    moved = bound.moved(fit, np.stack([moves, -moves], axis=2).reshape(size, years.size, -1))
    errors = moved[PROCESS][:, :, 0, -years.size :, 0].swapaxes(1, 2)
    slopes = []
    for values in errors, moved["_log_predicted"].reshape(len(errors), years.size, -1):
        ahead, behind = values.reshape(2, lags + 1, size, years.size, -1)
        slopes.append((ahead - behind).transpose(2, 0, 3, 1) / (2 * _STEP))
    by_lag = slopes[0][years[:, None], (turns[:, None] - lag) % (lags + 1)]
    return by_lag.swapaxes(1, 2), slopes[1][years, turns]


def _years(
    bound: StateBound, structure: Structure, fit: Fit, observed: Observed
) -> Iterator[tuple[Linear, Linear]]:
    estimates, count = fit.quantities, len(observed.logs)
    of_process, of_predictions = _slopes(bound, fit, structure.lags)
    errors, sds = estimates[PROCESS][:, :, -count:, 0].transpose(1, 2, 0)
    mixing = np.eye(errors.shape[1])
    if "f_correlation" in fit.parameters:
        correlations = f_correlations(structure, fit.parameters["f_correlation"])
        mixing[structure.ages :, structure.ages :] = np.linalg.cholesky(correlations)
    roots = scipy.linalg.block_diag(*observed.roots)
    distances = (observed.logs - estimates["_log_predicted"]).reshape(count, -1)
    for year, log_sd in enumerate(estimates["_log_sd"].reshape(count, -1)):
        slopes, seen = of_process[year].reshape(len(mixing), -1), ~np.isnan(distances[year])
        yield (
            Linear(errors[year], slopes, sds[year, :, None] * mixing),
            Linear(
                distances[year, seen],
                -of_predictions[year, seen],
                (log_sd[:, None] * roots)[seen],
            ),
        )


def one_step_residuals(
    bound: StateBound, structure: Structure, fit: Fit, observed: Observed
) -> Arrays:
    """Return ``residual_at_age``, and each survey's ``level_residual`` and ``level_log_sd``.

    A year's level is the shift of all of a survey's ages that best explains their residuals.
    """
    residuals = np.full(observed.logs.shape, np.nan)
    levels, log_sds = np.full((2, *residuals.shape[:2]), np.nan)
    for year, (scores, root) in enumerate(innovations(_years(bound, structure, fit, observed))):
        fleets, ages = np.nonzero(~np.isnan(observed.logs[year]))
        is_predicted = np.diagonal(root) < _UNPREDICTED
        residuals[year, fleets, ages] = np.where(is_predicted, scores, np.nan)
        for survey in np.unique(fleets[is_predicted & (fleets > 0)]):
            own = fleets == survey
            weights = is_predicted[own] * np.linalg.solve(root[np.ix_(own, own)], own[own])
            log_sds[year, survey] = 1 / np.linalg.norm(weights)
            levels[year, survey] = weights @ scores[own] / (weights @ weights)
    return {"residual_at_age": residuals, "level_residual": levels, "level_log_sd": log_sds}
