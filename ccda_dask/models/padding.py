"""Putting empty years in front of a stock's, so that one program serves stocks of many lengths."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays

IS_YEAR = "is_year"
"""An input that is 1 in the data's years, and 0 in the padding."""
PEELED = "_peeled"
"""An entry of the data: how many years were taken off its end, for which room is kept."""


def years_to_add(years: int, multiple: int, data: Mapping[str, Any]) -> int:
    """Return the padding that makes a multiple, and the same one in every peel of a study."""
    peeled = int(data.get(PEELED, 0))
    return peeled + -(years + peeled) % multiple


def is_by_age(name: str, axes: int) -> bool:
    """Say whether a quantity with this many axes in one fit has ages, not years, on the first."""
    return name.endswith("_at_age") and axes == 1


def slots_of(shapes: Mapping[str, tuple[int, ...]], added: Mapping[str, int]) -> Array:
    """Return where the real entries are, among those of some padded arrays laid end to end.

    ``added`` gives the rows of padding, for the arrays that have any.
    """
    is_real = [np.ones(shape, bool) for shape in shapes.values()]
    for name, each in zip(shapes, is_real, strict=True):
        if name in added:
            each[: added[name]] = False
    return np.flatnonzero(np.concatenate([[], *(each.ravel() for each in is_real)]))


@dataclass(frozen=True)
class Padding:
    """The ``added`` years, and the ``total`` that they make.

    ``parameters`` and ``shifts`` pick the real parameters, and the real entries of the `Normal`
    penalties that a likelihood marks.
    """

    added: int = 0
    total: int = 0
    yearly: Collection[str] = ()
    observations: Collection[str] = ()
    parameters: Any = field(default_factory=lambda: slice(None))
    shifts: Array = field(default_factory=lambda: np.zeros(0, int))

    def rows(self, name: str, values: Any) -> Array:
        """Pad a yearly array: with NaN if it is observed, and otherwise with its first row."""
        values = np.asarray(values, dtype=float)
        if name not in self.yearly:
            return values
        front = np.repeat(values[:1], self.added, axis=0)
        return np.concatenate([front * np.nan if name in self.observations else front, values])

    def trimmed(self, quantities: Arrays) -> Arrays:
        """Take the padding off each series, whose lanes are on the last axis."""
        return {
            name: each[self.added :]
            if each.ndim > 1 and len(each) == self.total > 2 and not is_by_age(name, each.ndim - 1)
            else each
            for name, each in quantities.items()
        }
