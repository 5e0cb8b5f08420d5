"""The fourth step: from an assessment to a catch."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ccda_dask.advice.harvest import sigma_of
from ccda_dask.advice.ices_by_age import has_trigger
from ccda_dask.advice.stock_status import status_of
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import gives
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.core.probabilities import checked_p_star
from ccda_dask.cube.dynamics import is_production, state_names
from ccda_dask.experiments.management.members import Members
from ccda_dask.experiments.management.own_code import called, of_trial
from ccda_dask.forecast.ices_rule import after_fishing, fished_at, ices_share, percentile_catch
from ccda_dask.models.fingerprint import digest
from ccda_dask.population.dynamics import max_abc_share
from ccda_dask.pstar.buffers import multiplier

_HALVINGS = 20
_EXAMPLES = "ra=2", "p-star=0.45", "ices", "catch=100", "perfect"


class Seen(NamedTuple):
    """What a rule has to go by, with the trials first. Only `Perfect` may read ``true_ofl``."""

    estimates: Arrays
    kept: Arrays
    members: Members | None
    data: Callable[[int], Arrays]
    true_ofl: Array


class Rule(ABC):
    """A harvest rule. One that ``assesses`` needs data and fits."""

    assesses: ClassVar[bool] = True

    def kept(self, analysis: Analysis, members: Members) -> dict[str, float]:
        """Return what the rule keeps of a bootstrap, whose base fits are these ``members``."""
        return {}

    @abstractmethod
    def __call__(self, seen: Seen) -> Array:
        """Return each trial's catch."""

    def identity(self) -> dict[str, Any]:
        """Return what the rule is, whatever its name."""
        return {"kind": type(self).__name__, **vars(self)}


@dataclass(frozen=True)
class RiskAversion(Rule):
    """The ABC of `advise` at this ``ra``, or its OFL at 0."""

    ra: float

    def kept(self, analysis: Analysis, members: Members) -> dict[str, float]:
        """Keep the buffer as it is before any cap, since a cap moves with the stock."""
        limits = Limits(analysis)
        abc = limits.abc(self.ra, is_capped=False)[0] if self.ra else limits.ofl
        return {"multiplier": abc / limits.ofl}

    def __call__(self, seen: Seen) -> Array:
        """Apply the buffer and any cap."""
        cap = seen.estimates.get("max_abc", np.inf) if self.ra else np.inf
        return np.minimum(seen.kept["multiplier"] * seen.estimates["ofl"], cap)


@dataclass(frozen=True)
class PStar(Rule):
    """The P* rule of `advise`, which has no cap."""

    p_star: float

    def kept(self, analysis: Analysis, members: Members) -> dict[str, float]:
        """Keep the buffer of the sigma that is given, or that the ensemble implies."""
        return {"multiplier": multiplier(sigma_of(analysis), self.p_star)}

    def __call__(self, seen: Seen) -> Array:
        """Apply the buffer."""
        return seen.kept["multiplier"] * seen.estimates["ofl"]


@dataclass(frozen=True)
class Ices(Rule):
    """The ICES rule of `advise`, for production models or for stocks by age."""

    def kept(self, analysis: Analysis, members: Members) -> dict[str, float]:
        """Keep the ratio of each of the rule's percentiles to the base fits' mean."""
        cube = analysis.cube
        if not (is_production(cube) or has_trigger(cube)):
            raise InputError(
                "The ICES rule needs every model to be a production model, or every one a "
                "state-space model by age. Leave the rule out, or choose models with --models."
            )
        mixture = analysis.mixture([*state_names(cube), "biomass", "b_bmsy", "blim"])
        if is_production(cube):
            share = float(max_abc_share(status_of(mixture)["b_bmsy"].sel(statistic="median")))
            return {"catch": percentile_catch(mixture, share) / _fished(members, share).item()}
        fullness = mixture.median(cube["biomass"] / cube["btrigger"])
        share = min(fullness, 1)
        catch = mixture.median(after_fishing(mixture, share, "catch"))
        kept = {"catch": catch / _fished(members, share), "trigger": fullness / _fullness(members)}
        if gives(cube, "blim").all():
            left = mixture.median(after_fishing(mixture, share, "left") / cube["blim"])
            kept["limit"] = left / _over_blim(members, share)
        return {name: ratio.item() for name, ratio in kept.items()}

    def __call__(self, seen: Seen) -> Array:
        """Fish at the share of Fmsy that the biomass allows."""
        members, kept = seen.members, seen.kept
        assert members is not None
        if "trigger" not in kept:
            return kept["catch"] * _fished(members, ices_share(seen.estimates["b_bmsy"]))
        share = np.minimum(kept["trigger"] * _fullness(members), 1)
        if "limit" in kept:
            low, high = np.where(kept["limit"] * _over_blim(members, share) >= 1, share, 0), share
            for _ in range(_HALVINGS):
                middle = (low + high) / 2
                is_safe = kept["limit"] * _over_blim(members, middle) >= 1
                low, high = np.where(is_safe, middle, low), np.where(is_safe, high, middle)
            share = low
        return kept["catch"] * _fished(members, share)


