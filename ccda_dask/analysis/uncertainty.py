"""Monte Carlo standard errors by the delta method, and how much a few estimates matter.

Each replicate moves the optimum directly, and also through the weights: by its own gradient of
the risk, and by moving its pivot's target.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.analysis.loss import derivatives, deviation, displaced, unit
from ccda_dask.analysis.risk import Local, Problems
from ccda_dask.analysis.sample import Part, Sample, Sums
from ccda_dask.core.arrays import Array

HANDFUL = 5
_RUN = 512


class Solved(NamedTuple):
    """An analysis at one risk aversion.

    ``weights`` is on (problem, candidate), and ``problem`` says which problem serves each pivot.
    ``means`` holds the order means, on (pivot, candidate).
    """

    problems: Problems
    problem: Array
    weights: Array
    p: Array
    means: Array
    optimum: float
    targets_vary: bool
    weights_vary: bool

    def mass(self, sample: Sample) -> Array:
        """Return the mass of one estimate in the ensemble, on (pivot, candidate)."""
        return (self.p / sample.usable)[:, None] * self.weights[self.problem]


def _top(values: Array) -> Array:
    """Return the places of the largest few in a row of values."""
    # They are no less than the largest few peaks of short runs, and few other values are.
    peaks = np.sort(np.maximum.reduceat(values, np.arange(0, values.size, _RUN)))
    at = np.flatnonzero(~(values < (peaks[-HANDFUL] if peaks.size >= HANDFUL else -np.inf)))
    return at[values[at].argsort()[-HANDFUL:]]


def _extremes(deviations: Array, weights: Array) -> list[tuple[float, float]]:
    """Return the largest weighted deviations, each with the size of its candidate's weight."""
    pulls = (deviations.T * weights[:, None]).ravel()
    return [(pulls[at], abs(weights[at // len(deviations)])) for at in _top(pulls)]


def influences(sample: Sample, solved: Solved) -> Sums:
    """Return the sums from which `assess` works."""
    ra, targets, own = solved.problems.ra, solved.problems.targets[0], sample.own

    def sums(part: Part) -> Sums:
        weights, target = solved.weights[solved.problem[part.pivot]], targets[part.pivot]
        rows = part.rows
        average = rows @ weights
        error, derivative, _ = derivatives(average, target, ra)
        edges = rows - average[:, None]
        offsets, used = deviation(rows[:, weights > 0], solved.optimum, ra), weights[weights > 0]
        moves = deviation(rows[:, own[part.pivot]], target, ra) * solved.targets_vary
        each = np.vstack([offsets @ used, moves, edges.T * (2 * error * derivative)]).T
        losses = error**2
        return {
            "first": each.sum(axis=0),
            "second": each.T @ each,
            "with_target": -2 * derivative @ edges,
            "squares": losses.sum(),
            "losses": losses[_top(losses)].tolist(),
            "highs": _extremes(offsets, used),
            "lows": _extremes(offsets, -used),
        }

    return sample.reduce(sums)


def _inverse_on_face(hessian: Array, free: Array, risk: float) -> Array:
    """Invert a Hessian among the changes of the ``free`` weights that sum to zero."""
    at = np.flatnonzero(free)
    block = hessian[np.ix_(at, at)]
    scale = np.sqrt(np.abs(np.diag(block)) + (risk or 1.0))
    normal = (1 / scale) / np.linalg.norm(1 / scale)
    onto = np.eye(at.size) - np.outer(normal, normal)
    values, vectors = np.linalg.eigh(onto @ (block / np.outer(scale, scale)) @ onto)
    vectors = vectors[:, values > 1e-11] / scale[:, None]
    inverse = np.zeros_like(hessian)
    inverse[np.ix_(at, at)] = (vectors / values[values > 1e-11]) @ vectors.T
    return inverse


def _clipped_sd(mean: float, sd: float) -> float:
    """Return the standard deviation of a normal variable that is clipped to [0, 1]."""
    if not sd > 0:
        return sd
    low, high = -mean / sd, (1 - mean) / sd
    below, above = math.erfc(-low / math.sqrt(2)) / 2, math.erfc(high / math.sqrt(2)) / 2
    at_low, at_high = (
        math.exp(-(min(abs(z), 40) ** 2) / 2) / math.sqrt(2 * math.pi) for z in (low, high)
    )
    if max(below, above) > 1 - 1e-9:
        return 0.0
    first = low * below + high * above + at_low - at_high
    second = low**2 * below + high**2 * above + 1 - below - above + low * at_low - high * at_high
    return sd * math.sqrt(max(second - first**2, 0))


def _weight_errors(
    weights: Array, risk: float, gradient: Array, hessian: Array, noise: Array
) -> Array:
    """Let each weight in turn cross its bound, then clip it, so that a zero has an error too."""
    errors = np.zeros(len(weights))
    for j in range(len(weights)):
        row = _inverse_on_face(hessian, (weights > 0) | (np.arange(len(weights)) == j), risk)[j]
        variance = row @ noise @ row
        errors[j] = _clipped_sd(weights[j] - row @ gradient, math.sqrt(abs(variance)))
    return errors


def assess(sample: Sample, solved: Solved, totals: Sums, local: Local) -> dict[str, Array | float]:
    """Return the risk, the standard errors, and the influence of the most extreme estimates."""
    problems, count, ra = solved.problems, sample.usable, solved.problems.ra
    factors, units = problems.factors()
    factor = factors[solved.problem, np.arange(count.size)]
    mean = totals["first"] / count[:, None]
    covariance = totals["second"] / count[:, None, None] - mean[:, :, None] * mean[:, None]
    covariance /= np.where(count > 1, count - 1, np.nan)[:, None, None]

    gains = solved.p[:, None] * deviation(solved.means, solved.optimum, ra)
    variance, weight_errors = 0.0, np.zeros_like(solved.weights)
    for k, weights in enumerate(solved.weights):
        served = np.flatnonzero(solved.problem == k)
        inverse = _inverse_on_face(local.hessian[k], weights > 0, local.value[k])
        through_weights = -np.where(weights > 0, gains[served].sum(axis=0), 0) @ inverse
        noise = np.zeros((len(weights), len(weights)))
        for i in served:
            to_gradient = factor[i] * np.column_stack(
                [np.zeros(len(weights)), totals["with_target"][i] / count[i], np.eye(len(weights))]
            )
            to_optimum = solved.weights_vary * through_weights @ to_gradient
            to_optimum[0] = solved.p[i]
            variance += to_optimum @ covariance[i] @ to_optimum
            noise += to_gradient @ covariance[i] @ to_gradient.T
        if solved.weights_vary:
            here = local.value[k], local.gradient[k], local.hessian[k]
            weight_errors[k] = _weight_errors(weights, *here, noise)

    # CCDA has one problem that holds the probabilities, and CCMA one for each pivot.
    served_by = problems.chances[solved.problem, np.arange(count.size)]
    per_loss = (
        np.where(solved.p > 0, factor * units[solved.problem] * solved.p / served_by, 0) / count
    )
    risk = float(per_loss @ totals["squares"])

    def handful(name: str, scale: Array) -> Any:
        scaled = [scale[i] * np.array(one) for i, each in enumerate(totals[name]) for one in each]
        return sum(sorted(scaled, key=lambda one: np.ravel(one)[0])[-HANDFUL:])

    # The deviations sum to zero, so those that are left have this mean.
    pulls, masses = np.transpose([handful(name, solved.p / count) for name in ("highs", "lows")])
    left = np.where(masses < 1 - 1e-9, pulls * [-1, 1] / (1 - masses), 0)
    shifts = displaced(solved.optimum, left, ra) / solved.optimum - 1
    return {
        "risk": risk,
        "optimum_se": unit(np.float64(solved.optimum), ra) * math.sqrt(abs(variance)),
        "weight_se": weight_errors,
        "risk_share_of_few": handful("losses", per_loss) / risk if risk else 0.0,
        "optimum_shift_by_few": shifts[np.abs(shifts).argmax()],
    }
