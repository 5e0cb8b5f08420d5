"""The risk aversion that an existing harvest policy implies (Thompson 2019, Discussion)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import LADDER, Limits
from ccda_dask.analysis.options import Method, Options, Target
from ccda_dask.analysis.selection import Keep
from ccda_dask.analysis.stored_options import with_stored_options
from ccda_dask.core.errors import InputError, RunError
from ccda_dask.core.probabilities import checked_p_star
from ccda_dask.core.status import MAX_GRADIENT, MIN_EIGENVALUE


@with_stored_options
def implied_ra(
    cube: xr.Dataset,
    quantity: str = "ofl",
    p: Any = None,
    *,
    buffer: float | None = None,
    p_star: float | None = None,
    method: Method = "ccda",
    target: Target | None = None,
    weights: Any = None,
    cap_at_median: bool = False,
    cap: str | None = None,
    keep: Keep = "converged",
    max_gradient: float = MAX_GRADIENT,
    min_eigenvalue: float = MIN_EIGENVALUE,
    model_error: float = 0.0,
    interim: float | Sequence[float] = (),
) -> float:
    """Return the ``ra`` nearest 0 whose ABC, after any cap, is that of a buffer, or of a P*.

    Unless given, the weights are optimised at each ``ra``. Other arguments are those of `advise`.

    Parameters
    ----------
    buffer
        The share by which the ABC is below the OFL: 0.1 for an ABC of 90% of the OFL.
    p_star
        The percentile of the risk-neutral ensemble at which the ABC is set.
    """
    rule, caps = (keep, max_gradient, min_eigenvalue), (cap_at_median, cap)
    options = Options(
        quantity,
        0,
        p,
        method,
        target,
        weights,
        *rule,
        *caps,
        model_error=model_error,
        interim=interim,
    )
    return ra_of_policy(Analysis(cube, options), buffer, p_star)


def ra_of_policy(
    analysis: Analysis, buffer: float | None = None, p_star: float | None = None
) -> float:
    """Return the result of `implied_ra`."""
    from scipy.optimize import brentq  # Half a second to import, which other advice is spared.

    if (buffer is None) == (p_star is None):
        raise InputError("Give either a buffer or a P*.")
    if buffer is not None and not 0 <= buffer < 1:
        raise InputError(f"The buffer must be from 0 to below 1, as 0.1 is, but is {buffer!r}.")
    limits = Limits(analysis)
    if p_star is not None:
        abc = analysis.quantile(checked_p_star(p_star))
    else:
        abc = limits.ofl * (1 - (buffer or 0))
    highest, cap = limits.abc(0)
    if cap and highest < abc:
        raise InputError(f"No ra gives an ABC of {abc:.4g}: {cap} holds it to {highest:.4g}.")

    def excess(ra: float) -> float:
        if ra >= 0:
            return limits.abc(ra)[0] / abc - 1
        return analysis.solve(ra).optimum * analysis.error.order_mean(ra) / abc - 1

    # A percentile can lie above the mean, which only a taste for risk would choose.
    direction = np.sign(highest - abc)
    if not direction:
        return 0.0
    previous = 0.0
    for ra in direction * np.array(LADDER):
        try:
            crossed = direction * excess(ra) <= 0
        except RunError:
            break
        if crossed:
            root = float(brentq(excess, previous, ra, xtol=1e-7))
            if abs(excess(root)) > 1e-3:
                raise InputError(
                    f"No ra gives an ABC of {abc:.4g}: the weights, and with them the optimum, "
                    f"jump past it at ra = {root:.3g}."
                )
            return root
        previous = ra
    raise InputError(
        f"No ra from 0 to {previous:g} gives an ABC of {abc:.4g}, against an OFL of "
        f"{limits.ofl:.4g}. The ensemble is too narrow: try a smaller buffer or a larger P*."
    )
