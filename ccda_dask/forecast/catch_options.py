"""What other catches and rates of fishing would do, and the most that can be caught at a risk."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.mixture import Mixture
from ccda_dask.analysis.selection import cube_behind, held_in_memory, is_ofl
from ccda_dask.analysis.stored_options import completed, options_behind, study_of
from ccda_dask.analysis.tables import with_ra
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, whole_number
from ccda_dask.cube.dynamics import checked_dynamics, state_names
from ccda_dask.cube.evidence import catches_of
from ccda_dask.cube.interim import interim_of
from ccda_dask.forecast.projection import projected
from ccda_dask.forecast.scenarios import (
    Scenario,
    checked_years,
    constant_catches,
    multiples,
    yearly_catches,
)

# A chance of one half counts as that, however the masses round.
_ROUNDING = 1e-9
_CATCH_TOLERANCE = 1e-4
_STATED = "model_error", "overfished_below"


def _under_interim(cube: xr.Dataset, result: xr.Dataset, interim: Any) -> xr.Dataset:
    """Return the result, or the same analysis again if other interim catches are asked for."""
    if interim is None:
        return result
    options = replace(options_behind(cube, with_ra(result)), interim=interim)
    if options.interim == interim_of(result):
        return result
    later = Analysis(cube, options).result()
    return later.assign_attrs(
        {n: v for n, v in result.attrs.items() if n != "interim"} | later.attrs
    )


def _of_ofl(cube: xr.Dataset, result: xr.Dataset) -> Analysis:
    """Return the analysis of the OFL, under a result's options."""
    options = options_behind(cube, with_ra(result))
    if not is_ofl(options.quantity):
        # The result's "ofl" and "abc" are of another quantity, and so are no catches.
        cap = options.cap or completed(study_of(cube), {"quantity": "ofl"}).get("cap")
        options = replace(options, quantity="ofl", cap=cap)
    return Analysis(cube, options)


def _limits(cube: xr.Dataset, result: xr.Dataset) -> tuple[float, list[float], str | None]:
    """Return the OFL, any ABC at a result's first ``ra`` above 0, and the quantity of its cap."""
    result = with_ra(result)
    averse = [ra for ra in result["ra"].values.tolist() if ra > 0][:1]
    if "ofl" in result and is_ofl(result.attrs["quantity"]):
        abcs = result["abc"].sel(ra=averse).values.tolist()
        return float(result["ofl"]), abcs, result.attrs["cap"]
    analysis = _of_ofl(cube, result)
    limits = Limits(analysis)
    return limits.ofl, [limits.abc(ra)[0] for ra in averse], analysis.options.cap


def _usual_catches(cube: xr.Dataset, result: xr.Dataset) -> dict[float, str]:
    ofl, abcs, _ = _limits(cube, result)
    levels = {share * ofl: f"{share:.0%} of the OFL" for share in (0.5, 0.75, 1.25)}
    levels[float(catches_of(cube).get("recent_catch", 0))] = "the recent catch"
    return levels | dict.fromkeys(abcs, "ABC") | {0.0: "no fishing", ofl: "OFL"}


def _abc_rule(cube: xr.Dataset, result: xr.Dataset, years: int) -> Scenario:
    _, abcs, cap = _limits(cube, result)
    if not abcs:
        raise InputError("The ABC rule needs a risk aversion above 0. Add one, as in --ra 0,2.")
    follows = {"ofl": abcs[0]}
    if cap == "max_abc":
        limits = Limits(analysis := _of_ofl(cube, result))
        ra = next(ra for ra in analysis.options.ra if ra > 0)
        follows = {"ofl": limits.abc(ra, is_capped=False)[0], **limits.caps}
    levels = np.full(years, abcs[0])
    return Scenario("abc_rule", levels, "the ABC rule", follows=tuple(follows.items()))


def _largest_catch(cube: xr.Dataset, mixture: Mixture, years: int, risk: float, seed: int) -> float:
    """Return the largest constant catch whose chance of overfishing is never above ``risk``."""
    from scipy.optimize import brentq  # Half a second to import, which other forecasts are spared.

    excesses = {0.0: -risk}

    def excess(catch: float) -> float:
        if catch not in excesses:
            chances = projected(cube, mixture, constant_catches([catch], years), seed, ())
            excesses[catch] = float(chances["p_overfishing"].max()) - risk - _ROUNDING
        return excesses[catch]

    at_fmsy = projected(cube, mixture, multiples("fmsy", 1, 1), seed, ["caught"])["caught"]
    low, high = 0.0, float(at_fmsy.max())
    if not high > 0:
        return 0.0
    while excess(high) <= 0:
        low, high = high, 2 * high
    brentq(excess, low, high, xtol=1e-9 * high, rtol=_CATCH_TOLERANCE)
    return max(catch for catch, over in excesses.items() if over <= 0)


