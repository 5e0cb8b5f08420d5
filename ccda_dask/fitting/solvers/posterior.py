"""Draws from a posterior by Hamiltonian Monte Carlo, for the deviance information criterion."""

from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.fitting.solvers.large import Lane
from ccda_dask.fitting.xla.libraries import jax

_WARM_UP = 60
_ACCEPTANCE = 0.8


class Deviance(NamedTuple):
    """DIC, and the effective number of parameters: the mean deviance less that at the mean."""

    dic: float
    effective_parameters: float


def deviance_criterion(
    lane: Lane, mode: Array, basis: Array, draws: int, rng: np.random.Generator
) -> Deviance:
    """Run one chain from the ``mode``, in coordinates that ``basis`` makes nearly standard normal.

    The deviance is twice the objective. Each trajectory is about a quarter of an oscillation,
    which makes successive draws nearly independent.
    """

    def value_and_gradient(z: Array) -> tuple[float, Array]:
        value, gradient = lane.value_and_gradient(mode + basis @ z)
        return value, gradient @ basis

    step, position, chain = mode.size**-0.25, np.zeros(mode.size), []
    with jax.enable_x64(True), np.errstate(all="ignore"):
        value, gradient = value_and_gradient(position)
        for iteration in range(_WARM_UP + draws):
            momentum = rng.standard_normal(mode.size)
            energy = value + momentum @ momentum / 2
            trial, trial_gradient = position, gradient
            for _ in range(min(int(rng.uniform(1.2, 2) / step) + 1, 50)):
                momentum = momentum - step / 2 * trial_gradient
                trial = trial + step * momentum
                trial_value, trial_gradient = value_and_gradient(trial)
                momentum = momentum - step / 2 * trial_gradient
            chance = np.exp(np.minimum(energy - trial_value - momentum @ momentum / 2, 0))
            if rng.random() < chance:
                position, value, gradient = trial, trial_value, trial_gradient
            if iteration < _WARM_UP:
                step *= float(np.exp((chance - _ACCEPTANCE) / (1 + iteration / 5)))
            else:
                chain.append((position, value))
        positions, values = zip(*chain, strict=True)
        mean = 2 * float(np.mean(values))
        effective = mean - 2 * float(value_and_gradient(np.mean(positions, axis=0))[0])
    return Deviance(mean + effective, effective)
