"""Order means under two distributions: Example 1 of the CCMA paper (its Appendix 1).

Both have closed-form estimates, so they are plain models.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.models.contract import Data, Fit, built_in


def quantity_name(order: float) -> str:
    """Name the mean of an order: ``order_-5``, ``order_0``, ``order_0.5``."""
    return f"order_{order + 0.0:g}"


@dataclass(frozen=True)
class Distribution(ABC):
    """A distribution of the positive values in one ``column``, and its means of some ``orders``.

    The first four methods work on many samples at once, along the last axis.
    """

    name: str
    _: KW_ONLY
    column: str = "x"
    orders: Sequence[float] = tuple(range(-5, 6))

    def __post_init__(self) -> None:
        object.__setattr__(self, "orders", tuple(map(float, self.orders)))

    @abstractmethod
    def estimate(self, x: Array) -> dict[str, Any]:
        """Return the maximum likelihood estimates."""

    @abstractmethod
    def log_density(self, x: Array, **parameters: Any) -> Array:
        """Return the logarithm of the density."""

    @abstractmethod
    def order_means(self, **parameters: Any) -> Array:
        """Return the means of the model's orders, along a new last axis."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], **parameters: Any) -> Array:
        """Draw values."""

    def fit(self, data: Data, start: Fit | None = None) -> Fit:
        """Fit the sample. A missing value is left out."""
        if self.column not in data:
            raise InputError(
                f"Model {self.name!r} needs the column {self.column!r}, but the data have "
                f'{listing(data)}. Name one with column = "...".'
            )
        x = np.asarray(data[self.column], dtype=float)
        x = x[~np.isnan(x)]
        if not (x.size > 1 and 0 < x.min() < x.max()):
            raise InputError(
                f"Model {self.name!r} needs positive values of {self.column!r} that vary."
            )
        parameters = self.estimate(x)
        means = self.order_means(**parameters).tolist()
        quantities = dict(zip(map(quantity_name, self.orders), means, strict=True))
        return Fit(quantities, parameters, nll=-self.log_density(x, **parameters).sum())

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Draw a new sample of the same size."""
        observed = data[self.column]
        drawn = self.draw(rng, observed.shape, **fit.parameters)
        return {self.column: np.where(np.isnan(observed), np.nan, drawn)}


@built_in
@dataclass(frozen=True)
class Lognormal(Distribution):
    """The lognormal distribution, with ``mu`` and ``sigma`` on the log scale."""

    name: str = "lognormal"

    def estimate(self, x: Array) -> dict[str, Any]:
        """Return the mean and standard deviation of the logarithms."""
        return {"mu": np.log(x).mean(axis=-1), "sigma": np.log(x).std(axis=-1)}

    def log_density(self, x: Array, **parameters: Any) -> Array:
        """Return the logarithm of the density."""
        mu, sigma = parameters["mu"], parameters["sigma"]
        return -(((np.log(x) - mu) / sigma) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * sigma * x)

    def order_means(self, **parameters: Any) -> Array:
        """Return ``exp(mu + order sigma² / 2)``."""
        mu, sigma = (np.asarray(parameters[name])[..., None] for name in ("mu", "sigma"))
        return np.exp(mu + np.array(self.orders) * sigma**2 / 2)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], **parameters: Any) -> Array:
        """Draw values."""
        return rng.lognormal(parameters["mu"], parameters["sigma"], shape)


@built_in
@dataclass(frozen=True)
class InverseGaussian(Distribution):
    """The inverse Gaussian distribution, with mean ``beta`` and squared CV ``1 / alpha``."""

    name: str = "inverse-gaussian"

    def estimate(self, x: Array) -> dict[str, Any]:
        """Return the estimates from the arithmetic and harmonic means."""
        mean, harmonic = x.mean(axis=-1), 1 / (1 / x).mean(axis=-1)
        return {"alpha": harmonic / (mean - harmonic), "beta": mean}

    def log_density(self, x: Array, **parameters: Any) -> Array:
        """Return the logarithm of the density."""
        alpha, ratio = parameters["alpha"], x / parameters["beta"]
        exponent = alpha * (ratio - 1) ** 2 / (2 * ratio)
        return np.log(alpha / (2 * np.pi * ratio * x**2)) / 2 - exponent

    def order_means(self, **parameters: Any) -> Array:
        """Return the means from the scaled Bessel function, which cannot overflow with alpha."""
        alpha, beta = (np.asarray(parameters[name])[..., None] for name in ("alpha", "beta"))
        orders = np.array(self.orders)
        # At order 0 the logarithm of the moment vanishes, so its slope is taken across zero.
        zero = orders == 0
        above, below = np.where(zero, 1e-5, orders), np.where(zero, -1e-5, 0)
        ratio = scipy.special.kve(above - 0.5, alpha) / scipy.special.kve(below - 0.5, alpha)
        return beta * ratio ** (1 / (above - below))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], **parameters: Any) -> Array:
        """Draw values."""
        return rng.wald(parameters["beta"], parameters["alpha"] * parameters["beta"], shape)
