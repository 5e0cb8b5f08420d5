"""A likelihood's compiled program: its searches, its derivatives and its quantities."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.fitting.solvers import derivatives
from ccda_dask.fitting.solvers.batches import in_batches
from ccda_dask.fitting.solvers.derivatives import PRIORS, ROWS, Problem
from ccda_dask.fitting.solvers.newton import Point
from ccda_dask.fitting.solvers.search import Limits, search
from ccda_dask.fitting.xla.cache import processor
from ccda_dask.fitting.xla.compiler import Executables, one_kernel
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.fitting.xla.tracing import Identity

Family = Callable[[Mapping[str, Any]], Problem]
"""From the arrays that all the lanes share, to their problem."""

_MOST_IN_LANES = 40
# A kernel's lanes fill this many vector registers. Twice as many run a tenth slower.
_REGISTERS = {"scoring": 2, "exact": 1}
_QUEUE_ENTRIES = 1 << 19


class Form(NamedTuple):
    """A problem's parameters, one lane's entries, if all terms are `Normal`, and shared shapes."""

    size: int
    entries: int
    can_score: bool
    shared: Mapping[str, tuple[int, ...]]


def _unpacking(family: Family, shapes: Mapping[str, tuple[int, ...]], vector: Any) -> Problem:
    """Take the shared arrays from one vector, since each argument adds to the cost of a call."""
    ends = np.cumsum([np.prod(shape) for shape in shapes.values()], dtype=int)
    parts = zip(shapes, jnp.split(vector, ends), strict=False)
    return family({name: part.reshape(shapes[name]) for name, part in parts})


def _evaluation(function: Any, family: Family, *arguments: Any) -> Any:
    return function(family(arguments[-1]), *arguments[:-1])


def _part(exact: Any, problem: Problem, points: Any, data: Any, *rows: Any) -> Any:
    alone = Problem(problem.part or problem.likelihood, problem.quantities, problem.transform)
    return exact(alone, points, {n: v for n, v in data.items() if n != PRIORS}, *rows)


def _quantities(problem: Problem, points: Any, data: Any) -> Any:
    return derivatives.across_lanes(problem.quantities)(problem.transform(points), data)


def _search(function: Any, width: int, family: Family, *arguments: Any) -> Any:
    *queue, shared = arguments
    exact = function is derivatives.exact
    return search(partial(function, family(shared)), *queue, width=width, exact=exact)


def _fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make one kernel. It must use every argument, so it also sums their first entries."""

    def using_all(*arguments: Any) -> Any:
        firsts = (jnp.ravel(array)[0].astype(float) for array in jax.tree.leaves(arguments))
        return function(*arguments), sum(firsts)

    return one_kernel(using_all)


