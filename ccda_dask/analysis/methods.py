"""The two methods: CCDA (Thompson 2019) and CCMA (Thompson, Cross-conditional model averaging)."""

from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis import distribution
from ccda_dask.analysis.loss import order_mean
from ccda_dask.analysis.model_probabilities import model_probabilities
from ccda_dask.analysis.options import Method, Options, Target
from ccda_dask.analysis.risk import Problems, local_risk
from ccda_dask.analysis.sample import Sample
from ccda_dask.analysis.selection import Keep, Selection
from ccda_dask.analysis.stored_options import with_stored_options
from ccda_dask.analysis.supplied_weights import on_simplex, supplied_weights
from ccda_dask.analysis.uncertainty import HANDFUL, Solved, assess, influences
from ccda_dask.analysis.weights import optimal_weights
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.core.status import MAX_GRADIENT, MIN_EIGENVALUE


@with_stored_options
def decide(
    cube: xr.Dataset,
    quantity: str = "ofl",
    ra: float | Sequence[float] = (0, 2),
    p: Any = None,
    *,
    weights: Any = None,
    quantiles: Sequence[float] = (),
    keep: Keep = "converged",
    max_gradient: float = MAX_GRADIENT,
    min_eigenvalue: float = MIN_EIGENVALUE,
    interim: float | Sequence[float] = (),
) -> xr.Dataset:
    """Cross-conditional decision analysis: find one set of weights for all the pivots.

    Each model in turn is the pivot, which is taken as true. The weights are those with which a
    blend of the models' refits has the least expected loss over all the pivots (Thompson 2019).
    For an OFL and an ABC, with any caps, model error and warnings, use `advise`.

    If ``quantity``, ``ra``, ``p`` or ``interim`` is left out, it comes from the ``[analysis]`` of
    the store's study, if that has it.

    Parameters
    ----------
    cube
        From `run`, `open_cube` or `from_estimates`. Pending replicates are left out.
    quantity
        The name of the quantity of interest.
    ra
        One risk aversion or several: 0 is neutral, and above 0 prefers an underestimate.
    p
        The models' probabilities: ``"equal"``, ``"aic"``, ``"bic"``, ``"updated"`` (the study's
        times the AIC likelihoods), a sequence, or a mapping by name. A list of groups, each like
        ``{"p": 0.5, "models": ["a", "b"]}``, has AIC share each probability within its group. By
        default they are the study's if the cube holds them, and otherwise equal.
    weights
        Weights to apply instead of the optimal ones, such as the ``weight`` of another quantity
        or of last year's cube. They are matched by name.
    quantiles
        Levels at which to give the ensemble's ``quantile``.
    keep
        ``"converged"``, or ``"finite"`` to keep failed fits that have a finite estimate.
    max_gradient, min_eigenvalue
        The convergence rule, applied to the stored diagnostics.
    interim
        The catches assumed for the years after the data. Each refit is projected through them with
        its own process error, and the quantity is that of the year that follows. An empty list
        overrides any catches that the study assumes.

    Returns
    -------
    xarray.Dataset
        ``weight``, ``risk``, ``optimum``, ``optimum_se``, ``median``, ``p_star``,
        ``pivot_optimum``, ``usable`` and more, each with its meaning in ``long_name``. It is lazy
        when the cube is: call ``.compute()`` once, since each variable repeats all the work.
    """
    rule = keep, max_gradient, min_eigenvalue
    options = Options(quantity, ra, p, "ccda", None, weights, *rule, interim=interim)
    return analyse(Selection(cube, quantity, options.rule, options.interim), options, quantiles)


@with_stored_options
def average(
    cube: xr.Dataset,
    quantity: str = "ofl",
    ra: float | Sequence[float] = 0,
    p: Any = None,
    *,
    target: Target = "base",
    weights: Any = None,
    quantiles: Sequence[float] = (),
    keep: Keep = "converged",
    max_gradient: float = MAX_GRADIENT,
    min_eigenvalue: float = MIN_EIGENVALUE,
    interim: float | Sequence[float] = (),
) -> xr.Dataset:
    """Cross-conditional model averaging: each pivot has weights of its own.

    The arguments and the result are those of `decide`, except that ``weight`` has a ``pivot``
    dimension. At ``ra = 0``, ``risk`` is the expected mean squared error.

    Parameters
    ----------
    target
        What each pivot's average aims at: its ``"base"`` fit to the observed data, or the
        ``"mean"`` of order ``1 - ra`` of its own refits, as in `decide`.
    """
    rule = keep, max_gradient, min_eigenvalue
    options = Options(quantity, ra, p, "ccma", target, weights, *rule, interim=interim)
    return analyse(Selection(cube, quantity, options.rule, options.interim), options, quantiles)


