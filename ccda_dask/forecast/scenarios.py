"""The scenarios that a user asks for, checked: a catch or an F for each year."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, whole_number

_MOST_YEARS, _MOST_SCENARIOS = 100, 200


class Scenario(NamedTuple):
    """A ``level`` for each year: a catch, or a multiple of each fit's Fmsy or of its last F.

    The ABC rule ``follows`` some limits. Each has a catch for the first year, which later moves in
    proportion to it, and the lowest is taken.
    """

    kind: Literal["catch", "abc_rule", "fmsy", "last_f"]
    levels: Array
    label: str = ""
    is_constant_catch: bool = False
    follows: tuple[tuple[str, float], ...] = ()


def checked_years(years: int) -> int:
    """Refuse a horizon that is no number of years, or too long."""
    if (years := whole_number("years", years, 1)) > _MOST_YEARS:
        raise InputError(f"{years} years is too far ahead. Ask for at most {_MOST_YEARS}.")
    return years


def _levels(given: Any, what: str) -> Array:
    try:
        levels = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        levels = np.zeros(0)
    is_sized = levels.ndim == 1 and 0 < levels.size <= _MOST_SCENARIOS
    if not (is_sized and ((levels >= 0) & (levels < np.inf)).all()):
        raise InputError(f"Give 1 to {_MOST_SCENARIOS} {what} of zero or more, not {given!r}.")
    return levels


def constant_catches(catches: Sequence[float] | Mapping[float, str], years: int) -> list[Scenario]:
    """Return a scenario for each catch, from the least. A mapping gives their labels."""
    labels = catches if isinstance(catches, Mapping) else {}
    levels = np.unique(_levels(list(labels) or catches, "catches")).tolist()
    return [Scenario("catch", np.full(years, c), labels.get(c, ""), True) for c in levels]


def yearly_catches(yearly: Sequence[Any], years: int) -> list[Scenario]:
    """Return a scenario for each list of catches by year, or for the one list that is given."""
    is_nested = np.iterable(yearly) and all(np.iterable(catches) for catches in yearly)
    scenarios = []
    for catches in yearly if is_nested else [yearly]:
        levels = _levels(catches, "yearly catches")
        if levels.size > years:
            raise InputError(
                f"A scenario has {levels.size} catches, for a forecast of {years} years. Raise "
                f"--years to {levels.size}."
            )
        label = ", then ".join(f"{level:.10g}" for level in levels)
        scenarios.append(Scenario("catch", np.pad(levels, (0, years - levels.size), "edge"), label))
    return scenarios


def multiples(kind: Literal["fmsy", "last_f"], given: Any, years: int) -> list[Scenario]:
    """Return a scenario for each multiple of a rate of fishing."""
    name = "Fmsy" if kind == "fmsy" else "the last F"
    levels = np.unique(_levels(given, f"multiples of {name}")).tolist() if np.size(given) else []
    return [
        Scenario(kind, np.full(years, level), name if level == 1 else f"{level:g} times {name}")
        for level in levels
    ]
