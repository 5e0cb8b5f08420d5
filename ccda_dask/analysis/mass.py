"""The binned and smoothed mass function of Thompson (2019, steps 7 to 13), for plots."""

import numpy as np
import xarray as xr

from ccda_dask.analysis.model_error import Error, Widened
from ccda_dask.analysis.sample import Part, Sample, Sums
from ccda_dask.analysis.selection import Selection
from ccda_dask.analysis.tables import weights_by_pivot, with_ra
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, warn

_MOST_BINS = 1 << 16
_MOMENT_TOLERANCE = 0.005
# A model error has no upper end, so the last bin holds all above this cumulative probability.
_LAST_LEVEL = 0.9999
_KNOTS = 1024


def mass_function(cube: xr.Dataset, result: xr.Dataset, *, tolerance: float = 0.001) -> xr.Dataset:
    """Make a histogram of the ensemble behind a result of `decide` or `average`. It is not lazy.

    The number of bins is doubled from 4 until the interpolated median changes by less than the
    relative ``tolerance``, and is that close to the exact median. Smoothing averages over as many
    bins on each side as keeps the first three moments within 0.5%. A result of `advise` has
    its model error applied.

    Returns
    -------
    xarray.Dataset
        ``mass``, ``cumulative`` and ``smoothed`` on (ra, value), where ``value`` is a bin's
        midpoint; ``pivot_mass`` and ``pivot_smoothed``, which do not include ``p``;
        ``binned_median``; ``smoothing``, the number of bins on each side; and the ``advice``, which
        is the optimum after any cap.
    """
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must lie between 0 and 1, but is {tolerance!r}.")
    sample, result = Selection.behind(cube, result).load(), with_ra(result).compute()
    sample.check([0])
    weights = np.array([weights_by_pivot(result.isel(ra=at)) for at in range(result.sizes["ra"])])
    p = result["p"].values.reshape(-1, len(sample.pivots))[0]
    if (error := Error.with_mean_one(result.attrs.get("model_error", 0))).log_sd:
        low, (high, finest, exact) = 0.0, _finest_with_error(sample, p, weights, error)
    else:
        (low, high, finest), exact = _finest(sample, weights), result["median"].values
    previous = np.array(np.nan)
    for count in 4 << np.arange(_MOST_BINS.bit_length() - 2):
        by_pivot = finest.reshape(*finest.shape[:2], count, -1).sum(axis=-1)
        mass, edges = np.einsum("p,rpb->rb", p, by_pivot), np.linspace(low, high, count + 1)
        median = np.array([np.interp(0.5, np.append(0, row.cumsum()), edges) for row in mass])
        # Between sparse estimates the binned median can settle on one, away from their midpoint.
        near = np.maximum(tolerance * np.abs(exact), (high - low) * (count >= 4096))
        if (np.abs(median - previous) <= tolerance * np.abs(exact)).all() and (
            np.abs(median - exact) <= near
        ).all():
            break
        previous = median
    else:
        warn(
            "bins",
            f"With {_MOST_BINS:,} bins the binned median has not settled, because a few extreme "
            "estimates stretch the range. The median of decide is exact.",
        )
    middles = (edges[1:] + edges[:-1]) / 2
    reach = [_widest_smoothing(row, middles) for row in mass]
    variables = {
        "mass": (("ra", "value"), mass),
        "cumulative": (("ra", "value"), mass.cumsum(axis=-1)),
        "smoothed": (("ra", "value"), list(map(_smoothed, mass, reach))),
        "pivot_mass": (("ra", "pivot", "value"), by_pivot),
        "pivot_smoothed": (("ra", "pivot", "value"), list(map(_smoothed, by_pivot, reach))),
        "binned_median": ("ra", median),
        "smoothing": ("ra", reach),
        "p": ("pivot", p),
        "advice": ("ra", _advice(result)),
    }
    coords = {"ra": result["ra"], "pivot": result["pivot"], "value": middles}
    return xr.Dataset(variables, coords, result.attrs)


def _finest(sample: Sample, weights: Array) -> tuple[float, float, Array]:
    """Return the ends of the range, and its masses on (ra, pivot, bin)."""
    low, high = sample.extremes
    if low == high:
        low, high = low - (abs(low) or 1) / 2, high + (abs(high) or 1) / 2

    def sums(part: Part) -> Sums:
        bins = np.minimum((part.rows - low) / (high - low) * _MOST_BINS, _MOST_BINS - 1).astype(int)
        rows = (np.broadcast_to(row, bins.shape).ravel() for row in weights[:, part.pivot])
        return {"mass": np.array([np.bincount(bins.ravel(), row, _MOST_BINS) for row in rows])}

    return low, high, (sample.reduce(sums)["mass"] / sample.usable[:, None, None]).swapaxes(0, 1)


def _finest_with_error(
    sample: Sample, p: Array, weights: Array, error: Error
) -> tuple[float, Array, Array]:
    """Return the end of a range from zero, its masses, and the median at each ``ra``."""
    masses = weights / sample.usable[:, None]
    levels = 1 - _LAST_LEVEL, 0.5, _LAST_LEVEL
    first, medians, last = np.transpose(
        [Widened.of(sample, p[:, None] * mass, error).quantiles(levels) for mass in masses]
    )
    high = last.max() or 1.0
    knots = np.geomspace(max(first.min(), high / _MOST_BINS), high, _KNOTS)
    inner_edges = np.linspace(0, high, _MOST_BINS + 1)[1:-1]
    finest = np.zeros((*weights.shape[:2], _MOST_BINS))
    for ra, pivot in np.ndindex(finest.shape[:2]):
        alone = masses[ra] * (np.arange(p.size) == pivot)[:, None]
        below = np.interp(inner_edges, knots, Widened.of(sample, alone, error).cumulative(knots), 0)
        finest[ra, pivot] = np.diff(below, prepend=0, append=1)
    return high, finest, medians


def _advice(result: xr.Dataset) -> Array:
    if "abc" not in result:
        return result["optimum"].values
    return np.where(result["ra"] == 0, result["ofl"], result["abc"].fillna(result["optimum"]))


def _smoothed(mass: Array, reach: int) -> Array:
    """Average over the bins within ``reach``, as far as there are any, and keep the sum at 1."""
    position = np.arange(mass.shape[-1])
    first, last = np.maximum(position - reach, 0), np.minimum(position + reach + 1, position.size)
    total = np.concatenate([np.zeros_like(mass[..., :1]), mass.cumsum(axis=-1)], axis=-1)
    averaged = (total[..., last] - total[..., first]) / (last - first)
    return averaged / averaged.sum(axis=-1, keepdims=True)


def _widest_smoothing(mass: Array, middles: Array) -> int:
    powers = (middles / np.abs(middles).max()) ** np.arange(1, 4)[:, None]
    allowed = _MOMENT_TOLERANCE * (np.abs(powers) @ mass)
    reach = 0
    while (
        reach < mass.size // 2
        and (np.abs(powers @ (_smoothed(mass, reach + 1) - mass)) <= allowed).all()
    ):
        reach += 1
    return reach
