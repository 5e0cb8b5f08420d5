"""The overfishing limit and the acceptable biological catch (Thompson 2019, Discussion)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.advice.averaged_inputs import has_max_abc, max_abc_by_approach
from ccda_dask.advice.checklist import lacks
from ccda_dask.advice.early_catches import early_catches
from ccda_dask.advice.ices_by_age import NEEDS, has_trigger, ices_by_age
from ccda_dask.advice.remarks import basis_of, status_basis, years_of
from ccda_dask.advice.sensitivity import sensitivity
from ccda_dask.advice.stock_status import status_of, without_status
from ccda_dask.advice.warnings import bias_of, concerns
from ccda_dask.analysis import distribution
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.model_probabilities import aic_differences
from ccda_dask.analysis.options import Method, Options, Target
from ccda_dask.analysis.selection import Keep, is_ofl
from ccda_dask.analysis.stored_options import study_of, with_stored_options
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, warn
from ccda_dask.core.status import MAX_GRADIENT, MIN_EIGENVALUE
from ccda_dask.cube.dynamics import is_production, state_names
from ccda_dask.cube.evidence import catches_of
from ccda_dask.cube.interim import SHORT
from ccda_dask.cube.labels import label_attrs
from ccda_dask.forecast.ices_rule import RULE, ices_advice, ices_reason
from ccda_dask.pstar.buffers import multiplier, p_star_of


@with_stored_options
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
    model_error: float = 0.0,
    overfished_below: float = 1.0,
    interim: float | Sequence[float] = (),
) -> xr.Dataset:
    """Give the OFL and the ABC, with their sensitivity, and warn of what weakens them.

    The OFL is the optimum at ``ra = 0``. An ABC is the optimum at an ``ra`` above 0, held to the
    mean of order ``1 - ra`` of the OFL's own ensemble, and to the ABC at any lower ``ra``. It
    computes at once. The arguments that are not listed are those of `decide` and `average`.
    One that is left out comes from the ``[analysis]`` of the store's study, if that has it.

    Parameters
    ----------
    method
        ``"ccda"`` or ``"ccma"``.
    cap_at_median
        Hold the OFL and each ABC to the median of its own ensemble.
    cap
        A quantity, such as ``"max_abc"``, whose risk-neutral optimum the ABC may not exceed.
        ``"none"`` lifts the study's.
    p_star
        The percentile of the risk-neutral ensemble to give beside the ABC.
    sigma
        For the P* rule, which by default takes the sigma that the risk-neutral ensemble implies.
    model_error
        The log-sd of an error that all the models share. It leaves the OFL as it is, widens its
        distribution and the status, and multiplies the ABC by ``exp(-ra model_error² / 2)``.
    overfished_below
        The share of Bmsy below which the stock is overfished.

    Returns
    -------
    xarray.Dataset
        The result of `decide` or `average`, with ``ofl``, ``abc``, ``buffer`` and more, each with
        its meaning in ``long_name``. ``rule_optimum``, ``rule_change`` and ``rule_usable`` are for
        other convergence rules, and for AIC probabilities. The attributes ``warnings`` and
        ``warning_codes`` have a line for each warning.
    """
    if 0 not in np.atleast_1d(getattr(weights, "ra", 0)) and np.ndim(weights.ra):
        raise InputError("The OFL needs weights at ra = 0. Include 0 in the ra of those weights.")
    rule, caps = (keep, max_gradient, min_eigenvalue), (cap_at_median, cap)
    risks = p_star, sigma, model_error, overfished_below, interim
    options = Options(quantity, ra, p, method, target, weights, *(*rule, *caps, *risks))
    return advice_of(Analysis(cube, options))


def _stock(analysis: Analysis) -> xr.Dataset:
    """Return those of the catches, the status and the ICES rule's advice that the cube allows."""
    cube, quantity, stock = analysis.cube, analysis.options.quantity, xr.Dataset()
    if not without_status(cube):
        projected = state_names(cube) if is_production(cube) else []
        by_age = [*state_names(cube), *NEEDS] if quantity == "ofl" and has_trigger(cube) else []
        mixture = analysis.for_status().mixture(["b_bmsy", "f_fmsy", "u_umsy", *projected, *by_age])
        stock = status_of(mixture).compute()
        if quantity == "ofl" and projected:
            median = stock["b_bmsy"].sel(statistic="median").item()
            about = {"long_name": "the catch by the ICES rule", "reason": ices_reason(median)}
            stock["ices_advice"] = (), ices_advice(mixture, median), about | {"rule": RULE}
        if by_age:
            stock = stock.assign(ices_by_age(mixture).data_vars)
    if SHORT in cube:
        mixture = analysis.mixture()
        is_short = (analysis.cube[SHORT] > 0) & mixture.usable
        count, share = int(is_short.sum()), float(mixture.chance(is_short))
        stock["interim_short"] = (), count, {"long_name": "refits short of an interim catch"}
        meaning = "their share of the risk-neutral ensemble"
        stock["p_interim_short"] = (), share, {"long_name": meaning}
    if is_ofl(quantity):
        stock = stock.assign(catches_of(cube).data_vars)
    return stock


