"""A step of a stock that is one biomass, for NumPy or JAX. Fits and projections both take it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.population.dynamics import LARGEST_F, Dynamics, State

_NEAREST_TO_FOX = 1e-7
_LEAST_SHARE_LEFT = np.exp(-LARGEST_F)


def _exponent(n: Any, xp: Any) -> Any:
    """Return n - 1, but not zero, so that one formula serves Fox's model too."""
    return xp.where(abs(n - 1) < _NEAREST_TO_FOX, _NEAREST_TO_FOX, n - 1)


def bmsy_over_k(n: Any, xp: Any = np) -> Any:
    """Return ``n^(-1/(n-1))``, with the array library ``xp``."""
    if isinstance(n, int | float) and n == 1:
        return np.exp(-1)
    return xp.exp(-xp.log1p(_exponent(n, xp)) / _exponent(n, xp))


def _growth(log_depletion: Any, r: Any, n: Any) -> Any:
    """Return Pella and Tomlinson's rate of growth, ``r/(n-1) (1 - (B/K)^(n-1))``."""
    if isinstance(n, int | float) and n == 1:
        return -r * log_depletion
    xp = log_depletion.__array_namespace__()
    exponent = _exponent(n, xp)
    return -r / exponent * xp.expm1(exponent * log_depletion)


def following(
    biomass: Any, catch: Any, r: Any, k: Any, n: Any, log: Callable[[Any], Any] = np.log
) -> Any:
    """Return the biomass after a discrete year. Schaefer's shape is spared the logarithm."""
    if isinstance(n, int | float) and n == 2:
        return biomass + r * biomass * (1 - biomass / k) - catch
    return biomass + _growth(log(biomass / k), r * biomass, n) - catch


def following_log(log_depletion: Any, f: Any, r: Any, n: Any, sdb: Any, steps: int) -> Any:
    """Return the mean of ln(B/K) after one of a year's Euler steps, with process error ``sdb``."""
    return log_depletion + (_growth(log_depletion, r, n) - f - sdb**2 / 2) / steps


def recruited(stock: Any, catch: Any, recruits: Any, mortality: Any) -> Any:
    """Return a recruitment model's stock after a year, in which the catch comes first."""
    return recruits + (1 - mortality) * (stock - catch)


def beverton_holt_recruits(stock: Any, umsy: Any, bmsy: Any, mortality: Any) -> Any:
    """Return ``a b x / (b + x)``, in a form that stays exact as the mortality nears 0."""
    total = umsy * (1 - mortality) + mortality
    return total**2 * stock / (mortality + (total - mortality) / bmsy * stock)


def ricker_recruits(stock: Any, umsy: Any, bmsy: Any, mortality: Any) -> Any:
    """Return ``a x exp(-x / b)``, in the same terms."""
    total, xp = umsy * (1 - mortality) + mortality, stock.__array_namespace__()
    return total * stock * xp.exp((1 - mortality / total) * (1 - stock / bmsy))


@dataclass(frozen=True)
class Continuous(Dynamics):
    """Pella and Tomlinson's stock in Euler steps, with one draw of process error for each."""

    @property
    def reads(self) -> tuple[str, ...]:
        """The biomass, the curve of production, and the log-sd of a year's process error."""
        return "biomass", "r", "k", "n", "sdb"

    def prepared(self, quantities: State) -> dict[str, Array]:
        """Add the deterministic reference points."""
        r, k, n = (quantities[name] for name in ("r", "k", "n"))
        return {**quantities, "fmsy": r / n, "bmsy": k * bmsy_over_k(n)}

    def step(self, state: State, f: Array, draws: Array) -> tuple[State, Array]:
        """Fish at a steady rate through the year."""
        r, k, n, sdb = (state[name] for name in ("r", "k", "n", "sdb"))
        log, total, step_sd = np.log(state["biomass"] / k), 0 * f, sdb / np.sqrt(self.draws)
        for draw in draws.T:
            total = total + np.exp(log)
            log = following_log(log, f, r, n, sdb, self.draws) + step_sd * draw
        # An empty stock, whose logarithm gives NaN, stays empty.
        return {"biomass": np.fmax(k * np.exp(log), 0)}, np.fmax(f * k * total / self.draws, 0)


@dataclass(frozen=True)
class Discrete(Dynamics):
    """Pella and Tomlinson's stock in whole years. F is the share of the biomass that is caught."""

    @property
    def reads(self) -> tuple[str, ...]:
        """The biomass and the curve of production, whose shape is ``r / umsy``."""
        return "biomass", "r", "k", "umsy"

    def prepared(self, quantities: State) -> dict[str, Array]:
        """Add the shape and the reference points."""
        fmsy = quantities["umsy"]
        n = quantities["r"] / fmsy
        return {**quantities, "n": n, "fmsy": fmsy, "bmsy": quantities["k"] * bmsy_over_k(n)}

    def step(self, state: State, f: Array, draws: Array) -> tuple[State, Array]:
        """Grow, and take the catch from all but what the largest F would leave."""
        biomass = state["biomass"]
        least = _LEAST_SHARE_LEFT * biomass
        grown = np.fmax(following(biomass, 0, state["r"], state["k"], state["n"]), least)
        catch = np.fmin(f * biomass, grown - least)
        return {"biomass": np.fmax(grown - catch, least)}, catch

    def f_for(self, state: State, catch: Array, draws: Array) -> Array:
        """Return the catch's share of the biomass."""
        return np.where(catch > 0, np.fmin(catch / self.biomass(state), self.largest_f(state)), 0)


@dataclass(frozen=True, kw_only=True)
class Recruiting(Discrete):
    """A stock of survivors and ``recruits``, whose model has its own names for it and for Bmsy."""

    recruits: Callable[..., Array]
    stock: str = "xpro"
    at_msy: str = "xmsy"

    @property
    def reads(self) -> tuple[str, ...]:
        """The stock, and the curve of recruitment in terms of MSY."""
        return self.stock, "umsy", self.at_msy, "natural_mortality"

    @property
    def abundance(self) -> tuple[str, ...]:
        """The stock."""
        return (self.stock,)

    def prepared(self, quantities: State) -> dict[str, Array]:
        """Give the reference points their usual names."""
        return {**quantities, "fmsy": quantities["umsy"], "bmsy": quantities[self.at_msy]}

    def biomass(self, state: State) -> Array:
        """Return the stock."""
        return state[self.stock]

    def step(self, state: State, f: Array, draws: Array) -> tuple[State, Array]:
        """Take the catch, and then add the recruits to the survivors."""
        stock, mortality = state[self.stock], state["natural_mortality"]
        catch = np.fmin(f, 1 - _LEAST_SHARE_LEFT) * stock
        recruits = self.recruits(stock, state["fmsy"], state["bmsy"], mortality)
        return {self.stock: recruited(stock, catch, recruits, mortality)}, catch
