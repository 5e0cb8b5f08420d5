"""Whether the base fits follow their indices: runs, autocorrelation, and the last few residuals."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing

# Each check's share of the level. A recent fall gets most, since it is what leads to overfishing.
CHECKS, _FALLS = {"runs": 0.2, "autocorrelation": 0.2, "recent": 0.6}, 2 / 3
LEVEL = 0.05
FEWEST = 6
_FEW = 3
# The last residuals after a change one, two or three years ago, or after one that a state-space
# model has begun to follow.
_SHAPES = np.array([[0, 0, 1], [0, 1, 1], [1, 1, 1], [1, 0.5, 0.25]])
# An index that ended earlier than this says little about the stock of today.
_CURRENT_YEARS = 5
_MEANINGS = {
    "observations": "the residuals of the index",
    "runs": "their runs of one sign",
    "autocorrelation": "their correlation with the one before",
    "last_run": "the length of the last run, negative if the index is below the fit",
    "recent_count": "how many of the last residuals stand out most",
    "recent_error": "the relative difference of those observations from the fit",
}


def runs_test(signs: Array) -> tuple[int, float]:
    """Return the number of runs, and the exact chance of so few (Wald and Wolfowitz)."""
    runs, above = 1 + int(np.count_nonzero(np.diff(signs))), int(signs.sum())
    if not 0 < above < signs.size:
        return runs, 0.5 ** (signs.size - 1)
    orders = sum(
        math.comb(first - 1, (count - 1) // 2) * math.comb(signs.size - first - 1, count // 2 - 1)
        for count in range(2, runs + 1)
        for first in (above, signs.size - above)
    )
    return runs, orders / math.comb(signs.size, above)


def _one_series(errors: Array, log_sd: Array, stated: Array) -> list[Any]:
    """Return the statistics of `_MEANINGS`, and then the p-values, from log residuals by year."""
    from scipy.special import ndtr, stdtr  # Advice without fits is spared its import.

    seen = np.isfinite(errors)
    is_current, errors, size = seen[-_CURRENT_YEARS:].any(), errors[seen], int(seen.sum())
    if size < FEWEST or not errors.any():
        return [size, *[np.nan] * (len(_MEANINGS) + len(CHECKS) - 1)]
    log_sd, variance = log_sd[seen], np.nan_to_num(stated[seen]) ** 2
    if not (log_sd > 0).all():
        squares = np.mean(errors**2)
        log_sd = np.sqrt(variance + max(squares - variance.mean(), 1e-6 * squares))
    z, signs = errors / log_sd, errors > 0
    runs, p_runs = runs_test(signs)
    correlation = z[1:] @ z[:-1] / (z @ z)
    p_correlation = ndtr(-correlation * np.sqrt(size * (size + 2) / (size - 1)))
    last_run = np.append(signs[::-1] != signs[-1], True).argmax() * (1 if signs[-1] else -1)
    # The scale comes from the earlier residuals, since the last ones inflate an estimated sd.
    sums = _SHAPES @ z[-_FEW:] / np.linalg.norm(_SHAPES, axis=1)
    worst, scale = abs(sums).argmax(), max(np.sqrt(np.mean(z[:-_FEW] ** 2)), 0.5)
    tail = stdtr(size - _FEW, -abs(sums[worst]) / scale)
    p_recent = min(len(_SHAPES) * tail / (_FALLS if sums[worst] < 0 else 1 - _FALLS), 1)
    count = np.count_nonzero(_SHAPES[worst])
    recent = count, np.expm1(errors[-count:].mean())
    p_values = p_runs, p_correlation, p_recent if is_current else np.nan
    return [size, runs, correlation, last_run, *recent, *p_values]


def adjusted(p_values: Array) -> Array:
    """Allow for many tests, by Benjamini and Hochberg's rule, under which twins count once."""
    made = np.flatnonzero(~np.isnan(p_values))
    order = made[p_values.ravel()[made].argsort()[::-1]]
    found = np.full(p_values.shape, np.nan)
    scaled = p_values.ravel()[order] * made.size / np.arange(made.size, 0, -1)
    found.flat[order] = np.minimum.accumulate(scaled)
    return found


def has_residuals(fits: xr.Dataset) -> bool:
    """Say whether a result of `open_fits` has any index or survey for `fit_checks` to test."""
    return "predicted" in fits or "level_residual" in fits


def tested_residuals(fits: xr.Dataset) -> xr.DataArray:
    """Return the log residuals, their sds and any stated errors, on (part, model, index, year)."""
    groups = []
    if "predicted" in fits:
        errors = (fits.get(name, np.nan * fits["observed"]) for name in ("log_sd", "index_se"))
        groups.append([log_residuals(fits), *errors])
    if "level_residual" in fits:
        levels = fits[["level_residual", "level_log_sd"]].isel(fleet=slice(1, None))
        errors_by_survey, log_sd = levels.rename(fleet="index").data_vars.values()
        groups.append([errors_by_survey, log_sd, np.nan * log_sd])
    parts = [xr.concat(xr.broadcast(*group), "part") for group in groups]
    return xr.concat(parts, "index").transpose("part", "model", "index", "year")


