"""Declaring parameters, and mapping them to the unbounded scale that the optimiser sees."""

import hashlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, check_known
from ccda_dask.fitting.terms import Normal, Penalty

# Distances from a closed bound, on the optimiser's scale.
_ON_BOUND, _CLEAR = 0.01, 0.1


class Prior(NamedTuple):
    """A lognormal prior. It acts on the logarithm of the parameter, so its mode is ``median``."""

    median: float
    log_sd: float


@dataclass(frozen=True)
class Parameter:
    """A number, or an array of numbers, to estimate.

    The bounds choose the transform: logarithmic with one bound, logit with two.

    Attributes
    ----------
    start
        A rough value, taken from the data so that their units do not matter. It sets the shape.
    lower, upper
        Open bounds.
    scale
        For a parameter without bounds, the size of a change that matters.
    fixed
        True, or an array that is True, where the value stays at ``start``.
    prior
        ``(median, log_sd)`` of a lognormal prior, for a parameter that is positive.
    closed
        Whether the estimate may lie on a bound, as a variance may lie on zero. The bound is then
        an ordinary optimum. With only ``lower``, the scale is logarithmic above ``scale``.
    """

    start: ArrayLike
    lower: float | None = None
    upper: float | None = None
    scale: ArrayLike = 1.0
    fixed: ArrayLike = False
    prior: tuple[float, float] | None = None
    closed: bool = False

    def folding(self) -> Array:
        """Return (a, b, c) of a closed one's map ``a + b sinh² u + c sin² u``, or else zeros."""
        table = np.zeros((3, *np.shape(self.start)))
        if self.closed and self.lower is not None:
            table[0] = self.lower
            if self.upper is None:
                table[1] = self.scale
            else:
                table[2] = self.upper - self.lower
        return table.reshape(3, -1)

    def coefficients(self) -> Array:
        """Return (a, b, c, d) of the map ``a + (b u + c exp u) / (1 + d exp u)`` from ``u``."""
        terms: tuple[Any, ...]
        if self.lower is not None and self.upper is not None:
            terms = self.lower, 0, self.upper - self.lower, 1
        elif self.lower is not None:
            terms = self.lower, 0, 1, 0
        elif self.upper is not None:
            terms = self.upper, 0, -1, 0
        else:
            terms = 0, self.scale, 0, 0
        table = np.empty((4, *np.shape(self.start)))
        table[0], table[1], table[2], table[3] = terms
        return table.reshape(4, -1)

    def unbounded(self, natural: ArrayLike) -> Array:
        """Map to the optimiser's scale. A value outside the bounds gives NaN or infinity."""
        value = np.full(np.shape(self.start), natural, float)
        with np.errstate(all="ignore"):
            if self.closed and self.lower is not None:
                if self.upper is None:
                    return np.arcsinh(np.sqrt((value - self.lower) / np.asarray(self.scale)))
                return np.arcsin(np.sqrt((value - self.lower) / (self.upper - self.lower)))
            if self.lower is not None and self.upper is not None:
                return np.log((value - self.lower) / (self.upper - value))
            if self.lower is not None:
                return np.log(value - self.lower)
            if self.upper is not None:
                return np.log(self.upper - value)
            return value / np.asarray(self.scale)


