"""The fit to the observed data: many starts, the choice among their ends, and what to tell."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.core.rules import Rules
from ccda_dask.core.status import Status
from ccda_dask.fitting.optimiser import Solution
from ccda_dask.models.contract import Fit
from ccda_dask.models.engine.binding import Bound
from ccda_dask.models.engine.prior_effects import prior_effects
from ccda_dask.models.engine.programs import bind
from ccda_dask.models.terms.parameters import Layout

# An interior optimum is no estimate if the likelihood is better than there, by more than a
# likelihood-ratio test at 95% allows, where a parameter runs off.
_SIGNIFICANT = 1.92
_NOTICEABLE = 1e-3
# At this curvature, a change in a parameter's sixth digit spoils the fit.
_KNIFE_EDGE = 1e12
# A search that is cut short this far out, on the optimiser's scale, was running off.
_FAR = 30.0


def base_fit(bound: Bound, rules: Rules) -> Fit:
    """Return the best fit, with what would mend it if it is weak, and the effects of its priors."""
    fit, weak = _search(bound, rules)
    if weak and rules.tries_remedies:
        fit = replace(fit, message=f"{fit.message} {_remedy(bound, rules, weak)}")
    if fit.converged and rules.tries_remedies and not rules.is_format_1:
        fit = replace(fit, priors=prior_effects(bound, fit, rules))
    return fit


def _search(bound: Bound, rules: Rules, held: Sequence[str] = ()) -> tuple[Fit, list[str]]:
    """Return the fit, and the parameters that the data leave in doubt, if any.

    Those ``held`` stay at their declared starts.
    """
    layout, specification = bound.layout, bound.specification
    starts = [{}, *specification.starts()]
    starts += [] if rules.is_format_1 else specification.further_starts(bound.estimates)
    points = np.stack(list(map(layout.pack, starts)), axis=-1)
    free = (layout.free & ~np.isin(layout.owners, held))[:, None].repeat(len(starts), axis=1)
    points = np.where(free, points, points[:, :1])
    end, nll = bound.solve(points, free, bound.lanes(len(starts)), rules)
    lane, message, weak = _choose(end, layout)
    if (on_bounds := np.flatnonzero(layout.on_bounds(end.position[:, lane]))).size:
        where = f"It is a boundary fit, with {_values(end, layout, lane, on_bounds)}."
        message = f"{message} {where}".strip()
    fit = replace(bound.fit_of(end, nll, lane), message=message)
    if fit.converged and not rules.is_format_1 and not held:
        fit = bound.after(fit).described(fit, end.position[:, lane], rules)
    return fit, weak


def _choose(end: Solution, layout: Layout) -> tuple[int, str, list[str]]:
    """Pick the lane that stands for the fit, and say what a user should know about it."""
    objective = np.where(end.status == Status.NOT_FINITE, np.inf, end.objective)
    if np.isinf(objective).all():
        return 0, "Every start gave impossible values. Check the data and the starting values.", []
    converged = end.status == Status.CONVERGED
    best = int(np.where(converged, objective, np.inf).argmin())
    on_edge = ~converged & (np.diagonal(end.hessian).max(axis=1) > _KNIFE_EDGE) & converged.any()
    lowest = int(np.where(on_edge, np.inf, objective).argmin())
    gap = objective[best] - objective[lowest] if converged.any() else np.inf
    if gap >= _SIGNIFICANT:
        where, weak = _weakest(end, layout, lowest)
        return lowest, f"The likelihood is best where {where}.", weak
    notes, weak = [], []
    if gap >= _NOTICEABLE:
        where, weak = _weakest(end, layout, lowest)
        notes.append(
            f"This is the best interior optimum, but the negative log-likelihood is lower by "
            f"{gap:.2g} where {where}. The data say little about that."
        )
    if objective[edge := int(objective.argmin())] < objective[lowest] - _NOTICEABLE:
        values = _values(end, layout, edge, np.flatnonzero(layout.free)[:6])
        notes.append(
            f"The negative log-likelihood is {objective[best]:.2f} here, but only "
            f"{objective[edge]:.2f} at {values}. That fit is not used, because it stands on a "
            "knife edge: a change in a parameter's sixth digit spoils it. Doubt this model."
        )
    return best, " ".join(notes), weak


def _values(end: Solution, layout: Layout, lane: int, chosen: Array, verb: str = "=") -> str:
    values = layout.natural(end.position)[:, lane]
    values = np.where(layout.on_bounds(end.position[:, lane]), values.round(3), values)
    return ", ".join(
        f"{layout.labels[at]} {verb} {values[at]:{',.0f' if 1e3 <= values[at] < 1e9 else '.3g'}}"
        for at in chosen
    )


def _weakest(end: Solution, layout: Layout, lane: int) -> tuple[str, list[str]]:
    """Word how a search ended, by the parameters that lead its flattest direction."""
    free, status = np.flatnonzero(layout.free), Status(end.status[lane])
    direction = np.abs(np.linalg.eigh(end.hessian[..., lane][np.ix_(free, free)])[1][:, 0])
    leading = free[direction > 0.7 * direction.max()][:3]
    is_far = abs(end.position[:, lane] - layout.pack({}))[leading].max() > _FAR
    if status is Status.FLAT_HESSIAN or is_far:
        words = _values(end, layout, lane, leading, "runs off to")
    else:
        words = f"{_values(end, layout, lane, leading)}, but there {status.reason}"
    return words, list(dict.fromkeys(layout.owners[at] for at in leading))


def _remedy(bound: Bound, rules: Rules, weak: Sequence[str]) -> str:
    """Try the model's own remedies, then holding the weak parameters. Word the first that works."""

    def works(other: Bound, held: Sequence[str] = ()) -> bool:
        fit = _search(other, rules, held)[0]
        return fit.converged and not fit.message

    tried = []
    for keys, model in bound.specification.remedies(weak):
        with suppress(InputError):
            if works(bind(model.specify(bound.specification.data))):
                own = " Take a prior's values from what is known of the stock." * ("priors" in keys)
                return f"It converges with {keys}.{own}"
        tried.append(keys)
    start = bound.layout.unpack(bound.layout.pack({}))
    held = " and ".join(f"{name} fixed at {np.ravel(start[name])[0]:.3g}" for name in weak)
    if (bound.layout.free & ~np.isin(bound.layout.owners, weak)).any() and works(bound, weak):
        return f"It converges with {held}. Take such a value from what is known of the stock."
    return f"These were tried, and do not mend it: {'; '.join([*tried, held])}. Use another model."
