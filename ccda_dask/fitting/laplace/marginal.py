"""Compiling and minimising a likelihood whose states are integrated out."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.fitting.laplace import approximation, paths
from ccda_dask.fitting.laplace.approximation import SETTLED, Stop
from ccda_dask.fitting.solvers.batches import batched, in_batches, joined
from ccda_dask.fitting.solvers.newton import Point
from ccda_dask.fitting.solvers.quasi_newton import STATES, Search, descend
from ccda_dask.fitting.xla.compiler import Executables
from ccda_dask.fitting.xla.libraries import jax
from ccda_dask.fitting.xla.tracing import Identity

# A search takes the Hessian when its steps are this short, and again if it then moves on.
_NEAR, _MOVED, _ARRIVED = 1e-2, 3e-2, 1e-7
_ROUNDS = 6
# With fewer batches than this, their slowest lanes would not fill enough of another.
_FEWEST = 4
_DIFFERENCE = 1e-5
# After such a move one Newton step is enough, since its error is no larger than the difference's.
_FOLLOWED = 10 * _DIFFERENCE


def _inverses(hessians: Array, free: Array, least: float) -> Array:
    """Invert on (parameter, parameter, lane), with every curvature positive and at least this."""
    values, vectors = np.linalg.eigh(np.nan_to_num(hessians).T)
    inverses = vectors / np.maximum(abs(values), least)[:, None] @ vectors.swapaxes(1, 2)
    return inverses.T * (free & free[:, None])


class MarginalProgram:
    """A chain's Laplace approximation and quantities, compiled for ``width`` lanes when needed.

    The lanes' data hold `STATES` on (state, year, step, lane), from which each inner search starts.
    ``quantities`` takes the points and such data.
    """

    def __init__(
        self,
        chain: approximation.Chain | paths.Path,
        quantities: Callable[[Any, Any], Any],
        identity: Identity,
    ) -> None:
        self.has_blocks = isinstance(chain, paths.Path)
        method: Any = paths if self.has_blocks else approximation
        # Lanes stand idle while a batch's last fits finish, so a batch is many times as wide.
        self.width, self.room = (16, 256) if self.has_blocks else (32, 2048)

        def settle(points: Any, data: Any, force: Any, stop: Stop) -> Any:
            return method.settle(chain, points, data, data[STATES], force, stop)

        def sensitivities(points: Any, data: Any) -> Any:
            def single(states: Any) -> Any:
                values = quantities(points, data | {STATES: states})
                return {name: value.sum() for name, value in values.items() if value.ndim == 1}

            has_any = jax.eval_shape(single, data[STATES])
            return jax.jacrev(single)(data[STATES]) if has_any else {}

        functions: dict[str, Callable[..., Any]] = {
            "settle": settle,
            "gradient": lambda at, data: method.value_and_gradient(chain, at, data, data[STATES]),
            "followed": lambda at, data, by: method.followed(chain, at, data, data[STATES], by),
            "rows": lambda at, data: method.rows_of(chain, at, data, data[STATES]),
            "quantities": quantities,
            "sensitivities": sensitivities,
        }
        self._call = Executables(functions, [] if self.has_blocks else ["settle"], identity)
        self.kind = self._call.kind

    def _settled(
        self, points: Array, data: Arrays, force: Array | None = None, tolerance: float = SETTLED
    ) -> Arrays:
        force = np.zeros(data[STATES].shape) if force is None else force
        stop = Stop(np.float64(tolerance), np.int64(0))
        return data | {STATES: self._call("settle", points, data, force, stop)[0]}

    def evaluate(self, points: Array, data: Arrays, lanes: Array | None = None) -> Any:
        """Return the value, the gradient and the states. All are NaN if those have no optimum.

        A few lanes' states take several times as long as the others'. So they are left, and then
        found afresh in batches of their own, which changes no result.
        """
        lanes = np.arange(points.shape[-1]) if lanes is None else lanes
        batches = list(batched(self.width, points, data, lanes))
        stop = Stop(np.float64(SETTLED), np.int64(self.width // 8 * (len(batches) >= _FEWEST)))
        force = np.zeros(batches[0][1][STATES].shape)
        ends = [self._call("settle", *batch, force, stop) for batch in batches]
        states, is_cut = np.stack([end[0] for end in ends]), np.hstack([end[1] for end in ends])
        if (cut := np.flatnonzero(is_cut[: lanes.size])).size:
            found = in_batches(
                lambda *batch: self._settled(*batch)[STATES],
                self.width,
                points[:, cut],
                data,
                lanes[cut],
            )
            states[cut // self.width, ..., cut % self.width] = np.moveaxis(found, -1, 0)
        results = [
            (*self._call("gradient", at, batch | {STATES: own}), own)
            for (at, batch), own in zip(batches, states, strict=True)
        ]
        return joined(results, lanes.size)

    def quantities(self, points: Array, data: Mapping[str, Array]) -> Arrays:
        """Return the quantities, at the states that go with each point."""
        return in_batches(
            lambda at, batch: self._call("quantities", at, self._settled(at, batch)),
            self.width,
            points,
            data,
        )

    def state_variances(self, position: Array, lane: Arrays) -> dict[str, float]:
        """Return the variance that the states give each single quantity, at one fit."""
        points = np.repeat(position[:, None], self.width, axis=-1)
        data = {name: np.repeat(array[..., None], self.width, -1) for name, array in lane.items()}
        single = {name: array[..., None] for name, array in lane.items()}
        variances = {}
        for name, sensitivity in self._call("sensitivities", position[:, None], single).items():
            gradient = np.asarray(sensitivity)
            size = _DIFFERENCE / (np.linalg.norm(gradient) or 1)
            force = gradient * np.resize([size, -size], self.width)
            states = np.asarray(self._settled(points, data, force)[STATES])
            variances[name] = float(np.vdot(gradient, states[..., 0] - states[..., 1]) / (2 * size))
        return variances

    def around(self, position: Array, lane: Arrays, step: float) -> Iterator[Arrays]:
        """Yield the quantities as one fit's states move along each axis of their uncertainty.

        The moves are ``step`` standard errors, on the first axis, where the first is no move.
        """
        single = {name: array[..., None] for name, array in lane.items()}
        rows = np.asarray(self._call("rows", position[:, None], single))[..., 0]
        for moves in paths.deviations(rows, self.room - 1):
            moves = np.pad(moves, [(0, 0), (0, 0), (1, 0)]).swapaxes(0, 1)
            yield self.moved(position, lane, step * moves)

    def moved(self, position: Array, lane: Arrays, moves: Array) -> Arrays:
        """Return one fit's quantities after each move of its states, on (entry, year, move)."""
        states = lane[STATES][..., None] + moves.reshape(*lane[STATES].shape, -1)
        count = states.shape[-1]
        data = {name: np.repeat(array[..., None], count, -1) for name, array in lane.items()}
        points = np.repeat(position[:, None], count, axis=-1)
        call = partial(self._call, "quantities")
        batch = in_batches(call, self.width, points, data | {STATES: states})
        return {name: np.moveaxis(values, -1, 0) for name, values in batch.items()}

    def moments(self, position: Array, data: Arrays, chosen: Array) -> tuple[Array, Array]:
        """Return the mode and the variance of ``chosen`` times the states, in each lane."""

        def both(points: Array, batch: Arrays) -> tuple[Array, Array]:
            weights = batch.pop("_chosen")
            batch = self._settled(points, batch)
            mode = np.asarray(batch[STATES])
            pushed = np.asarray(self._settled(points, batch, _DIFFERENCE * weights)[STATES])
            mean, move = (
                (weights * states).sum(axis=(0, 1, 2)) for states in (mode, pushed - mode)
            )
            return mean, move / _DIFFERENCE

        points = np.repeat(position[:, None], chosen.shape[-1], axis=-1)
        return in_batches(both, self.width, points, data | {"_chosen": chosen})

    def _gradients_beside(
        self, position: Array, data: Arrays, jobs: Array, lane: Array, axis: Array, moves: Array
    ) -> Array:
        """Return the gradient of ``jobs[lane]``, after the tiny ``moves[lane, :, axis]``."""
        points = position[:, jobs[lane]] + moves[lane, :, axis].T
        gradients = np.zeros(points.shape)
        for first in range(0, jobs.size, self.width):
            batch = np.minimum(np.arange(first, first + self.width), jobs.size - 1)
            lanes = {name: array.take(jobs[batch], axis=-1) for name, array in data.items()}
            if self.has_blocks:
                arguments = position[:, jobs[batch]], lanes, np.ascontiguousarray(moves[batch].T)
                states = np.asarray(self._call("followed", *arguments))
            # With one axis of every job in each call, a whole batch's data need no new copy.
            wanted = np.flatnonzero((lane >= first) & (lane <= batch[-1]))
            wanted, held = wanted[np.argsort(axis[wanted], kind="stable")], np.arange(self.width)
            inputs = self._call.on_device(lanes)
            for start in range(0, wanted.size, self.width):
                chosen = wanted.take(np.arange(start, start + self.width), mode="clip")
                if not np.array_equal(own := lane[chosen] - first, held):
                    inputs, held = {n: array.take(own, axis=-1) for n, array in lanes.items()}, own
                if self.has_blocks:
                    moved = inputs | {STATES: np.moveaxis(states[axis[chosen], ..., own], 0, -1)}
                else:
                    moved = self._settled(points[:, chosen], inputs, tolerance=_FOLLOWED)
                gradients[:, chosen] = self._call("gradient", points[:, chosen], moved)[1]
        return gradients

    def _hessians(self, now: Search, data: Arrays, jobs: Array, *, central: bool) -> Array:
        """Take differences of the exact gradient along the axes that each search has learnt.

        Steps along the parameters would hide a flat direction under the errors of the steep ones.
        """
        free = np.diagonal(now.inverse[..., jobs]) != 0
        # A fixed parameter gets an axis of its own, which sorts first.
        axes = np.linalg.eigh(now.inverse[..., jobs].T - ~free[:, None] * np.eye(free.shape[1]))[1]
        lane, axis = np.nonzero(np.sort(free, axis=1))
        beside = partial(self._gradients_beside, now.position, data, jobs, lane, axis)
        change = beside(_DIFFERENCE * axes)
        if central:
            change = (change - beside(-_DIFFERENCE * axes)) / 2
        else:
            change -= now.gradient[:, jobs[lane]]
        images = axes.copy()
        images[lane, :, axis] = change.T * free[lane] / _DIFFERENCE
        # Of the two estimates of each entry, that from the flatter axis has the smaller error.
        upper = np.triu(axes.swapaxes(1, 2) @ images)
        return (axes @ (upper + np.triu(upper, 1).swapaxes(1, 2)) @ axes.swapaxes(1, 2)).T

    def search(
        self,
        start: Array,
        free: Array,
        data: Arrays,
        hessians: Sequence[Array | None],
        iterations: int,
    ) -> tuple[Point, Array]:
        """Minimise from each start, leaving the states in ``data``, and say which came to rest.

        ``hessians`` holds those of similar fits, which refits have and first fits do not.
        """
        size, count = start.shape
        first = np.zeros(self.width, int)
        batch = jax.tree.map(lambda array: array.take(first, axis=-1), (start, data))
        settling = (*batch, batch[1][STATES], Stop(np.float64(SETTLED), np.int64(0)))
        examples = {"gradient": batch, "settle": settling, "quantities": batch}
        is_first = hessians[0] is None
        if self.has_blocks:
            examples["followed"] = *batch, np.zeros((size, size, self.width))
        elif is_first:
            examples["sensitivities"] = jax.tree.map(lambda array: array[..., :1], batch)
        self._call.prepare(examples)
        guess = 10 * np.eye(size)
        known = np.stack([guess if hessian is None else hessian for hessian in hessians], -1)
        curvature = np.where(free & free[:, None], known, np.eye(size)[..., None])
        inverse = _inverses(curvature, free, 0.1)
        now = Search(start.copy(), np.full(count, np.nan), np.zeros(start.shape), inverse)

        def advance(jobs: Array, tolerance: float) -> Array:
            limits: dict[str, Any] = {"iterations": iterations, "tolerance": tolerance}
            return descend(self.evaluate, now, data, jobs, width=self.width, **limits)

        at_rest = advance(np.arange(count), _NEAR)
        jobs = np.flatnonzero(np.isfinite(now.value))
        for _ in range(_ROUNDS):
            if not jobs.size:
                break
            curvature[..., jobs] = self._hessians(now, data, jobs, central=is_first)
            jobs = jobs[at_rest[jobs] & np.isfinite(curvature[..., jobs]).all(axis=(0, 1))]
            now.inverse[..., jobs] = _inverses(curvature[..., jobs], free[:, jobs], 1e-6)
            before = now.position[:, jobs]
            at_rest[jobs] = advance(jobs, _ARRIVED)
            # A first fit's Hessian gives its standard errors, so it is taken at the very end.
            moved = abs(now.position[:, jobs] - before).max(axis=0)
            jobs = jobs[moved > (_DIFFERENCE if is_first else _MOVED)]
        at_rest[jobs] = False
        return Point(*now[:3], curvature), at_rest