class Program:
    """A family of likelihoods, compiled for ``width`` lanes when first needed.

    Its methods take points of shape (parameters, lanes) and the lanes' data. ``shared`` makes it
    one member of the family, whose parameters take these ``slots`` among the padded ones.
    """

    def __init__(
        self,
        family: Family,
        form: Form,
        identity: Identity,
        is_large: bool = False,
        shared: Arrays | None = None,
        slots: Any = slice(None),
    ) -> None:
        self.size, self.can_score, self._slots = form.size, form.can_score, slots
        self._shared = np.concatenate([[], *((shared or {})[name].ravel() for name in form.shared)])
        family = partial(_unpacking, family, form.shared)
        self.is_large = is_large or form.size > _MOST_IN_LANES
        # About 8,000 Hessian entries a batch keep the working arrays in the processor's cache.
        lanes = int(2 ** np.clip(np.floor(np.log2(8192 / form.size**2)), 0, 7))
        self.width = 1 if self.is_large else lanes
        # Lanes stand idle while a queue's last fits finish, so a queue is long.
        room = _QUEUE_ENTRIES // (form.entries + form.size**2)
        self.room = 64 if self.is_large else int(np.clip(room, 2 * lanes, 4096))
        exact = derivatives.exact_rows if self.is_large else derivatives.exact
        evaluations: dict[str, Any] = {
            "scoring": derivatives.scoring,
            "gradient": derivatives.value_and_gradient,
            "exact": exact,
            "part": partial(_part, exact),
            "quantities": _quantities,
        }
        functions: dict[str, Any] = {
            name: partial(_evaluation, evaluations[name], family) for name in evaluations
        }
        for name, registers in _REGISTERS.items():
            filling = registers * (8 if "avx512f" in processor() else 4)
            width = min(filling, lanes) if identity.one_kernel else lanes
            functions[f"{name} search"] = partial(_search, evaluations[name], width, family)
        hot = [name for name in functions if name.endswith("search")]
        self._kernels = (["gradient"] if self.is_large else hot) if identity.one_kernel else []
        functions |= {name: _fused(functions[name]) for name in self._kernels}
        self._executables = Executables(functions, hot, identity, repr((form, is_large)))

    @cached_property
    def kind(self) -> Any:
        """What the lanes of one batch must share."""
        slots = np.arange(self.size)[self._slots]
        return self._executables.kind, self._shared.tobytes(), slots.tobytes()

    @cached_property
    def _on_device(self) -> Any:
        with jax.enable_x64(True):
            return jax.device_put(self._shared)

    def _padded(self, points: Array) -> Array:
        padded = np.zeros((self.size, points.shape[-1]))
        padded[self._slots] = points
        return padded

    def _call(self, name: str, *arguments: Any) -> Any:
        results = self._executables(name, *arguments, self._on_device)
        return results[0] if name in self._kernels else results

    def _arguments(self, name: str, points: Array, data: Mapping[str, Array]) -> tuple[Any, ...]:
        if not (self.is_large and name in ("exact", "part")):
            return self._padded(points), data
        rows = np.full(self.size + -self.size % ROWS, -1)
        rows[: len(points)] = np.arange(self.size)[self._slots]
        return self._padded(points), data, rows.reshape(-1, ROWS)

    def prepare(self, names: Sequence[str], points: Array, data: Mapping[str, Array]) -> None:
        """Compile several evaluations now, so that workers which need them share the work."""
        self._executables.prepare(
            {name: (*self._arguments(name, points, data), self._shared) for name in names}
        )

    def evaluate(self, name: str, points: Array, data: Mapping[str, Array]) -> list[Array]:
        """Return the value, the gradient and any curvature, by a function of `derivatives`."""
        results = self._call(name, *self._arguments(name, points, data))
        (value, gradient, *curvature), slots = map(np.asarray, results), self._slots
        rows = slice(len(points)) if self.is_large else slots
        return [value, gradient[slots], *(matrix[rows][:, slots] for matrix in curvature)]

    def part(self, points: Array, data: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the mean gradient and Hessian of the problem's part, over 2^n points."""
        points = np.tile(points, max(self.width // points.shape[-1], 1))
        gradient = hessian = np.zeros(())
        for batch in np.split(points, points.shape[-1] // self.width, axis=-1):
            _, first, second = self.evaluate("part", batch, data)
            gradient, hessian = gradient + first.sum(-1), hessian + second.sum(-1)
        return gradient / points.shape[-1], hessian / points.shape[-1]

    def quantities(self, points: Array, data: Mapping[str, Array]) -> Arrays:
        """Return the quantities at any number of points."""
        call = partial(self._call, "quantities")
        return in_batches(call, self.width, self._padded(points), data)

    def search(
        self, start: Array, free: Array, data: Arrays, iterations: Mapping[str, int], settle: bool
    ) -> tuple[Point, Array]:
        """Minimise with each kind of curvature in turn; return the ends, and which are at rest."""
        parts = []
        for first in range(0, start.shape[1], self.room):
            count = min(self.room, start.shape[1] - first)

            def queued(values: Array, first: int = first, count: int = count) -> Array:
                queue = np.zeros((self.room, *values.shape[:-1]), values.dtype)
                queue[:count] = np.moveaxis(values[..., first : first + count], -1, 0)
                return queue

            position, *rest = jax.tree.map(queued, (start, free, data))
            stages = {
                f"{name} search": (*rest, Limits(np.int64(count), np.int64(most), np.bool_(settle)))
                for name, most in iterations.items()
            }
            self._executables.prepare(
                {name: (position, *stages[name], self._shared) for name in stages}
            )
            for name, arguments in stages.items():
                end = self._call(name, position, *arguments)
                position = end[0].position
            parts.append(jax.tree.map(lambda queue, count=count: np.asarray(queue)[:count], end))
        return jax.tree.map(lambda *queues: np.moveaxis(np.concatenate(queues), 0, -1), *parts)
