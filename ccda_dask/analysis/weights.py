"""The weights of least risk (Thompson 2019, step 6)."""

from functools import partial

import numpy as np

from ccda_dask.analysis.risk import Problems, conditional_risks, local_risk
from ccda_dask.analysis.sample import Sample
from ccda_dask.analysis.simplex import idle_directions, newton_target, smallest_norm
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import RunError

_ITERATIONS = 400
# The optimality condition: a Newton step promises less than this share of the risk.
_SETTLED = 1e-12
# A large cube is spared the pass that would only confirm it: where a step promises less than this,
# and Newton's quadratic convergence leaves the next one less than the risk's own rounding.
_NEARLY, _ROUNDING = 1e-8, 1e-16
_TRIED = 4
_EDGE_SHARES = (0.6, 0.8, 0.95)


def _is_last(promise: float, before: float, risk: float) -> bool:
    """Say whether a step reaches the optimum, from what it and any full step ``before`` promise."""
    if promise <= _SETTLED * risk:
        return True
    is_near = before > 0 and promise <= _NEARLY * risk
    return is_near and promise * (promise / before) ** 2 <= _ROUNDING * risk


def _descend(sample: Sample, problems: Problems, starts: Array) -> tuple[Array, Array, Array]:
    """Run Newton's method from starts on (problem, start, candidate), one pass an iteration.

    Return the weights, the risks in the units of `Problems.factors`, and which have settled.
    """
    shape, count = starts.shape[:2], len(starts) * starts.shape[1]
    problems = problems.take(np.repeat(np.arange(len(starts)), starts.shape[1]))
    best, goal, trial = (starts.reshape(count, -1).copy() for _ in range(3))
    risk, promise, length = np.full(count, np.inf), np.zeros(count), np.ones(count)
    settled, active = np.zeros(count, bool), np.ones(count, bool)
    for _ in range(_ITERATIONS):
        at = np.flatnonzero(active)
        if not at.size:
            break
        local = local_risk(sample, problems.take(at), trial[at])
        for k, value, gradient, hessian in zip(at, *local, strict=True):
            if value <= risk[k] - 1e-4 * length[k] * promise[k] and np.isfinite(hessian).all():
                before = promise[k] * (length[k] == 1 and sample.is_streamed)
                best[k], risk[k], length[k] = trial[k], value, 1
                goal[k] = newton_target(best[k], value, gradient, hessian) if value else best[k]
                promise[k] = gradient @ (best[k] - goal[k])
                if _is_last(promise[k], before, value):
                    best[k], settled[k] = goal[k], True
            else:
                length[k] /= 4
            trial[k] = best[k] + length[k] * (goal[k] - best[k])
            # A step that rounding swallows cannot lower the risk any further.
            is_swallowed = np.allclose(trial[k], best[k], rtol=1e-13, atol=0)
            settled[k] |= np.isfinite(risk[k]) and is_swallowed
            active[k] = np.isfinite(risk[k]) and not settled[k] and length[k] > 1e-30
    return best.reshape(starts.shape), risk.reshape(shape), settled.reshape(shape)


def refined(sample: Sample, problems: Problems, starts: Array) -> Array:
    """Descend from starts on (problem, start, candidate), and keep each problem's best end."""
    weights, risk, settled = _descend(sample, problems, starts)
    lowest = risk.min(axis=1)
    if not np.isfinite(lowest).all():
        raise FloatingPointError("the risk is not finite")
    good = settled & (risk <= lowest[:, None] * (1 + 1e-9))
    if not good.any(axis=1).all():
        raise RunError(
            f"The search for the weights of {sample.quantity!r} at ra = {problems.ra:g} did not "
            "settle. Look for extreme estimates among the fits, or use an ra nearer 0."
        )
    return weights[np.arange(len(starts)), np.where(good, risk, np.inf).argmin(axis=1)]


def _ranked(sample: Sample, problems: Problems, choices: Array) -> Array:
    """Order some weights from least risk to most, for each problem."""
    spread = np.broadcast_to(choices, (len(sample.pivots), *choices.shape))
    conditional = conditional_risks(sample, spread, problems.targets[0], problems.ra)
    factors = problems.factors()[0][..., None]
    return choices[np.where(factors > 0, factors * conditional, 0).sum(axis=1).argsort(axis=1)]


def _starts(sample: Sample, problems: Problems, obvious: Array) -> Array:
    """Return starts on (problem, start, candidate): the centre, and the best of each other kind."""
    models = len(sample.candidates)
    corners, even = np.eye(models), np.full(models, 1 / models)
    first, second = np.nonzero(~np.eye(models, dtype=bool))
    edges = [share * corners[first] + (1 - share) * corners[second] for share in _EDGE_SHARES]
    starts = [
        _ranked(sample, problems, obvious)[:, :1],
        np.broadcast_to(even, (len(problems.chances), 1, models)),
        0.9 * _ranked(sample, problems, corners)[:, :_TRIED] + 0.1 * even,
        _ranked(sample, problems, np.vstack(edges))[:, :_TRIED],
    ]
    return np.concatenate(starts, axis=1)


def optimal_weights(sample: Sample, problems: Problems, usual: Array) -> Array:
    """Return the weights on (problem, candidate), for problems that share their targets.

    At ``ra = 0`` the risk is convex. Otherwise it need not be, and the search has several starts.
    One is the best of the ``usual`` weights and each model alone. Newton's method only descends,
    so the optimum is never worse than those.
    """
    count, models = usual.shape
    starts = np.full((count, 1, models), 1 / models)
    if problems.ra != 0 and models > 1:
        obvious = np.vstack([np.eye(models), usual])
        if sample.is_streamed and sample.head is not None:
            return evened(sample, problems, _from_head(sample, sample.head, problems, obvious))
        starts = _starts(sample, problems, obvious)
    return evened(sample, problems, refined(sample, problems, starts))


def _from_head(sample: Sample, head: Sample, problems: Problems, obvious: Array) -> Array:
    """Spare a large cube the starts that, on its first replicates, lead to the same optimum."""
    ends = _descend(head, problems, _starts(head, problems, obvious))[0]
    ends = ends[:, :1] if np.allclose(ends, ends[:, :1], atol=1e-4) else ends
    ranking = partial(_ranked, sample, problems, np.vstack([obvious, ends[:, 0]]))
    optima, ranked = sample.together([partial(refined, sample, problems, ends), ranking])
    # Later replicates may differ, so the obvious weights are judged on them all.
    if np.array_equal(ranked[:, 0], ends[:, 0]):
        return optima
    return refined(sample, problems, np.stack([ranked[:, 0], optima], axis=1))


def evened(sample: Sample, problems: Problems, weights: Array) -> Array:
    """Where the optimum is not unique, take the weights of least norm, so that twins share."""

    totals = sample.census
    shares = (problems.chances > 0) / sample.usable
    grams = np.einsum("kp,pij->kij", shares, totals["gram"])
    squares = shares @ totals["baseline_squares"]
    idle = map(idle_directions, grams, squares)
    return np.array([smallest_norm(*pair) for pair in zip(weights, idle, strict=True)])
