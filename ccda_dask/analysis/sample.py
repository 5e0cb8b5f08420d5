"""The usable replicates of one quantity, and passes over them that never hold them all."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from ccda_dask.analysis.loss import deviation, displaced
from ccda_dask.analysis.sharing import in_step, post
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import CcdaWarning, InputError, RunError, users_level

Sums = dict[Any, Any]
PENDING = np.inf
"""Marks a fit that has not been run. NaN marks one that is not kept."""

_PART_CELLS = 1 << 17
_HEAD_CELLS, _MOST_HEAD_CELLS = 1 << 18, 1 << 23


class Part(NamedTuple):
    """A run of one pivot's replicates.

    ``cells`` holds them all, on (candidate, replicate), from position ``first``. ``rows`` holds
    those in which every candidate's fit is kept (step 2f), on (replicate, candidate).
    """

    pivot: int
    first: int
    cells: Array
    rows: Array


def _parts(block: Array, pivot: int, first: int) -> Iterator[Part]:
    length = max(_PART_CELLS // block.shape[1], 1)
    for offset, plane in enumerate(block):
        for start in range(0, plane.shape[1], length):
            cells = plane[:, start : start + length]
            usable = np.isfinite(cells).all(axis=0)
            kept = cells if usable.all() else cells.compress(usable, axis=1)
            yield Part(pivot + offset, first + start, cells, kept.T)


def _add(totals: dict[int, Sums], pivot: int, sums: Sums) -> None:
    earlier = totals.get(pivot)
    totals[pivot] = sums if earlier is None else {name: earlier[name] + sums[name] for name in sums}


def _summed(function: Callable[[Part], Sums], parts: Any) -> dict[int, Sums]:
    totals: dict[int, Sums] = {}
    with np.errstate(all="ignore"):
        for part in parts:
            _add(totals, part.pivot, function(part))
    return totals


def _on_block(function: Callable[[Part], Sums], starts: Any, block: Array, block_id: Any) -> Array:
    parts = _parts(block, int(starts[0][block_id[0]]), int(starts[2][block_id[2]]))
    return np.full((1, 1, 1), _summed(function, parts), dtype=object)


def _merged(blocks: Array, axis: Any, keepdims: bool) -> Array:
    totals: dict[int, Sums] = {}
    for by_pivot in blocks.flat:
        for pivot, sums in by_pivot.items():
            _add(totals, pivot, sums)
    return np.full((1, 1, 1), totals, dtype=object)


def _all_of(functions: Sequence[Callable[[Part], Sums]], part: Part) -> Sums:
    return {(at, n): total for at, f in enumerate(functions) for n, total in f(part).items()}


def _scheduler() -> AbstractContextManager[Any]:
    """On a Dask worker, give up this thread's slot while waiting, or the tasks might never run."""
    if (distributed := sys.modules.get("distributed")) is not None:
        with suppress(ValueError):
            distributed.get_worker()
            return distributed.worker_client()
    return nullcontext()


