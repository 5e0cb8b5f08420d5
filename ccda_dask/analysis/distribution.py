"""The ensemble's distribution (steps 7 to 14), computed exactly from the weighted estimates.

Estimate (i, j, k) has the mass ``p[i] w[i, j] / usable[i]``, given here on (pivot, candidate).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccda_dask.analysis.sample import Part, Sample, Sums
from ccda_dask.core.arrays import Array

_BITS = 12
_FEW_ENOUGH = 1 << 22
# Sums of masses are rounded, so a level counts as met exactly within this margin.
_TIE = 1e-12


def _counts(rows: Array) -> Array:
    """Count in each row, which NumPy does several times as fast as along an axis."""
    return np.array([np.count_nonzero(row) for row in rows])


def cumulative(sample: Sample, mass: Array, limits: Sequence[float]) -> Array:
    """Return the probability of an estimate no greater than each limit."""

    def sums(part: Part) -> Sums:
        return {"below": np.array([_counts(limit >= part.rows.T) for limit in limits])}

    return np.minimum(np.einsum("pkj,pj->k", sample.reduce(sums)["below"], mass), 1)


def log_sd(sample: Sample, mass: Array) -> float:
    """Return the standard deviation of the log estimates, or NaN if one is not positive."""
    if sample.extremes[0] <= 0:
        return np.nan
    mean = np.sum(sample.census["sum_of_logs"] * mass)
    sums = sample.reduce(lambda part: {"squares": ((np.log(part.rows) - mean) ** 2).sum(axis=0)})
    return float(np.sqrt(np.sum(sums["squares"] * mass)))


def _keys(values: Array) -> Array:
    """Map floats to unsigned integers in the same order."""
    bits = (values + 0.0).view(np.int64)
    return (bits ^ ((bits >> 63) | np.int64(-(2**63)))).view(np.uint64)


def _values(keys: Array) -> Array:
    """Undo `_keys`."""
    bits = keys.view(np.int64)
    return (bits ^ ((~bits >> 63) | np.int64(-(2**63)))).view(np.float64)


class _Bracket(NamedTuple):
    """A range of keys, and about how many estimates it holds."""

    low: int
    high: int
    size: int

    @property
    def shift(self) -> int:
        return max((self.high - self.low).bit_length() - _BITS, 0)

    @property
    def is_final(self) -> bool:
        return self.size <= _FEW_ENOUGH or self.low == self.high


def _look_into(sample: Sample, mass: Array, brackets: Sequence[_Bracket]) -> Sums:
    """Collect each small bracket's estimates, and make a histogram of each large one."""

    def sums(part: Part) -> Sums:
        present = mass[part.pivot] > 0
        every, each_mass = part.rows.T[present], mass[part.pivot, present]
        found: Sums = {}
        for at, bracket in enumerate(brackets):
            low, high = _values(np.array(bracket[:2], np.uint64))
            is_below = every < low
            inside = np.flatnonzero((every <= high) ^ is_below)
            values, masses = every.take(inside), each_mass[inside // max(every.shape[1], 1)]
            found[f"below{at}"] = _counts(is_below) @ each_mass
            found[f"within{at}"] = masses.sum()
            if bracket.is_final:
                some = slice(1 if bracket.low == bracket.high else None)
                found[f"pairs{at}"] = [np.array([values[some], masses[some]])]
            else:
                bins = ((_keys(values) - bracket.low) >> bracket.shift).astype(np.intp)
                found[f"mass{at}"] = np.bincount(bins, masses, 1 << _BITS)
                found[f"count{at}"] = np.bincount(bins, minlength=1 << _BITS)
        return found

    return sample.reduce(sums)


def _first_to_reach(masses: Array, level: float) -> int:
    reached = (np.cumsum(masses) >= level) & (masses > 0)
    return int(reached.argmax() if reached.any() else np.flatnonzero(masses)[-1])


def _guesses(
    sample: Sample, mass: Array, levels: Sequence[float], whole: _Bracket
) -> list[_Bracket]:
    """Return brackets that a large sample's first replicates make very likely."""
    if whole.is_final or not sample.is_streamed or (head := sample.head) is None:
        return [whole] * len(levels)
    head_mass = mass * (sample.usable / head.usable)[:, None]
    # This is at least four standard errors, however the candidates are correlated.
    margin = 2 * np.sqrt(head_mass.sum(axis=1) ** 2 @ head.usable)
    ends = quantiles(head, head_mass, np.add.outer(levels, [-margin, margin]).ravel().tolist())
    size = int(3 * margin * whole.size)
    return [_Bracket(low, high, size) for low, high in _keys(ends).reshape(-1, 2).tolist()]


def quantiles(sample: Sample, mass: Array, levels: Sequence[float]) -> Array:
    """Return exact quantiles. One that falls between two estimates is midway between them.

    The range that holds each is narrowed by histograms until its estimates fit in memory.
    """
    sought = [level + side for level in levels for side in (-_TIE, _TIE)]
    low, high = map(int, _keys(np.array(sample.extremes)))
    whole = _Bracket(low, high, int(sample.usable @ (mass > 0).sum(axis=1)))
    guesses = _guesses(sample, mass, levels, whole)
    searches, ends = {k: guesses[k // 2] for k in range(len(sought))}, np.zeros(len(sought))
    is_guess = whole not in guesses
    while searches:
        brackets = list(dict.fromkeys(searches.values()))
        found = _look_into(sample, mass, brackets)
        for at, bracket in enumerate(brackets):
            mine = [k for k, each in searches.items() if each == bracket]
            below, within = (found[f"{name}{at}"].sum() for name in ("below", "within"))
            if is_guess:
                missed = [k for k in mine if not below < sought[k] <= below + within]
                searches |= dict.fromkeys(missed, whole)
                mine = [k for k in mine if k not in missed]
            if bracket.is_final:
                values, masses = np.hstack([pair for each in found[f"pairs{at}"] for pair in each])
                order = values.argsort()
                for k in mine:
                    ends[k] = values[order[_first_to_reach(masses[order], sought[k] - below)]]
                    del searches[k]
                continue
            masses, counts = found[f"mass{at}"].sum(axis=0), found[f"count{at}"].sum(axis=0)
            for k in mine:
                b = _first_to_reach(masses, sought[k] - below)
                low = bracket.low + (b << bracket.shift)
                high = min(low + (1 << bracket.shift) - 1, bracket.high)
                searches[k] = _Bracket(low, high, int(counts[b]))
        is_guess = False
    return ends.reshape(-1, 2).mean(axis=1)