def _fished(members: Members, share: Any) -> Array:
    return members.mean(lambda *fit: fished_at(share, *fit)["catch"])


def _fullness(members: Members) -> Array:
    return members.mean(lambda fits, _: fits.state["biomass"] / fits.state["btrigger"])


def _over_blim(members: Members, share: Any) -> Array:
    return members.mean(
        lambda fits, calm: fished_at(share, fits, calm)["left"] / fits.state["blim"]
    )


@dataclass(frozen=True)
class ConstantCatch(Rule):
    """The same catch in every year."""

    catch: float
    assesses: ClassVar = False

    def __call__(self, seen: Seen) -> Array:
        """Return that catch."""
        return np.full(seen.true_ofl.size, self.catch)


@dataclass(frozen=True)
class Perfect(Rule):
    """The catch that the true Fmsy takes, which no assessment can know."""

    assesses: ClassVar = False

    def __call__(self, seen: Seen) -> Array:
        """Return the true OFL."""
        return seen.true_ofl


@dataclass(frozen=True)
class OwnRule(Rule):
    """A user's function, from one trial's estimates to its catch."""

    name: str
    function: Callable[[dict[str, Any]], float]

    def __call__(self, seen: Seen) -> Array:
        """Call it for each trial whose assessment did not fail."""
        catches = np.full(seen.true_ofl.size, np.nan)
        for at in np.flatnonzero(np.isfinite(seen.estimates["ofl"])).tolist():
            estimates = of_trial(seen.estimates, at) | {"data": seen.data(at)}
            catch = called(f"rule {self.name!r}", self.function, estimates)
            is_number = np.size(catch) == 1 and np.asarray(catch).dtype.kind in "iuf"
            if not (is_number and 0 <= catch < np.inf):
                raise InputError(
                    f"Your rule {self.name!r} must return one catch of zero or more, but it "
                    f"returned {catch!r} in {estimates['year']}."
                )
            catches[at] = np.asarray(catch).item()
        return catches

    def identity(self) -> dict[str, Any]:
        """Return a digest of the function, and of all that it reads."""
        return {"code": digest(self.function)}


def _risk_aversion(ra: float) -> Rule:
    if Options(ra=ra).ra[0] < 0:
        raise InputError(f"A rule needs an ra of 0 or more, such as ra=2, but it is {ra:g}.")
    return RiskAversion(ra)


def _constant_catch(catch: float) -> Rule:
    if not 0 <= catch < math.inf:
        raise InputError(f"A rule needs a catch of zero or more, but it is {catch:g}.")
    return ConstantCatch(catch)


_WITH_VALUE: dict[str, Callable[[float], Rule]] = {
    "ra": _risk_aversion,
    "p-star": lambda p_star: PStar(checked_p_star(p_star)),
    "catch": _constant_catch,
}
_PLAIN: dict[str, Rule] = {"ices": Ices(), "perfect": Perfect()}


def _parsed(text: Any) -> Rule:
    kind, has_value, value = (part.strip() for part in str(text).lower().partition("="))
    kind = kind.replace("_", "-")
    if not has_value and kind in _PLAIN:
        return _PLAIN[kind]
    try:
        make = partial(_WITH_VALUE[kind], float(value))
    except (KeyError, ValueError):
        raise InputError(
            f"{text!r} is no rule. {suggestion(text, _EXAMPLES)} Give each rule in full, as in "
            "ra=1,ra=2, and write a catch without a comma."
        ) from None
    return make()


def rules_of(given: Any) -> dict[str, Rule]:
    """Return the rules by name, from their words or functions, or from a mapping to those."""
    given = given.split(",") if isinstance(given, str) else [given] if callable(given) else given
    if not isinstance(given, Iterable) or not (
        given := given if isinstance(given, Mapping) else list(given)
    ):
        raise InputError(f"Give some rules, such as {list(_EXAMPLES[:3])}, not {given!r}.")
    unnamed = ((getattr(rule, "__name__", None) or str(rule).strip(), rule) for rule in given)
    rules: dict[str, Rule] = {}
    for name, rule in given.items() if isinstance(given, Mapping) else unnamed:
        if not isinstance(name, str) or name in rules or name in ("", "<lambda>"):
            raise InputError(
                f"Each rule needs a name of its own, which {name!r} is not. Give it once, or name "
                "the rules in a dict, as in {'gentle': function}."
            )
        rules[name] = OwnRule(name, rule) if callable(rule) else _parsed(rule)
    return rules
