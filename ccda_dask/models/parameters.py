"""Declaring parameters, and mapping them to the unbounded scale that the optimiser sees."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccda_dask.errors import InputError, suggestion
from ccda_dask.models.contract import Array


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
    """

    start: ArrayLike
    lower: float | None = None
    upper: float | None = None
    scale: ArrayLike = 1.0
    fixed: ArrayLike = False

    def natural(self, unbounded: Any) -> Any:
        """Map a NumPy or JAX array from the optimiser's scale."""
        exp = unbounded.__array_namespace__().exp
        if self.lower is not None and self.upper is not None:
            return self.lower + (self.upper - self.lower) / (1 + exp(-unbounded))
        if self.lower is not None:
            return self.lower + exp(unbounded)
        if self.upper is not None:
            return self.upper - exp(unbounded)
        return unbounded * np.asarray(self.scale)

    def unbounded(self, natural: ArrayLike) -> Array:
        """Map to the optimiser's scale. A value outside the bounds gives NaN or infinity."""
        value = np.broadcast_to(np.asarray(natural, dtype=float), np.shape(self.start))
        with np.errstate(all="ignore"):
            if self.lower is not None and self.upper is not None:
                return np.log((value - self.lower) / (self.upper - value))
            if self.lower is not None:
                return np.log(value - self.lower)
            if self.upper is not None:
                return np.log(self.upper - value)
            return value / np.asarray(self.scale)


class Layout:
    """A model's parameters, laid end to end in one vector."""

    def __init__(self, model: str, parameters: Mapping[str, Parameter]) -> None:
        self._model = model
        self._parameters = dict(parameters)
        self.labels: list[str] = []
        free: list[bool] = []
        for name, parameter in self._parameters.items():
            if not isinstance(parameter, Parameter):
                raise InputError(
                    f"Model {model!r} declares {name!r} as {parameter!r}. Use Parameter(start)."
                )
            if not np.isfinite(parameter.unbounded(parameter.start)).all():
                raise InputError(
                    f"Model {model!r} starts {name!r} at {parameter.start}. Give a finite value "
                    f"strictly between its bounds, {parameter.lower} and {parameter.upper}."
                )
            shape = np.shape(parameter.start)
            self.labels += [name + (str(list(at)) if at else "") for at in np.ndindex(shape)]
            free += list(~np.broadcast_to(np.asarray(parameter.fixed, dtype=bool), shape).ravel())
        self.free = np.array(free, dtype=bool)
        if not self.free.any():
            raise InputError(f"Model {model!r} estimates nothing. Leave a parameter free.")
        self._start = self._vector({})

    @property
    def transforms(self) -> list[tuple[Any, ...]]:
        """All that `unpack` depends on."""
        return [
            (name, np.shape(parameter.start), parameter.lower, parameter.upper, parameter.scale)
            for name, parameter in self._parameters.items()
        ]

    def _vector(self, values: Mapping[str, Any]) -> Array:
        return np.concatenate(
            [
                parameter.unbounded(values.get(name, parameter.start)).ravel()
                for name, parameter in self._parameters.items()
            ]
        )

    def pack(self, values: Mapping[str, Any]) -> Array:
        """Return the vector of these values. Fixed and omitted ones keep their declared start."""
        for name in values.keys() - self._parameters.keys():
            raise InputError(
                f"Model {self._model!r} has no parameter {name!r}. "
                + suggestion(name, self._parameters)
            )
        return np.where(self.free, self._vector(values), self._start)

    def unpack(self, vector: Any) -> dict[str, Any]:
        """Return the values in a vector by name, on their natural scales."""
        values, first = {}, 0
        for name, parameter in self._parameters.items():
            shape = np.shape(parameter.start)
            part = vector[first : first + int(np.prod(shape))]
            values[name] = parameter.natural(part.reshape(shape))
            first += len(part)
        return values