def labels_of(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    """Name each entry of some arrays, as in ``q[0]``."""
    entries = ((name, at) for name, shape in shapes.items() for at in np.ndindex(shape))
    return [name + (str(list(at)) if at else "") for name, at in entries]


class Layout:
    """A model's parameters, laid end to end in one vector."""

    def __init__(self, model: str, parameters: Mapping[str, Parameter]) -> None:
        self._model = model
        self._parameters = dict(parameters)
        free: list[bool] = []
        for name, parameter in self._parameters.items():
            if not isinstance(parameter, Parameter):
                raise InputError(
                    f"Model {model!r} declares {name!r} as {parameter!r}. Use Parameter(start)."
                )
            if not np.isfinite(parameter.unbounded(parameter.start)).all():
                raise InputError(
                    f"Model {model!r} starts {name!r} at {parameter.start!s}. Give a finite value "
                    f"strictly between its bounds, {parameter.lower} and {parameter.upper}."
                )
            if parameter.closed and parameter.lower is None:
                raise InputError(
                    f"Model {model!r} declares {name!r} closed. Give it a lower bound."
                )
            if parameter.prior is not None and (parameter.lower is None or parameter.lower < 0):
                raise InputError(
                    f"Model {model!r} has a lognormal prior on {name!r}, which can be zero or "
                    "negative. Remove the prior, or fix the value instead."
                )
            shape = np.shape(parameter.start)
            free += (~np.full(shape, parameter.fixed, bool)).ravel().tolist()
        self.free = np.array(free, dtype=bool)
        if not self.free.any():
            raise InputError(f"Model {model!r} estimates nothing. Leave a parameter free.")
        self.priors = {name: Prior(*p.prior) for name, p in parameters.items() if p.prior}

    @cached_property
    def _start(self) -> Array:
        return self._vector({})

    @cached_property
    def _coefficients(self) -> Array:
        return np.hstack([parameter.coefficients() for parameter in self._parameters.values()])

    @cached_property
    def _folding(self) -> Array:
        return np.hstack([parameter.folding() for parameter in self._parameters.values()])

    @cached_property
    def labels(self) -> list[str]:
        """Each entry's name."""
        return labels_of(self.shapes)

    @property
    def bounded(self) -> Array:
        """Which entries are on a log or logit scale."""
        return self._coefficients[2] != 0

    @property
    def owners(self) -> list[str]:
        """The parameter to which each entry belongs."""
        return [name for name, shape in self.shapes.items() for _ in range(math.prod(shape))]

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each parameter's shape."""
        return {name: np.shape(parameter.start) for name, parameter in self._parameters.items()}

    @property
    def structure(self) -> tuple[Any, ...]:
        """All that a compiled program depends on, besides any priors that it holds."""
        maps = self._coefficients.tobytes() + self._folding.tobytes()
        return self.shapes, hashlib.sha256(maps).hexdigest()

    def _vector(self, values: Mapping[str, Any]) -> Array:
        parts = (p.unbounded(values.get(name, p.start)) for name, p in self._parameters.items())
        return np.concatenate([part.ravel() for part in parts])

    def pack(self, values: Mapping[str, Any]) -> Array:
        """Return the vector of these values. Fixed and omitted ones keep their declared start."""
        check_known(values, self._parameters, f"Model {self._model!r} has no parameter")
        return np.where(self.free, self._vector(values), self._start)

    def varied(self, values: Mapping[str, Array]) -> Array:
        """Return a column for each of several values of some single parameters, unless fixed."""
        points = np.repeat(self._start[:, None], len(next(iter(values.values()))), axis=1)
        for name, row in values.items():
            if self.free[at := self.labels.index(name)]:
                points[at] = replace(self._parameters[name], start=row).unbounded(row)
        return points

    def natural(self, vector: Any) -> Any:
        """Map NumPy or JAX columns to the natural scales. One formula keeps compilation short."""
        offset, scale, growth, saturation = self._coefficients[..., None]
        xp = vector.__array_namespace__()
        exponential = xp.exp(vector * np.abs(np.sign(growth)))
        usual = offset + (scale * vector + growth * exponential) / (1 + saturation * exponential)
        if not self._folding.any():
            return usual
        lower, rise, span = self._folding[..., None]
        folded = lower + rise * xp.sinh(vector * (rise > 0)) ** 2 + span * xp.sin(vector) ** 2
        return xp.where(rise + span > 0, folded, usual)

    def unfolded(self, points: Array) -> tuple[Array, Array]:
        """Return the columns that `pack` would give for the same values, and their slopes in these.

        A closed parameter has the same value on both sides of its bound.
        """
        _, rise, span = self._folding[..., None]
        turned = np.where(span > 0, points - np.pi * np.round(points / np.pi), points)
        signs = np.where((rise + span > 0) & (turned < 0), -1.0, 1.0)
        return signs * turned, signs

    def on_bounds(self, vector: Array) -> Array:
        """Say which free entries of an unfolded vector lie on a bound."""
        _, rise, span = self._folding
        distance = np.where(span > 0, np.minimum(vector, np.pi / 2 - vector), vector)
        return self.free & (rise + span > 0) & (distance < _ON_BOUND)

    def off_bounds(self, vector: Array) -> Array:
        """Move a start away from any closed bound, where the gradient is zero whatever the data."""
        _, rise, span = self._folding
        moved = np.where(span > 0, np.clip(vector, _CLEAR, np.pi / 2 - _CLEAR), vector)
        return np.where(
            self.free, np.where(rise > 0, np.maximum(vector, 4 * _CLEAR), moved), vector
        )

    def split(self, natural: Any) -> dict[str, Any]:
        """Return the values in a vector by name."""
        shapes = self.shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        parts = natural.__array_namespace__().split(natural, ends[:-1])
        return {
            name: part.reshape(shape + natural.shape[1:])
            for (name, shape), part in zip(shapes.items(), parts, strict=True)
        }

    def unpack(self, vector: Array) -> dict[str, Any]:
        """Undo `pack`."""
        values = self.split(self.natural(vector[:, None])[:, 0])
        return {name: value[()] for name, value in values.items()}

    def prior_terms(self, natural: Any) -> list[Penalty]:
        """Return the priors' terms of the objective."""
        log, values = natural.__array_namespace__().log, self.split(natural)
        return [
            Penalty(name, Normal(np.log(median), log(values[name]), sd))
            for name, (median, sd) in self.priors.items()
        ]