def _rebuilt_year(years: Array, p_overfished: Array) -> Array:
    is_rebuilt = p_overfished <= 0.5 + _ROUNDING
    return np.where(is_rebuilt.any(axis=-1), years[is_rebuilt.argmax(axis=-1)], np.nan)


def catch_options(
    cube: xr.Dataset,
    result: xr.Dataset,
    catches: Sequence[float] | None = None,
    years: int = 10,
    *,
    seed: int = 1,
    interim: float | Sequence[float] | None = None,
    f: float | Sequence[float] = (),
    last_f: float | Sequence[float] = (),
    yearly: Sequence[Any] = (),
    abc_rule: bool = False,
    risk: float | None = None,
) -> xr.Dataset:
    """Project every refit under each scenario: the Kobe strategy matrix. Nothing is refitted.

    Parameters
    ----------
    result
        Of `advise`, `decide` or `average`. Its weights, the model error and the threshold for
        overfished are taken as in `stock_status`.
    catches
        Constant catches. If no scenario is given, they are nothing, the recent catch, the ABC, and
        some shares of the OFL.
    seed
        For the process errors, and the draws of any model error.
    interim
        The catches assumed before the first year. By default they are the result's.
    f, last_f
        Multiples of each refit's Fmsy, and of its F in the year before the first.
    yearly
        Catches by year, whose last goes on to the end; or several such lists.
    abc_rule
        Add a scenario that starts at the ABC of the result's first ``ra`` above 0. Each refit's
        later catches rise and fall with its own OFL, and a cap at maxABC moves with its maxABC.
    risk
        Add ``largest_catch``, the constant catch whose chance of overfishing is at most this in
        every year. It is computed at once.

    Returns
    -------
    xarray.Dataset
        The chances ``p_overfishing``, ``p_overfished``, ``p_green`` and ``p_short``, on (scenario,
        year). The median and 90% interval of ``caught``, ``biomass``, ``b_bmsy``, ``f`` and
        ``f_fmsy``, on ``statistic`` too. Each scenario's ``label`` and ``rebuilt_year``. If all
        are constant catches, the first dimension is ``catch``. It is lazy when the cube is.
    """
    seed, years = whole_number("seed", seed, 0), checked_years(years)
    if risk is not None and not (isinstance(risk, int | float) and 0 < risk < 1):
        raise InputError(f"The risk must lie between 0 and 1, as 0.4 does, but is {risk!r}.")
    others = yearly_catches(yearly, years) + multiples("fmsy", f, years)
    others += multiples("last_f", last_f, years)
    scenarios = [] if catches is None else constant_catches(catches, years)
    cube = cube_behind(cube, result)
    checked_dynamics(cube)
    if risk is not None:  # The search reads the fits many times.
        cube = held_in_memory(cube, [*state_names(cube), "ofl", "status"])
    result = _under_interim(cube, result, interim)
    mixture = Mixture.behind(cube, result)
    if not (scenarios or others or abc_rule):
        scenarios = constant_catches(_usual_catches(cube, result), years)
    scenarios += others + ([_abc_rule(cube, result, years)] if abc_rule else [])

    options = projected(cube, mixture, scenarios, seed)
    options["label"] = "scenario", [scenario.label for scenario in scenarios]
    options["rebuilt_year"] = xr.apply_ufunc(
        _rebuilt_year,
        options["year"],
        options["p_overfished"],
        input_core_dims=[["year"], ["year"]],
        dask="parallelized",
        output_dtypes=[float],
        keep_attrs=False,
    ).assign_attrs(long_name="the first year that ends with p_overfished at one half or less")
    options.attrs = {name: getattr(mixture.options, name) for name in _STATED} | {"seed": seed}
    if interim := interim_of(result):
        options.attrs["interim"] = list(interim)
    if risk is not None:
        about = {
            "long_name": "the largest constant catch at that risk of overfishing",
            "risk": risk,
        }
        options["largest_catch"] = (), _largest_catch(cube, mixture, years, risk, seed), about
    constant = [s.levels[0] if s.is_constant_catch else np.nan for s in scenarios]
    options = options.assign_coords(catch=("scenario", constant))
    if not np.isnan(constant).any():
        return options.swap_dims(scenario="catch")
    options["kind"] = "scenario", [scenario.kind for scenario in scenarios]
    names = [f"{s.levels[0]:.10g}" if s.is_constant_catch else s.label for s in scenarios]
    return options.assign_coords(scenario=names)
