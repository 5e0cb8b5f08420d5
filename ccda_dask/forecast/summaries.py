"""Summaries of projected fits that merge, so that memory does not grow with the replicates."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array

# Each condensing moves a cumulative probability by at most half of one of these steps.
_POINTS = 200
_MIDDLES = (np.arange(_POINTS) + 0.5) / _POINTS


def condensed(values: Array, masses: Array) -> Array:
    """Return points of equal mass that stand for weighted values, on the last axis."""
    points = np.empty((*values.shape[:-1], _POINTS))
    for row in np.ndindex(values.shape[:-1]):
        order = values[row].argsort()
        below = masses[order].cumsum()
        points[row] = values[row][order[below.searchsorted(_MIDDLES * below[-1])]]
    return points


class Summary(NamedTuple):
    """Some fits' ``mass``, their mean ``chances``, and `condensed` ``points`` of their values."""

    mass: float
    chances: Array
    points: Array

    def quantiles(self, levels: Sequence[float]) -> Array:
        """Return these quantiles of the values, on the last axis."""
        places = np.asarray(levels) * _POINTS - 0.5
        below = np.floor(places).astype(int)
        lower, upper = self.points[..., below], self.points[..., below + 1]
        return lower + (places - below) * (upper - lower)


def merged(summaries: Sequence[Summary | None]) -> Summary | None:
    """Return the summary of all these fits together. None stands for no fits."""
    if len(parts := [summary for summary in summaries if summary is not None]) < 2:
        return parts[0] if parts else None
    masses = np.array([part.mass for part in parts])
    chances = np.average([part.chances for part in parts], axis=0, weights=masses)
    points = np.concatenate([part.points for part in parts], axis=-1)
    return Summary(masses.sum(), chances, condensed(points, masses.repeat(_POINTS)))