def abcs_of(limits: Limits, ras: Sequence[float]) -> tuple[Array, Array]:
    """Return the ABC at each ``ra``, or NaN unless it is above 0, and what caps each."""
    abcs, caps = zip(*(limits.abc(ra) if ra > 0 else (np.nan, "") for ra in ras), strict=True)
    return np.array(abcs), np.array(caps)


def _implied_sigma(analysis: Analysis) -> float:
    log_sd = distribution.log_sd(analysis.sample, analysis.mass())
    return np.hypot(log_sd, analysis.options.model_error)


def sigma_of(analysis: Analysis) -> float:
    """Return the P* rule's sigma: the one that is given, or else the ensemble's own."""
    return _implied_sigma(analysis) if analysis.options.sigma is None else analysis.options.sigma


def advice_of(analysis: Analysis) -> xr.Dataset:
    """Return the result of `advise`."""
    options, result, limits = analysis.options, analysis.result(), Limits(analysis)
    ofl, (abc, limit) = limits.ofl, abcs_of(limits, options.ra)
    plain = Limits(analysis.without_model_error()) if options.model_error else limits
    plain_abc = abcs_of(plain, options.ra)[0] if options.model_error else abc
    sigma = sigma_of(analysis)
    implied = sigma if options.sigma is None else _implied_sigma(analysis)
    weights = analysis.solve(0).weights[analysis.solve(0).problem]
    by_rule = ofl * multiplier(sigma, options.p_star)
    lower, median, upper, percentile = analysis.quantiles([0.05, 0.5, 0.95, options.p_star])
    bias, bias_error = bias_of(analysis)
    added = {
        "ofl": ((), ofl, "the risk-neutral optimum, after any cap"),
        "ofl_limit": ((), limits.ofl_limit, "what capped the OFL, if anything"),
        "ofl_lower": ((), lower, "the 5th percentile of the risk-neutral ensemble"),
        "ofl_median": ((), median, "its median"),
        "ofl_upper": ((), upper, "its 95th percentile"),
        "ofl_weight": (("pivot", "candidate"), weights, "the weights of the OFL"),
        "abc": ("ra", abc, "the risk-averse optimum, after the model error and any cap"),
        "abc_limit": ("ra", limit, "what capped the ABC, if anything"),
        "buffer": ("ra", 1 - abc / (ofl or np.nan), "the share by which the ABC is below the OFL"),
        "model_error_buffer": (
            "ra",
            plain_abc / (plain.ofl or np.nan) - abc / (ofl or np.nan),
            "how much smaller that buffer would be without the model error",
        ),
        "abc_p_star": (
            "ra",
            analysis.cumulative(abc),
            "the ABC's place in the risk-neutral ensemble",
        ),
        "buffer_p_star": ("ra", p_star_of(abc / (ofl or np.nan), sigma), "the P* of that buffer"),
        "p_star_abc": ((), percentile, "the risk-neutral P* percentile"),
        "implied_sigma": ((), implied, "the log-scale sd of the risk-neutral ensemble"),
        "sigma_abc": ((), by_rule, "the ABC by the P* rule"),
        "sigma_abc_place": (
            (),
            analysis.cumulative(np.array([by_rule]))[0],
            "its place in that ensemble",
        ),
        "delta_aic": ("pivot", aic_differences(analysis.cube), "the base fit's AIC less the least"),
        "bias": ("pivot", bias, "the mean of the model's own refits over its base fit, less 1"),
        "bias_se": ("pivot", bias_error, "its Monte Carlo standard error"),
    }
    for name, (dims, values, meaning) in added.items():
        result[name] = dims, values, {"long_name": meaning}
    result = result.assign(sensitivity(analysis, result).data_vars)
    result = result.assign(_stock(analysis).data_vars)
    if has_max_abc(analysis.cube):
        result["max_abc"] = max_abc_by_approach(analysis)
    found = concerns(analysis, result)
    for code, message in found:
        warn(code, message)
    if pending := analysis.sample.pending_notice():
        found.insert(0, ("pending", pending))
    return result.assign_attrs(
        **label_attrs(study_of(analysis.cube)),
        **years_of(analysis.cube, options.quantity),
        basis=basis_of(analysis.cube, options.quantity),
        status_basis=" ".join(status_basis(analysis.cube)),
        lacks=lacks(analysis.cube),
        early_catches=early_catches(analysis.cube),
        model_error=options.model_error,
        overfished_below=options.overfished_below,
        p_star_level=options.p_star,
        sigma=sigma,
        cap=options.cap or "",
        cap_at_median=int(options.cap_at_median),
        warnings="\n".join(" ".join(message.splitlines()) for _, message in found),
        warning_codes="\n".join(code for code, _ in found),
    )
