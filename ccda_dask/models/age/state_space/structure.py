"""Which states and parameters each age and fleet has: a model's keys, settled for one stock."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.models.contract import Data

CURVES = ("ricker", "beverton-holt")
RECRUITMENTS = ("random-walk", *CURVES, "constant")
F_CORRELATIONS = ("independent", "equal", "ar1")

Keys = tuple[int, ...]


class Fleet(NamedTuple):
    """The catch or a survey. Each kind of key has an entry for every age of the stock.

    ``pooled`` is the position of an oldest age that also holds older ones, if there is one.
    """

    timing: float
    is_biomass: bool
    pooled: int | None
    catchability: Keys
    power: Keys
    variance: Keys
    correlation: Keys
    weights_are_variances: bool


@dataclass(frozen=True)
class Structure:
    """All that the equations depend on besides their arguments. Ages count from the youngest.

    ``f_state`` gives each age's state of F, or -1, and ``f_variance`` each such state's key.
    """

    first_age: int
    f_state: Keys
    f_variance: Keys
    n_variance: Keys
    f_correlation: str
    recruitment: str
    has_plus_group: bool
    fbar: range
    fleets: tuple[Fleet, ...]

    @property
    def ages(self) -> int:
        """How many ages there are."""
        return len(self.f_state)

    @property
    def is_fished(self) -> Array:
        """Which ages have an F."""
        return np.array(self.f_state) >= 0

    @property
    def has_curve(self) -> bool:
        """Whether recruitment depends on the spawning biomass."""
        return self.recruitment in CURVES

    @property
    def lags(self) -> int:
        """How many years apart two states can be that one term holds."""
        return max(self.first_age, 1) if self.has_curve else 1

    def keys(self, kind: str) -> Array:
        """Return one kind of the fleets' keys, on (fleet, age)."""
        return np.array([getattr(fleet, kind) for fleet in self.fleets])


def observations_of(data: Data) -> Array:
    """Return the catch and the surveys together, on (year, fleet, age), after any other axes."""
    catch, surveys = data["catch_at_age"][..., None, :], data["survey_at_age"]
    leading = np.broadcast_shapes(catch.shape[:-3], surveys.shape[:-3])
    both = [np.broadcast_to(part, leading + part.shape[-3:]) for part in (catch, surveys)]
    return np.concatenate(both, axis=-2)


def fleet_names(data: Data) -> list[str]:
    """Name the catch, and then each survey."""
    return ["catch", *data["survey_names"].tolist()]


def _numbered(is_own: Array) -> Array:
    """Give each of these cells the next key."""
    return np.where(is_own, is_own.cumsum().reshape(is_own.shape) - 1, -1)


def _all_but_the_oldest(is_covered: Array) -> Array:
    """Give each age of each row a key, except that the oldest shares that of the one before."""
    has_older = np.pad(is_covered[:, 1:], [(0, 0), (0, 1)])
    is_own = is_covered & (has_older | (is_covered.sum(axis=1, keepdims=True) == 1))
    return np.where(is_covered, np.maximum.accumulate(_numbered(is_own), axis=1), -1)


def _table(name: str, given: Any, usual: Array, rows: str) -> Array:
    if given is None:
        return usual
    try:
        keys = np.array(given, dtype=float).reshape(np.shape(given) if len(given) else usual.shape)
    except (TypeError, ValueError):
        keys = np.zeros(())
    if keys.shape != usual.shape or (keys != np.round(keys)).any():
        each = f"a row for each of the {len(usual)} {rows}, with " * (usual.ndim == 2)
        raise InputError(
            f"needs {name} to have {each}{usual.shape[-1]} whole numbers. Check that the "
            "configuration is of these files."
        )
    return np.maximum(keys, -1).astype(int)


