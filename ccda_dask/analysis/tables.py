"""The tables of the two papers, for a result of `decide` or `average`."""

from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis import distribution
from ccda_dask.analysis.loss import loss_scale, order_mean
from ccda_dask.analysis.risk import conditional_risks
from ccda_dask.analysis.sample import Part, Sample, Sums
from ccda_dask.analysis.selection import Selection
from ccda_dask.core.arrays import Array

WEIGHTINGS = ("equal weights", "weights p", "conventional", "optimal")

_OUTPUTS = {
    "cross_risk": (("ra", "pivot", "candidate"), "risk of the candidate alone under the pivot"),
    "relative_cross_risk": (("ra", "pivot", "candidate"), "the same, scaled to sum to 1"),
    "cross_mean": (("pivot", "candidate"), "mean of the estimates"),
    "cross_sd": (("pivot", "candidate"), "standard deviation of the estimates"),
    "correlation": (("pivot", "candidate", "other"), "correlation of two candidates' estimates"),
    "mean_correlation": (("pivot",), "mean correlation of different candidates"),
    "conditional_risk": (("ra", "approach", "pivot"), "risk if the pivot is true"),
    "contribution": (("ra", "approach", "pivot"), "conditional risk times the pivot's probability"),
    "relative_contribution": (("ra", "approach", "pivot"), "the pivot's share of the risk"),
    "approach_risk": (("ra", "approach"), "expected loss; the EMSE at ra = 0"),
    "risk_ratio": (("ra", "approach"), "risk over that of the optimal weights"),
    "relative_risk": (("ra", "approach", "baseline"), "risk over the baseline's, less 1"),
    "median": (("ra",), "the ensemble's median"),
    "arithmetic_mean": (("ra",), "the ensemble's arithmetic mean"),
    "geometric_mean": (("ra",), "the ensemble's geometric mean"),
    "harmonic_mean": (("ra",), "the ensemble's harmonic mean"),
    "sd": (("ra",), "the ensemble's standard deviation"),
    "cv": (("ra",), "the ensemble's coefficient of variation"),
    "skewness": (("ra",), "the ensemble's skewness"),
    "cumulative": (("ra", "optimum_ra"), "cumulative probability at another ra's optimum"),
}


def risk_tables(cube: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """Return the papers' tables for a result of `decide` or `average` on this cube.

    They are Tables 1 to 4 and the risk ratios of Thompson (2019), and the CCMA paper's relative
    expected mean squared error (EMSE). The dimension ``approach`` holds each model alone, equal
    weights, weights equal to ``p``, conventional averaging (each pivot's own model), and the
    result's weights.

    Returns
    -------
    xarray.Dataset
        Each variable has its meaning in ``long_name``. It is lazy when either argument is.
    """
    selection = Selection.behind(cube, result)
    candidates = selection.sample.candidates
    approaches = [f"{name} alone" for name in candidates] + list(WEIGHTINGS)
    ras = result["ra"].values.ravel()
    coords = {"ra": ras, "optimum_ra": ras, "other": candidates}
    coords |= {"approach": approaches, "baseline": approaches}
    return selection.dataset(_solve, (with_ra(result),), _OUTPUTS, coords, result.attrs)


def with_ra(result: xr.Dataset) -> xr.Dataset:
    """Restore the dimension ``ra`` after one value of it has been selected."""
    return result if "ra" in result.dims else result.expand_dims("ra")


def weights_by_pivot(result: xr.Dataset) -> Array:
    """Return the weights of a result at one ``ra``, on (pivot, candidate)."""
    return result["weight"].broadcast_like(result["p"]).transpose("pivot", "candidate").values


def _moments(sample: Sample) -> tuple[Array, Array, Array]:
    """Return the means, covariances and third central moments, by pivot."""
    means = sample.centres(0)

    def sums(part: Part) -> Sums:
        return {"third": ((part.rows - means[part.pivot]) ** 3).sum(axis=0)}

    return means, sample.covariances, sample.reduce(sums)["third"] / sample.usable[:, None]


def _risks(sample: Sample, result: xr.Dataset) -> dict[str, Array]:
    ra, p, targets = float(result["ra"]), result["p"].values, result["pivot_optimum"].values
    models = len(sample.candidates)
    own = np.eye(models)[sample.own]
    shared = np.vstack([np.eye(models), np.full(models, 1 / models), p @ own])
    choices = np.array(
        [np.vstack([shared, *rows]) for rows in zip(own, weights_by_pivot(result), strict=True)]
    )
    squares = conditional_risks(sample, choices, targets, ra)
    conditional = (squares * loss_scale(targets, ra)[:, None]).T
    contribution = np.where(p > 0, conditional * p, 0)
    risk = contribution.sum(axis=1)
    return {
        "cross_risk": conditional[:models].T,
        "relative_cross_risk": conditional[:models].T / conditional[:models].sum(),
        "conditional_risk": conditional,
        "contribution": contribution,
        "relative_contribution": contribution / risk[:, None],
        "approach_risk": risk,
        "risk_ratio": risk / risk[-1],
        "relative_risk": risk[:, None] / risk - 1,
    }


def _solve(sample: Sample, result: xr.Dataset) -> dict[str, Any]:
    sample.check(result["ra"].values.tolist())
    means, covariance, third = _moments(sample)
    variance = np.diagonal(covariance, axis1=1, axis2=2)
    correlation = covariance / np.sqrt(variance[:, :, None]) / np.sqrt(variance[:, None])
    models = len(sample.candidates)
    positive = sample.extremes[0] > 0
    others = {"geometric_mean": 1, "harmonic_mean": 2}
    other_means = {name: sample.order_means(ra) for name, ra in others.items() if positive}

    rows = []
    for at in range(result.sizes["ra"]):
        one = result.isel(ra=at)
        mass = one["p"].values[:, None] * weights_by_pivot(one)
        present = mass > 0
        mean = order_mean(means.ravel(), mass.ravel(), 0)
        offset = means - mean
        sd = np.sqrt(mass[present] @ (variance + offset**2)[present])
        row: dict[str, Any] = _risks(sample, one) | dict.fromkeys(others, np.nan)
        for name, values in other_means.items():
            row[name] = order_mean(values.ravel(), mass.ravel(), others[name])
        optima = result["optimum"].values.tolist()
        row["cumulative"] = distribution.cumulative(sample, mass / sample.usable[:, None], optima)
        cubes = third + 3 * offset * variance + offset**3
        row["skewness"] = mass[present] @ cubes[present] / sd**3
        row |= {"median": one["median"].values, "arithmetic_mean": mean, "sd": sd, "cv": sd / mean}
        rows.append(row)
    return {name: [row[name] for row in rows] for name in rows[0]} | {
        "cross_mean": means,
        "cross_sd": np.sqrt(variance),
        "correlation": correlation,
        "mean_correlation": correlation[:, ~np.eye(models, dtype=bool)].sum(axis=1)
        / (models**2 - models),
    }
