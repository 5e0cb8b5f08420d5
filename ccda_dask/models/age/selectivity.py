"""The forms of the fishery's selectivity, and the penalties on its shape (equation T2.10)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Literal

import numpy as np
import scipy

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.models.contract import Data
from ccda_dask.models.engine.padding import IS_YEAR
from ccda_dask.models.terms.parameters import Parameter

FORMS = ("fixed", "blocks", "annual", "bicubic", "logistic")


def spline_basis(values: Array, knots: int) -> Array:
    """Return the weights of a natural cubic spline's even knots, over the range of the values."""
    position = (values - values.min(-1, keepdims=True)) / np.ptp(values, -1, keepdims=True)
    return _spline(knots)(position)


@cache
def _spline(knots: int) -> Any:
    return scipy.interpolate.CubicSpline(np.linspace(0, 1, knots), np.eye(knots), bc_type="natural")


@dataclass(frozen=True)
class Selectivity:
    """Log selectivity is a spline over age or length, scaled so that each year's mean is 1.

    Attributes
    ----------
    form
        One curve for all years (``fixed``), one for each of the ``blocks`` that begin in
        ``starts``, one for each year (``annual``), a ``bicubic`` spline with ``year_knots``,
        or one ``logistic`` curve.
    curvature, dome, change
        The weights of the penalties on second differences over age, on any fall with age, and
        on second differences over years.
    """

    form: str = "fixed"
    by: Literal["age", "length"] = "age"
    knots: int = 7
    starts: Sequence[int] = ()
    year_knots: int | None = None
    curvature: float = 12.5
    dome: float = 12.5
    change: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "starts", tuple(self.starts))
        if self.form not in FORMS:
            raise InputError(
                f"{self.form!r} is no form of selectivity. {suggestion(self.form, FORMS)}"
            )
        if self.by not in ("age", "length"):
            raise InputError(f"Selectivity is by 'age' or by 'length', not by {self.by!r}.")
        for key, form in ("starts", "blocks"), ("year_knots", "bicubic"):
            if bool(getattr(self, key)) != (self.form == form):
                raise InputError(
                    f"Selectivity needs `{key}` if its form is {form!r}, and only then."
                )
        fewest_knots = min(self.knots, self.year_knots or 2)
        if fewest_knots < 2 or min(self.curvature, self.dome, self.change) < 0:
            raise InputError("Selectivity needs 2 or more knots, and penalties of zero or more.")
        if list(self.starts) != sorted(set(self.starts)):
            raise InputError(f"The blocks' starts must rise, but are {list(self.starts)}.")

    def check(self, data: Data) -> None:
        """Raise InputError if the data cannot bear this form."""
        years, composition = data["year"], data["fishery_composition"]
        sampled, ages = years[(composition > 0).any(axis=1)], (composition > 0).any(axis=0).sum()
        if self.by == "length" and not (
            "length" in data and (np.ptp(data["length"], axis=1) > 0).all()
        ):
            raise InputError(
                "Selectivity by length needs a `length` table under [data.at_age], in which "
                "length varies with age."
            )
        if self.form != "logistic" and self.knots > ages:
            raise InputError(
                f"The {self.knots} knots are more than the {ages} ages that the fishery's "
                f"compositions cover. Use fewer."
            )
        if (self.year_knots or 0) > sampled.size:
            raise InputError(
                f"The {self.year_knots} year_knots are more than the {sampled.size} years that "
                f"have a fishery composition. Use fewer."
            )
        if self.starts and self.starts[0] != years[0]:
            raise InputError(
                f"The first block starts in {self.starts[0]}. Start it in the first year, "
                f"{years[0]}."
            )
        for start, end in zip(self.starts, (*self.starts[1:], np.inf), strict=False):
            if not ((sampled >= start) & (sampled < end)).any():
                raise InputError(
                    f"The block that starts in {start} has no fishery composition. Merge it with "
                    f"another."
                )

    def _sizes(self, data: Data) -> Array:
        if self.by == "length":
            return data["length"]
        return np.broadcast_to(data["age"], data["weight"].shape)

    def _year_weights(self, years: Array) -> Array:
        """Return each year's weights on the rows of knots."""
        if self.year_knots:
            return spline_basis(years, self.year_knots)
        starts = years if self.form == "annual" else self.starts or years[:1]
        return np.eye(len(starts))[np.searchsorted(starts, years, side="right") - 1]

    def parameters(self, data: Data) -> dict[str, Parameter]:
        """Declare the parameters, starting from a curve that rises to the commonest age."""
        sizes = self._sizes(data).mean(axis=0)
        common = max(int(np.nansum(data["fishery_composition"], axis=0).argmax()), 1)
        middle, width = sizes[common - 1 : common + 1].mean(), np.ptp(sizes) / len(sizes)
        if self.form == "logistic":
            return {
                "fishery_50": Parameter(middle, lower=0),
                "fishery_sd": Parameter(width, lower=0),
            }
        knots = np.linspace(sizes.min(), sizes.max(), self.knots)
        curve = -np.logaddexp(0, (middle - knots) / width)
        # Scaling removes a curve's level, so the middle knot stays at zero.
        others = np.delete(curve - curve[self.knots // 2], self.knots // 2)
        return {"knots": Parameter(np.tile(others, (self._year_weights(data["year"]).shape[1], 1)))}

    def inputs(self, data: Data, rows: int = 0) -> tuple[Data, Data]:
        """Return the yearly arrays, and the others, that `logarithm` and `penalty` take.

        The splines differ only in these, so they share a program, with room for ``rows`` of knots.
        """
        sizes = self._sizes(data)
        if self.form == "logistic":
            return {"_sizes": sizes}, {}
        basis = np.delete(spline_basis(sizes, self.knots), self.knots // 2, axis=-1)
        own = self._year_weights(data["year"])
        years = np.hstack([np.zeros((len(own), max(rows - own.shape[1], 0))), own])
        change = self.change * (self.form in ("annual", "bicubic"))
        weights = np.array([self.curvature, self.dome, change])
        return {"_years": years, "_basis": basis}, {"_weights": weights}

    def logarithm(self, parameters: Mapping[str, Any], data: Data) -> Any:
        """Return log selectivity on (year, age)."""
        if self.form == "logistic":
            distance = data["_sizes"] - parameters["fishery_50"]
            raw = jax.nn.log_sigmoid(distance / parameters["fishery_sd"])
        else:
            knots = data["_years"][:, -len(parameters["knots"]) :] @ parameters["knots"]
            # With the knots first, the Hessian takes a seventh less time.
            raw = jnp.einsum("tk,tak->ta", knots, data["_basis"])
        return raw - jnp.log(jnp.exp(raw).mean(axis=1, keepdims=True))

    def penalty(self, logarithm: Any, data: Data) -> Any:
        """Return the three penalties, summed over ages and years.

        Those on second differences are divided by the number of ages, as in the authors' program.
        Without that, the curvature penalty flattens any curve over length.
        """
        if self.form == "logistic":
            return 0.0
        (curvature, dome, change), is_year = data["_weights"], data[IS_YEAR][:, None]
        rise, ages = is_year * jnp.diff(logarithm, axis=1), logarithm.shape[1]
        total = curvature / ages * jnp.sum(jnp.diff(rise, axis=1) ** 2)
        total += dome * jnp.sum(jnp.where(rise < 0, rise, 0) ** 2)
        return total + change / ages * jnp.sum(is_year[:-2] * jnp.diff(logarithm, 2, axis=0) ** 2)
