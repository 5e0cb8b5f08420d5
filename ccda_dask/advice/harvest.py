"""The overfishing limit and the acceptable biological catch (Thompson 2019, Discussion)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.advice.buffers import checked_p_star, checked_sigma, multiplier
from ccda_dask.advice.question import Question
from ccda_dask.advice.trust import concerns, sensitivity
from ccda_dask.analysis.methods import Method, Target
from ccda_dask.analysis.selection import Keep, Rule, checked_ra
from ccda_dask.errors import InputError, warn
from ccda_dask.status import MAX_GRADIENT, MIN_EIGENVALUE


def advise(
    cube: xr.Dataset,
    quantity: str = "ofl",
    ra: float | Sequence[float] = (0, 2),
    p: Any = None,
    *,
    method: Method = "ccda",
    target: Target | None = None,
    weights: Any = None,
    cap_at_median: bool = False,
    cap: str | None = None,
    p_star: float = 0.45,
    sigma: float | None = None,
    keep: Keep = "converged",
    max_gradient: float = MAX_GRADIENT,
    min_eigenvalue: float = MIN_EIGENVALUE,
) -> xr.Dataset:
    """Give the OFL and the ABC, with their sensitivity, and warn of what weakens them.

    The OFL is the optimum at ``ra = 0``, and an ABC is the optimum at an ``ra`` above 0. It
    computes at once. The arguments that are not listed are those of `decide` and `average`.

    Parameters
    ----------
    method
        ``"ccda"`` or ``"ccma"``.
    cap_at_median
        Hold the OFL and each ABC to the median of its own ensemble.
    cap
        A quantity, such as ``"max_abc"``, whose risk-neutral optimum the ABC may not exceed.
    p_star
        The percentile of the risk-neutral ensemble to give beside the ABC.
    sigma
        For the P* rule, which by default takes the sigma that the risk-neutral ensemble implies.

    Returns
    -------
    xarray.Dataset
        The result of `decide` or `average`, with ``ofl``, ``p_star_abc``, ``implied_sigma``
        and ``sigma_abc``; ``abc``, ``abc_limit``, ``buffer`` and ``abc_p_star`` on ``ra``; and
        ``rule_optimum``,
        ``rule_change`` and ``rule_usable`` for other convergence rules. The attribute
        ``warnings`` holds the warnings, one to a line.
    """
    ras, level = checked_ra(ra), checked_p_star(p_star)
    if 0 not in np.atleast_1d(getattr(weights, "ra", 0)) and np.ndim(weights.ra):
        raise InputError("The OFL needs weights at ra = 0. Include 0 in the ra of those weights.")
    rule = Rule(keep, max_gradient, min_eigenvalue)
    question = Question.checked(cube, quantity, p, method, target, rule=rule, weights=weights)
    result = question.result(ras)
    neutral = question.solve(0)

    averse = np.array(ras) > 0
    ofl, ofl_limit = neutral.optimum, ""
    ceilings = {"": result["optimum"].values}
    if cap_at_median:
        ceilings["the median"] = result["median"].values
        if (median := question.quantile(neutral, 0.5)) < ofl:
            ofl, ofl_limit = median, "the median"
    if cap is not None:
        ceilings[cap] = np.full(
            len(ras), replace(question, quantity=cap, weights=None).solve(0).optimum
        )
    ceilings["the OFL"] = np.full(len(ras), ofl)
    stacked = np.array(list(ceilings.values()))
    abc = np.where(averse, stacked.min(axis=0), np.nan)
    limit = np.where(averse, np.array(list(ceilings))[stacked.argmin(axis=0)], "")

    implied = question.log_sd(neutral)
    by_rule = ofl * multiplier(implied if sigma is None else checked_sigma(sigma), level)
    added = {
        "ofl": ((), ofl, "the risk-neutral optimum, after any cap"),
        "ofl_limit": ((), ofl_limit, "what capped the OFL, if anything"),
        "abc": ("ra", abc, "the risk-averse optimum, after any cap"),
        "abc_limit": ("ra", limit, "what capped the ABC, if anything"),
        "buffer": ("ra", 1 - abc / (ofl or np.nan), "the share by which the ABC is below the OFL"),
        "abc_p_star": ("ra", question.cumulative(neutral, abc), "risk-neutral P(OFL <= ABC)"),
        "p_star_abc": ((), question.quantile(neutral, level), "the risk-neutral P* percentile"),
        "implied_sigma": ((), implied, "the log-scale sd of the risk-neutral ensemble"),
        "sigma_abc": ((), by_rule, "the ABC by the P* rule"),
    }
    result = result.assign(
        {name: (*each[:2], {"long_name": each[2]}) for name, each in added.items()}
    )
    result = result.assign(sensitivity(question, result).data_vars)
    messages = list(concerns(question, result))
    for exceeding in np.array(ras)[
        result["optimum"].values > neutral.optimum + 1e-9 * abs(neutral.optimum)
    ]:
        if exceeding > 0:
            messages.append(
                f"The optimum at ra = {exceeding:g} is above the risk-neutral one, because its "
                "weights favour models with higher estimates. The ABC is held to the OFL."
            )
    for message in messages:
        warn(message)
    pending = question.sample.pending_notice()
    return result.assign_attrs(
        p_star_level=level,
        sigma=implied if sigma is None else sigma,
        cap=cap or "",
        cap_at_median=int(cap_at_median),
        weights="optimal" if weights is None else "given",
        warnings="\n".join(filter(None, [pending, *messages])),
    )
