"""The weights of least risk (Thompson 2019, step 6)."""

import numpy as np

from ccda_dask.analysis.loss import Array
from ccda_dask.analysis.risk import Problems, conditional_risks, local_risk
from ccda_dask.analysis.sample import Part, Sample, Sums
from ccda_dask.analysis.simplex import idle_directions, newton_target, smallest_norm
from ccda_dask.errors import RunError

_ITERATIONS = 400
# The optimality condition: a Newton step promises less than this share of the risk.
_SETTLED = 1e-12
_CORNERS_TRIED = 4
_HEAD_CELLS = 1 << 20


def _descend(sample: Sample, problems: Problems, starts: Array) -> tuple[Array, Array, Array]:
    """Run Newton's method on every problem, one pass an iteration.

    Return the weights, the risks in the units of `Problems.factors`, and which have settled.
    """
    count = len(starts)
    best, goal, trial = starts.copy(), starts.copy(), starts.copy()
    risk, promise, length = np.full(count, np.inf), np.zeros(count), np.ones(count)
    settled, active = np.zeros(count, bool), np.ones(count, bool)
    for _ in range(_ITERATIONS):
        at = np.flatnonzero(active)
        if not at.size:
            break
        for k, value, gradient, hessian in zip(
            at, *local_risk(sample, problems.take(at), trial[at]), strict=True
        ):
            if value <= risk[k] - 1e-4 * length[k] * promise[k] and np.isfinite(hessian).all():
                best[k], risk[k], length[k] = trial[k], value, 1
                goal[k] = newton_target(best[k], value, gradient, hessian) if value else best[k]
                promise[k] = gradient @ (best[k] - goal[k])
                if promise[k] <= _SETTLED * value:
                    best[k], settled[k] = goal[k], True
            else:
                length[k] /= 4
            trial[k] = best[k] + length[k] * (goal[k] - best[k])
            # A step that rounding swallows cannot lower the risk any further.
            settled[k] |= np.isfinite(risk[k]) and np.allclose(
                trial[k], best[k], rtol=1e-13, atol=0
            )
            active[k] = np.isfinite(risk[k]) and not settled[k] and length[k] > 1e-30
    return best, risk, settled


def refined(sample: Sample, problems: Problems, starts: Array) -> Array:
    """Descend from starts on (problem, start, candidate), and keep each problem's best end."""
    count, tries, models = starts.shape
    each = problems.take(np.repeat(np.arange(count), tries))
    weights, risk, settled = _descend(sample, each, starts.reshape(-1, models))
    risk = risk.reshape(count, tries)
    lowest = risk.min(axis=1)
    if not np.isfinite(lowest).all():
        raise FloatingPointError("the risk is not finite")
    good = settled.reshape(count, tries) & (risk <= lowest[:, None] * (1 + 1e-9))
    if not good.any(axis=1).all():
        raise RunError(
            f"The search for the weights of {sample.quantity!r} at ra = {problems.ra:g} did not "
            "settle. Look for extreme estimates among the fits, or use an ra nearer 0."
        )
    chosen = np.arange(count) * tries + np.where(good, risk, np.inf).argmin(axis=1)
    return weights[chosen]


def _starts(sample: Sample, problems: Problems, usual: Array) -> Array:
    """Return starts on (problem, start, candidate). The first is the best obvious choice.

    The obvious ones are equal weights, the ``usual`` ones, and each model alone. Newton's method
    only descends, so the optimum is never worse than any of them.
    """
    count, models = usual.shape
    even = np.full((1, models), 1 / models)
    choices = np.vstack([np.eye(models), even, usual])
    spread = np.broadcast_to(choices, (len(sample.pivots), *choices.shape))
    conditional = conditional_risks(sample, spread, problems.targets[0], problems.ra)
    factors = problems.factors()[0][..., None]
    risks = np.where(factors > 0, factors * conditional, 0).sum(axis=1)
    corners = risks[:, :models].argsort(axis=1)[:, :_CORNERS_TRIED]
    return np.concatenate(
        [
            choices[risks.argmin(axis=1), None],
            np.broadcast_to(even, (count, 1, models)),
            0.9 * np.eye(models)[corners] + 0.1 * even,
        ],
        axis=1,
    )


def optimal_weights(sample: Sample, problems: Problems, usual: Array) -> Array:
    """Return the weights on (problem, candidate), for problems that share their targets.

    At ``ra = 0`` the risk is convex. Otherwise it need not be, and the search has several starts.
    """
    if problems.ra == 0:
        starts = np.full((len(usual), 1, usual.shape[1]), 1 / usual.shape[1])
    else:
        starts = _starts(sample, problems, usual)
    if sample.is_streamed and problems.ra != 0:
        starts = _narrowed(sample, problems, starts)
    return evened(sample, problems, refined(sample, problems, starts))


def _narrowed(sample: Sample, problems: Problems, starts: Array) -> Array:
    """Spare a large cube the starts that, on its first replicates, lead to the same optimum."""
    head = sample.head(max(_HEAD_CELLS // sample.values[..., 0].size, 1))
    if not head.usable.all():
        return starts
    count, tries, models = starts.shape
    each = problems.take(np.repeat(np.arange(count), tries))
    ends = _descend(head, each, starts.reshape(-1, models))[0].reshape(starts.shape)
    if not np.allclose(ends, ends[:, :1], atol=1e-4):
        return np.concatenate([starts[:, :1], ends], axis=1)
    obvious, found = (local_risk(sample, problems, each[:, 0]).value for each in (starts, ends))
    return np.where((found <= obvious)[:, None, None], ends[:, :1], starts[:, :1])


def evened(sample: Sample, problems: Problems, weights: Array) -> Array:
    """Where the optimum is not unique, take the weights of least norm, so that twins share."""

    def sums(part: Part) -> Sums:
        # The estimate nearest zero is a baseline that no wild candidate can disturb.
        baseline = np.abs(part.rows).min(axis=1, keepdims=True)
        edges = part.rows - baseline
        return {"gram": edges.T @ edges, "size": (baseline**2).sum()}

    totals = sample.reduce(sums)
    shares = (problems.chances > 0) / sample.usable
    grams, squares = np.einsum("kp,pij->kij", shares, totals["gram"]), shares @ totals["size"]
    idle = map(idle_directions, grams, squares)
    return np.array([smallest_norm(*pair) for pair in zip(weights, idle, strict=True)])