@dataclass(frozen=True, eq=False)
class Sample:
    """Estimates on (pivot, candidate, replicate), in memory or as a Dask array to be streamed.

    ``explain`` says why a candidate failed under a pivot, where a store can tell.
    """

    values: Any
    quantity: str
    pivots: list[str]
    candidates: list[str]
    replicates: Array
    explain: Callable[[str, str], str] | None = None
    _order_means: dict[float, Array] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_streamed(self) -> bool:
        """Whether each pass reads the estimates afresh."""
        return isinstance(self.values, da.Array)

    @cached_property
    def own(self) -> Array:
        """Each pivot's position among the candidates."""
        return np.array([self.candidates.index(name) for name in self.pivots])

    @cached_property
    def head(self) -> "Sample | None":
        """A large sample's first replicates, in memory, unless some pivot has none usable."""
        # The bracket that it gives a quantile narrows as the root of its size, and should hold few
        # enough of the whole sample's estimates to collect in one pass.
        cells = min(max(2 * (self.values.size >> 18) ** 2, _HEAD_CELLS), _MOST_HEAD_CELLS)
        with _scheduler() as client:
            count = max(cells // self.values[..., 0].size, 1)
            head = replace(self, values=self.values[..., :count].compute(scheduler=client))
        return head if head.usable.all() else None

    def together(self, works: Sequence[Callable[[], Any]]) -> list[Any]:
        """Return the results of some computations, which share each pass over a large sample."""
        if not self.is_streamed or len(works) < 2:
            return [work() for work in works]

        def answer(functions: list[Callable[[Part], Sums]]) -> list[Sums]:
            totals = self.reduce(partial(_all_of, functions))
            return [
                {name: total for (owner, name), total in totals.items() if owner == at}
                for at in range(len(functions))
            ]

        return in_step(works, answer)

    @cached_property
    def _in_memory(self) -> list[Part]:
        return list(_parts(self.values, 0, 0))

    def reduce(self, function: Callable[[Part], Sums]) -> Sums:
        """Add up a function of the parts, for each pivot.

        The function returns arrays, which are summed and then stacked by pivot, or lists, which
        are joined.
        """
        if self.is_streamed and (ask := post.get()):
            return ask(function)
        if self.is_streamed:
            starts = [np.cumsum((0, *lengths)) for lengths in self.values.chunks]
            meta = np.empty((0, 0, 0), object)
            by_block = self.values.map_blocks(
                partial(_on_block, function, starts), chunks=(1, 1, 1), meta=meta
            )
            total = da.reduction(by_block, _merged, _merged, keepdims=True, dtype=object, meta=meta)
            with _scheduler() as client:
                totals = total.compute(scheduler=client).item()
        else:
            totals = _summed(function, self._in_memory)
        ordered = [totals[pivot] for pivot in range(len(self.pivots))]
        return {
            name: (list if isinstance(first, list) else np.array)([sums[name] for sums in ordered])
            for name, first in ordered[0].items()
        }

    @cached_property
    def census(self) -> Mapping[str, Any]:
        """Counts, ranges and moments by pivot, from one pass."""
        return self.reduce(_census)

    @property
    def usable(self) -> Array:
        """The number of usable replicates of each pivot."""
        return self.census["usable"]

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """The smallest and the largest usable estimate."""
        ends = [end for pairs in self.census["ends"] for end in pairs]
        return min(ends), max(ends)

    def check(self, ras: Sequence[float]) -> None:
        """Refuse a sample that cannot be analysed at these risk aversions."""
        self._first_pass(ras)
        census = self.census
        if not self.usable.all():
            pivot = self.usable.argmin()
            name, finished = self.pivots[pivot], census["finished"][pivot]
            if not finished:
                raise RunError(
                    f"Pivot {name!r} has no usable replicate, since none is finished. "
                    "Run the study again to fit what is pending."
                )
            failed = sorted(zip(-census["failed"][pivot], self.candidates, strict=True))
            blamed = ", ".join(f"{model!r} in {-count}" for count, model in failed if count)
            said = self.explain(name, failed[0][1]) if self.explain else ""
            raise RunError(
                f"Pivot {name!r} has no usable replicate. Of its {finished}, these candidates "
                f"failed or gave no {self.quantity!r}: {blamed}. {said}`ccda status` gives all the "
                "reasons. Mend or constrain those models, or leave them out."
            )
        for name, cells in zip(self.pivots, census["not_positive"], strict=True):
            if cells and any(ras):
                position, candidate, value = min(cells)
                raise InputError(
                    f"The estimate of {self.quantity!r} is {value:g} for pivot "
                    f"{name!r}, candidate {self.candidates[candidate]!r}, replicate "
                    f"{self.replicates[position]}. Any ra but 0 needs positive estimates: use "
                    "ra = 0, or have the model report such a fit as not converged."
                )

    def pending_notice(self) -> str:
        """Say that some fits have not been run, if that is so."""
        least, total = self.census["finished"].min(), len(self.replicates)
        return bool(least < total) * (
            "The cube has pending fits, so only its finished replicates are analysed: as few as "
            f"{least} of {total} for one pivot. Run the study again to finish it."
        )

    def warn_if_pending(self) -> None:
        """Give that notice as a warning. From a Dask worker it is passed on to the clients."""
        if notice := self.pending_notice():
            sys.modules.get("distributed", warnings).warn(
                CcdaWarning(notice, "pending"), CcdaWarning, stacklevel=users_level()
            )

    def centres(self, ra: float) -> Array:
        """Return the arithmetic means at ``ra = 0``, else the geometric, by pivot and candidate."""
        means = self.census["sum" if ra == 0 else "sum_of_logs"] / self.usable[:, None]
        return means if ra == 0 else np.exp(means)

    def order_means(self, ra: float) -> Array:
        """Return the means of order ``1 - ra``, by pivot and candidate (step 2d)."""
        if ra in (0, 1):
            return self.centres(ra)
        if ra not in self._order_means:
            self._order_means[ra] = self._around(self.centres(ra), ra)
        return self._order_means[ra]

    def _around(self, centres: Array, ra: float) -> Array:
        def sums(part: Part) -> Sums:
            return {"d": deviation(part.rows, centres[part.pivot], ra).sum(0), "n": len(part.rows)}

        totals = self.reduce(sums)
        return displaced(centres, totals["d"] / totals["n"][:, None], ra)

    def _first_pass(self, ras: Sequence[float]) -> None:
        """Take a large sample's census, covariances and order means in one pass."""
        if not self.is_streamed or self.head is None or "census" in vars(self):
            return
        head, others = self.head, [ra for ra in ras if ra not in (0, 1)]
        works = [lambda: self.reduce(_census), self._covariances]
        works += [partial(self._around, head.centres(ra), ra) for ra in others]
        with np.errstate(all="ignore"):
            vars(self)["census"], vars(self)["covariances"], *means = self.together(works)
        self._order_means.update(zip(others, means, strict=True))

    @cached_property
    def covariances(self) -> Array:
        """The candidates' covariances under each pivot."""
        return self._covariances()

    def _covariances(self) -> Array:
        centres = ((self.is_streamed and self.head) or self).centres(0)

        def sums(part: Part) -> Sums:
            centred = part.rows - centres[part.pivot]
            return {"first": centred.sum(axis=0), "second": centred.T @ centred, "n": len(centred)}

        totals = self.reduce(sums)
        shifts = totals["first"] / totals["n"][:, None]
        return totals["second"] / totals["n"][:, None, None] - shifts[..., None] * shifts[:, None]

    @cached_property
    def ranks(self) -> dict[tuple[int, int], int]:
        """How many of a pivot's usable replicates come before each part, by (pivot, first)."""
        ranks = {}
        for pivot, counts in enumerate(self.census["counts"]):
            before = 0
            for first, count in sorted(counts):
                ranks[pivot, first], before = before, before + count
        return ranks


def _census(part: Part) -> Sums:
    rows, finished = part.rows, (part.cells != PENDING).all(axis=0)
    ends = [float(rows.min()), float(rows.max())] if rows.size else []
    not_positive = []
    if ends and ends[0] <= 0:
        bad = (part.cells <= 0) & np.isfinite(part.cells).all(axis=0)
        column, candidate = np.argwhere(bad.T)[0]
        not_positive = [(part.first + column, candidate, part.cells[candidate, column])]
    # The estimate nearest zero is a baseline that no wild candidate can disturb.
    baseline = (rows if ends and ends[0] > 0 else abs(rows)).min(axis=1, keepdims=True)
    edges = rows - baseline
    return {
        "gram": edges.T @ edges,
        "baseline_squares": (baseline**2).sum(),
        "usable": len(rows),
        "finished": finished.sum(),
        "failed": (np.isnan(part.cells) & finished).sum(axis=1),
        "sum": rows.sum(axis=0),
        "sum_of_logs": np.log(rows).sum(axis=0),
        "ends": ends,
        "not_positive": not_positive,
        "counts": [(part.first, len(rows))],
    }
