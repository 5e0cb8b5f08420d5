"""How far a base fit would move under other defensible priors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ccda_dask.core.rules import Rules
from ccda_dask.core.status import Status
from ccda_dask.models.binding import Bound
from ccda_dask.models.contract import Fit
from ccda_dask.models.parameters import Prior
from ccda_dask.models.redrawing import SHIFTS

_LARGEST_FACTOR = 2.0


def prior_effects(
    bound: Bound, fit: Fit, priors: Mapping[str, Prior], rules: Rules
) -> dict[str, dict[str, Any]]:
    """Refit with each median divided and multiplied by a ``factor``: one log-sd, or 2 if less.

    ``moved`` holds each single quantity under the two, and NaN where that fit fails.
    """
    if not priors:
        return {}
    owners = np.array([n for n, shape in bound.penalties.items() for _ in np.ndindex(shape)])
    moves = {name: min(each.log_sd, np.log(_LARGEST_FACTOR)) for name, each in priors.items()}
    shifts = [sign * move * (owners == name) for name, move in moves.items() for sign in (-1, 1)]
    count, layout = len(shifts), bound.layout
    lanes = bound.after(fit).lanes(count) | bound.placed({SHIFTS: np.transpose(shifts)})
    starts, free = (
        np.repeat(each[:, None], count, 1) for each in (layout.pack(fit.parameters), layout.free)
    )
    end, _ = bound.solve(starts, free, lanes, rules, [fit] * count)
    found = {
        name: np.where(end.status == Status.CONVERGED, values, np.nan).reshape(-1, 2).tolist()
        for name, values in end.quantities.items()
        if values.ndim == 1 and not name.startswith("_")
    }
    return {
        name: {
            **prior._asdict(),
            "factor": float(np.exp(moves[name])),
            "moved": {quantity: pairs[at] for quantity, pairs in found.items()},
        }
        for at, (name, prior) in enumerate(priors.items())
    }