def _switches(name: str, given: Sequence[bool], count: int) -> list[bool]:
    if len(given) not in (1, count):
        raise InputError(f"needs {name} to have one value, or one for each of the {count} fleets.")
    return [bool(value) for value in given] * (count // len(given))


def _fbar(model: Any, data: Data) -> range:
    ages = data["age"].tolist()
    if model.fbar_ages is None:
        # The ages that make up the middle half of the catch, by weight.
        weight = np.nansum(data["catch_at_age"] * data["catch_weight"], axis=0).cumsum()
        first, last = np.searchsorted(weight / weight[-1], [0.25, 0.75])
        return range(first, last + 1)
    if len(pair := list(model.fbar_ages)) != 2 or not ages[0] <= pair[0] <= pair[1] <= ages[-1]:
        raise InputError(
            f"needs fbar_ages to be a first and a last age, from {ages[0]} to {ages[-1]}."
        )
    return range(ages.index(pair[0]), ages.index(pair[1]) + 1)


def _check_keyed(name: str, keys: Array, is_needed: Array, data: Data) -> None:
    for *fleet, age in np.argwhere(is_needed & (keys < 0))[:1]:
        whose = f" of {fleet_names(data)[fleet[0]]!r}" if fleet else ""
        raise InputError(f"needs one of {name} for age {data['age'][age]}{whose}, in place of -1.")


def structure_of(model: Any, data: Data) -> Structure:
    """Settle a model's keys, with the usual ones for any that it leaves out.

    An error's message goes on from the model's name.
    """
    ages, spans = data["age"], data["fleet_ages"]
    if model.ages is not None and list(model.ages) != [ages[0], ages[-1]]:
        raise InputError(
            f"is set up for the ages {list(model.ages)}, but the data have {ages[0]} to "
            f"{ages[-1]}. Check that the configuration is of these files."
        )
    is_biomass, count = spans[:, 0] < 0, len(spans)
    is_covered = (ages >= spans[:, :1]) & (ages <= spans[:, 1:])
    is_covered[is_biomass, 0] = True
    by_fleet, none = np.where(is_covered, np.arange(count)[:, None], -1), np.full(ages.size, -1)
    is_seen: Any = ~np.isnan(observations_of(data)).all(axis=0)

    f_keys = _table("f_keys", model.f_keys, _all_but_the_oldest(is_seen[:1])[0], "")
    states, youngest = np.unique(f_keys[f_keys >= 0], return_index=True)
    fbar = _fbar(model, data)
    if (f_keys[list(fbar)] < 0).all():
        raise InputError("needs f_keys that give an F to some of the ages of Fbar.")
    is_seen[0] &= f_keys >= 0
    f_variance = _table("f_variance_keys", model.f_variance_keys, 0 * none, "")
    youngest = np.flatnonzero(f_keys >= 0)[youngest]
    _check_keyed("f_variance_keys", f_variance, np.isin(np.arange(ages.size), youngest), data)
    n_variance = _table("n_variance_keys", model.n_variance_keys, np.sign(ages - ages[0]), "")
    _check_keyed("n_variance_keys", n_variance, none < 0, data)
    variance = _table("variance_keys", model.variance_keys, by_fleet, "fleets")
    _check_keyed("variance_keys", variance, is_seen, data)
    catchability, power = [
        np.vstack([none, _table(name, getattr(model, name), usual, "surveys")])
        for name, usual in (
            ("catchability_keys", _all_but_the_oldest(is_covered[1:])),
            ("power_keys", np.tile(none, (count - 1, 1))),
        )
    ]
    correlation = np.tile(none[1:], (count, 1))
    correlation = _table("correlation_keys", model.correlation_keys, correlation, "fleets")
    is_plus = _switches("plus_groups", model.plus_groups, count)
    are_variances = _switches("weights_are_variances", model.weights_are_variances, count)
    # One value concerns the catch. A survey of the oldest age has nothing to add to it anyway.
    is_pooled = (spans[:, 1] < ages[-1]) & ~is_biomass & is_plus & (len(model.plus_groups) > 1)
    fleets = (
        Fleet(
            float(np.append(0, data["survey_times"])[at]),
            bool(is_biomass[at]),
            int(spans[at, 1] - ages[0]) if at and is_pooled[at] else None,
            tuple(catchability[at].tolist()),
            tuple(power[at].tolist()),
            tuple(variance[at].tolist()),
            tuple(correlation[at].tolist()),
            are_variances[at],
        )
        for at in range(count)
    )
    return Structure(
        int(ages[0]),
        tuple(np.where(f_keys >= 0, np.searchsorted(states, f_keys), -1).tolist()),
        tuple(f_variance[youngest].tolist()),
        tuple(n_variance.tolist()),
        model.f_correlation if states.size > 1 else "independent",
        model.recruitment,
        is_plus[0],
        fbar,
        tuple(fleets),
    )


def scale_keys(model: Any, data: Data) -> Array:
    """Return the key of the catch's scale on (year, age), or -1."""
    usual = np.tile(np.arange(len(model.scaled_years))[:, None], data["age"].size)
    given = _table("scale_keys", model.scale_keys, usual, "scaled_years")
    keys = np.full(data["catch_at_age"].shape, -1)
    for year, row in zip(model.scaled_years, given, strict=True):
        keys[data["year"] == year] = row
    return keys
