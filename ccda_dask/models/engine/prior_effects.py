"""How far a base fit would move under other defensible priors."""

from typing import Any

import numpy as np

from ccda_dask.core.rules import Rules
from ccda_dask.core.status import Status
from ccda_dask.models.contract import Fit
from ccda_dask.models.engine.binding import Bound
from ccda_dask.models.engine.redrawing import SHIFTS

_LARGEST_FACTOR = 2.0


def prior_effects(bound: Bound, fit: Fit, rules: Rules) -> dict[str, dict[str, Any]]:
    """Refit with each median divided and multiplied by a ``factor``: one log-sd, or 2 if less.

    ``moved`` holds each single quantity under the two, and NaN where that fit fails.
    """
    if not (priors := {**bound.layout.priors, **bound.specification.priors}):
        return {}
    owners = np.array([n for n, shape in bound.penalties.items() for _ in np.ndindex(shape)])
    moves = {name: min(prior.log_sd, np.log(_LARGEST_FACTOR)) for name, prior in priors.items()}
    shifts = [sign * move * (owners == name) for name, move in moves.items() for sign in (-1, 1)]
    count, layout = len(shifts), bound.layout
    lanes = bound.after(fit).lanes(count) | bound.placed({SHIFTS: np.transpose(shifts)})
    starts = np.tile(layout.pack(fit.parameters)[:, None], count)
    free = np.tile(layout.free[:, None], count)
    end, _ = bound.solve(starts, free, lanes, rules, [fit.hessian] * count)
    moved = {
        name: np.where(end.status == Status.CONVERGED, values, np.nan).reshape(-1, 2).tolist()
        for name, values in end.quantities.items()
        if values.ndim == 1 and not name.startswith("_")
    }
    return {
        name: {
            **prior._asdict(),
            "factor": float(np.exp(moves[name])),
            "moved": {quantity: pairs[at] for quantity, pairs in moved.items()},
        }
        for at, (name, prior) in enumerate(priors.items())
    }
