"""Putting empty years in front of a stock's, so that one program serves stocks of many lengths."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError
from ccda_dask.models.terms.specification import Specification

IS_YEAR = "is_year"
"""An input that is 1 in the data's years, and 0 in the padding."""
PEELED = "_peeled"
"""An entry of the data: how many years were taken off its end, for which room is kept."""


def years_to_add(years: int, multiple: int, data: Mapping[str, Any]) -> int:
    """Return the padding that makes a multiple, and the same one in every peel of a study."""
    peeled = int(data.get(PEELED, 0))
    return peeled + -(years + peeled) % multiple


def slots_of(shapes: Mapping[str, tuple[int, ...]], added: Mapping[str, int]) -> Array:
    """Return where the real entries are, among those of some padded arrays laid end to end.

    ``added`` gives the rows of padding, for the arrays that have any.
    """
    is_real = {name: np.ones(shape, bool) for name, shape in shapes.items()}
    for name in added.keys() & shapes.keys():
        is_real[name][: added[name]] = False
    return np.flatnonzero(np.concatenate([[], *map(np.ravel, is_real.values())]))


@dataclass(frozen=True)
class Padding:
    """The years that are ``added`` to a specification's, and the ``total``, which is 0 for none.

    ``parameters`` and ``shifts`` pick the real parameters, and the real entries of the `Normal`
    penalties that a likelihood marks.
    """

    specification: Specification
    added: int = 0
    total: int = 0
    parameters: Any = field(default_factory=lambda: slice(None))
    shifts: Array = field(default_factory=lambda: np.zeros(0, int))

    def rows(self, name: str, values: Any) -> Array:
        """Pad a yearly array: with NaN if it is observed, and otherwise with its first row."""
        values, inputs = np.asarray(values, dtype=float), self.specification.inputs
        if name not in inputs.yearly:
            return values
        front = np.repeat(values[:1], self.added, axis=0)
        return np.concatenate([front * np.nan if name in inputs.observations else front, values])

    def _rows_a_year(self, name: str, shape: tuple[int, ...]) -> int:
        """Return how many rows a quantity has for each year, or 0 if it is not by year."""
        states = self.specification.states
        steps = states.steps if states else 1
        if (axes := self.specification.axes.get(name)) is not None:
            if len(axes) != len(shape):
                raise InputError(
                    f"Model {self.specification.name!r} gives {name!r} the axes {axes}, but its "
                    f"shape is {shape}. Name one axis for each of its dimensions."
                )
            return {"year": 1, "step": steps}.get(axes[0], 0) if axes else 0
        # Axes that are not declared are told by the name and the length.
        if not shape or (name.endswith("_at_age") and len(shape) == 1):
            return 0
        if states is None:
            return shape[0] == self.total > 2
        # A series of states may lack the last entry, or run one beyond it.
        fitting = [rows for rows in (1, steps) if abs(shape[0] - rows * self.total) <= 1]
        return fitting[0] if fitting and not name.startswith("_") else 0

    def in_years(self, name: str, values: Array, axis: int = 0) -> Array:
        """Put a quantity in the data's years. One fit's axes begin at ``axis`` of ``values``."""
        rows = self._rows_a_year(name, values.shape[axis:])
        before, states = (slice(None),) * axis, self.specification.states
        if rows and states and states.skipped:
            shape = *values.shape[:axis], rows * states.skipped, *values.shape[axis + 1 :]
            gaps = np.full(shape, np.nan)
            return np.concatenate([gaps, values[*before, rows * self.added :]], axis)
        return values[*before, rows * self.added :] if rows else values

    def trimmed(self, quantities: Arrays) -> Arrays:
        """Do that for the quantities of many fits, which are on the first axis."""
        return {name: self.in_years(name, values, 1) for name, values in quantities.items()}
