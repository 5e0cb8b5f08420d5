"""A year of a stock by age, for NumPy or JAX. Ages are the last axis, and end in a plus group."""

from typing import Any


def aged(numbers: Any, survival: Any) -> Any:
    """Return the numbers a year later, with no recruits, given the share that survives."""
    left = numbers * survival
    xp, ages = left.__array_namespace__(), left.shape[-1]
    older = left[..., :-1] + xp.where(xp.arange(1, ages) == ages - 1, left[..., -1:], 0)
    return xp.concatenate([xp.zeros_like(left[..., :1]), older], axis=-1)


def baranov(numbers: Any, fishing: Any, total: Any, survival: Any) -> Any:
    """Return a year's catch in numbers, given the rates of fishing and of all deaths."""
    return numbers * fishing / total * (1 - survival)


def beverton_holt(spawning_biomass: Any, r0: Any, b0: Any, steepness: Any) -> Any:
    """Return the expected recruits."""
    relative = spawning_biomass / b0
    return 4 * steepness * r0 * relative / (1 - steepness + (5 * steepness - 1) * relative)