def analyse(
    selection: Selection,
    options: Options,
    quantiles: Sequence[float] = (),
    solutions: Sequence[Solved] = (),
) -> xr.Dataset:
    """Run either method on a selection, or only describe the ``solutions`` if they are known."""
    method, ras = options.method, options.ra
    levels = [float(level) for level in np.atleast_1d(quantiles)]
    if not all(0 < level < 1 for level in levels):
        raise InputError(f"A quantile's level must lie between 0 and 1, but they are {levels}.")
    per_pivot = ("pivot",) * (method == "ccma")
    outputs = {
        "weight": (("ra", *per_pivot, "candidate"), "the models' weights"),
        "weight_se": (("ra", *per_pivot, "candidate"), "Monte Carlo standard error of a weight"),
        "risk": (("ra",), "expected loss at the weights"),
        "optimum": (("ra",), "the ensemble's mean of order 1 - ra"),
        "optimum_se": (("ra",), "Monte Carlo standard error of the optimum"),
        "median": (("ra",), "the ensemble's median"),
        "p_star": (("ra",), "the ensemble's cumulative probability at the optimum"),
        "pivot_optimum": (("ra", "pivot"), "the target under each pivot"),
        "risk_share_of_few": (("ra",), f"share of the risk from the {HANDFUL} worst replicates"),
        "optimum_shift_by_few": (("ra",), f"relative change without {HANDFUL} extreme estimates"),
        "p": (("pivot",), "probability that the pivot is true"),
        "usable": (("pivot",), "replicates kept"),
        "finished": (("pivot",), "replicates with no pending fit"),
        "failed": (("pivot", "candidate"), "fits not kept, among the finished replicates"),
    }
    coords: dict[str, Any] = {"ra": ras}
    if levels:
        outputs["quantile"] = ("ra", "level"), "the ensemble's quantile"
        coords["level"] = levels
    attrs = {
        "method": method,
        "target": options.aim,
        "weights": "optimal" if options.weights is None else "given",
        "replicates": len(selection.sample.replicates),
    }
    solve = partial(_solve, method, ras, levels, solutions)
    return selection.dataset(solve, inputs_of(selection, options), outputs, coords, attrs)


def inputs_of(selection: Selection, options: Options) -> tuple[Any, Any, Any]:
    """Return the probabilities, any base estimates to aim at, and any weights. Each may be lazy."""
    sample, name, weights = selection.sample, f"base_{options.quantity}", options.weights
    if options.aim == "base" and name not in selection.base:
        raise InputError(
            f"The cube has no base estimates of {options.quantity!r} to aim at. Use "
            "target='mean' (--target mean), or give base= to from_estimates."
        )
    return (
        model_probabilities(selection.base, sample.pivots, options.p),
        selection.base[name].data if options.aim == "base" else None,
        None if weights is None else supplied_weights(weights, options.ra, sample, options.method),
    )


def checked_targets(sample: Sample, base: Array | None, means: Array, ra: float) -> Array:
    """Return each pivot's target: its base estimate if given, else its own order mean."""
    if base is None:
        return means[np.arange(len(means)), sample.own]
    if (is_unfit := ~np.isfinite(base) | ((base <= 0) & (ra != 0))).any():
        pivot = is_unfit.argmax()
        raise InputError(
            f"The base estimate of {sample.quantity!r} is {base[pivot]:g} for model "
            f"{sample.pivots[pivot]!r}, which cannot be a target at ra = {ra:g}. Use target='mean'."
        )
    return base


def solve_one(
    sample: Sample, method: Method, ra: float, p: Array, base: Array | None, given: Array | None
) -> Solved:
    """Find the weights and the optimum at one risk aversion (steps 2d to 6, and 14)."""
    pivots = len(sample.pivots)
    means = sample.order_means(ra)
    targets = checked_targets(sample, base, means, ra)
    conventional = np.eye(len(sample.candidates))[sample.own]
    chances = p[None] if method == "ccda" else np.eye(pivots)
    problems = Problems(ra, chances, np.broadcast_to(targets, chances.shape))
    problem = np.zeros(pivots, int) if method == "ccda" else np.arange(pivots)
    if given is None:
        weights = optimal_weights(sample, problems, chances @ conventional)
    else:
        weights = on_simplex(given)
    optimum = order_mean(means.ravel(), (p[:, None] * weights[problem]).ravel(), ra)
    if not np.isfinite(optimum):
        raise FloatingPointError("the order mean is not finite")
    return Solved(problems, problem, weights, p, means, optimum, base is None, given is None)


def _solve(
    method: Method,
    ras: list[float],
    levels: list[float],
    solutions: Sequence[Solved],
    sample: Sample,
    p: Array,
    base: Array | None,
    given: Array | None,
) -> dict[str, Any]:
    sample.check(ras)
    sample.warn_if_pending()
    chosen = [None] * len(ras) if given is None else given
    pairs = zip(ras, chosen, strict=True)
    searches = [partial(solve_one, sample, method, ra, p, base, weights) for ra, weights in pairs]
    solutions = solutions or sample.together(searches)
    works = [
        (
            partial(influences, sample, solved),
            partial(local_risk, sample, solved.problems, solved.weights),
            partial(distribution.quantiles, sample, solved.mass(sample), [0.5, *levels]),
            partial(distribution.cumulative, sample, solved.mass(sample), [solved.optimum]),
        )
        for solved in solutions
    ]
    found, results = iter(sample.together([work for four in works for work in four])), []
    for solved in solutions:
        totals, local, (median, *others), (below,) = islice(found, 4)
        result: dict[str, Any] = assess(sample, solved, totals, local) | {
            "weight": solved.weights,
            "optimum": solved.optimum,
            "median": median,
            "quantile": np.array(others),
            "p_star": below,
            "pivot_optimum": solved.problems.targets[0],
        }
        if method == "ccda":
            result |= {name: result[name][0] for name in ("weight", "weight_se")}
        results.append(result)
    counts = {name: sample.census[name] for name in ("usable", "finished", "failed")}
    return {name: [result[name] for result in results] for name in results[0]} | counts | {"p": p}