def fit_checks(fits: xr.Dataset) -> xr.Dataset:
    """Test each model's residuals of each index, in a result of `open_fits`.

    A state-space model's residuals are those of predictions one year ahead. A survey by age counts
    as one index, whose residual is the shift that its ages share in that year.

    Returns
    -------
    xarray.Dataset
        ``p_value``, ``adjusted_p`` and ``failed`` on (model, index, check), and their statistics.
        If every model is right, the chance that any check fails is at most 5%. An index with
        under six values is not tested, nor are the last residuals of one that ended long ago.
    """
    if not isinstance(fits, xr.Dataset) or not has_residuals(fits):
        raise InputError(
            "The checks need a result of open_fits, for models that predict their indices. Give "
            "your own model a method predicted_index(fit, data)."
        )
    dims, parts = ("model", "index"), tested_residuals(fits)
    series = parts.values.reshape(len(parts), -1, fits.sizes["year"])
    rows = np.array(list(map(_one_series, *series))).reshape(*parts.shape[1:3], -1)
    labels = {"model": parts["model"], "index": parts["index"], "check": list(CHECKS)}
    found = xr.Dataset(coords=labels)
    for at, (name, meaning) in enumerate(_MEANINGS.items()):
        found[name] = dims, rows[..., at], {"long_name": meaning}
    found["p_value"] = (*dims, "check"), rows[..., len(_MEANINGS) :]
    each = [adjusted(found["p_value"].sel(check=n).values) / share for n, share in CHECKS.items()]
    found["adjusted_p"] = found["p_value"].copy(data=np.stack(each, axis=-1).clip(max=1))
    found["failed"] = found["adjusted_p"] <= LEVEL
    return found


def log_residuals(fits: xr.Dataset) -> xr.DataArray:
    """Return the log of each observation over what its model expected."""
    expected = fits.get("expected", fits["predicted"])
    expected = expected.where(expected.notnull().any("year"), fits["predicted"])
    ratio = fits["observed"].where(fits["observed"] > 0) / expected
    return ratio.copy(data=np.log(ratio.values))


def _consequence(is_below: bool) -> str:
    size, level = ("smaller", "high") if is_below else ("larger", "low")
    return f"the stock may be {size} than estimated, and the OFL too {level}"


def misfits(checks: xr.Dataset) -> Iterator[str]:
    """Word the failed checks: once for each kind and direction, with the worst case's figures."""
    if not checks["failed"].any():
        return
    frame = checks.drop_dims("check").to_dataframe(["model", "index"]).reset_index()
    p, failed = (checks[name].values.reshape(-1, len(CHECKS)) for name in ("p_value", "failed"))
    frame["recent"], frame["slow"] = p[:, -1], p[:, :-1].min(axis=1)
    frame["current"] = ~np.isnan(p[:, -1])

    def subject(rows: pd.DataFrame) -> str:
        models = rows["model"].unique()
        every = len(models) == checks.sizes["model"] > 1
        return "every model" if every else listing(models)

    for is_below in (True, False):
        is_this_way = (frame["recent_error"] < 0) == is_below
        rows = frame[failed[:, -1] & is_this_way].sort_values("recent")
        for index, some in rows.groupby("index", sort=False):
            worst = some.iloc[0]
            last = "value" if worst["recent_count"] == 1 else f"{worst['recent_count']:.0f} values"
            yield (
                f"The last {last} of {index!r} {'is' if last == 'value' else 'are'} "
                f"{abs(worst['recent_error']):.0%} {'below' if is_below else 'above'} what was "
                f"expected, which is too far for {subject(some)}. So {_consequence(is_below)}."
            )
    if len(rows := frame[failed[:, :-1].any(axis=1)].sort_values("slow")):
        worst = rows.iloc[0]
        latest = (
            f" The last {abs(worst['last_run']):.0f} values of {worst['index']!r} are all "
            f"{'below' if worst['last_run'] < 0 else 'above'} the fit, so "
            f"{_consequence(worst['last_run'] < 0)}."
        )
        yield (
            f"The residuals of {listing(rows['index'].unique())} come in long runs for "
            f"{subject(rows)}, with an autocorrelation of up to "
            f"{rows['autocorrelation'].max():.2f}. Slow changes in the stock are missed, so the "
            "intervals are too narrow and the buffer too "
            f"small.{latest * bool(worst['current'] and abs(worst['last_run']) >= _FEW)}"
        )
