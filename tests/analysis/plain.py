"""The papers' steps, written slowly and literally, with nothing from the package."""

import numpy as np
from scipy.optimize import minimize


def usable(estimates):
    """One matrix (replicate, candidate) for each pivot."""
    return [plane.T[np.isfinite(plane).all(axis=0)] for plane in np.asarray(estimates)]


def loss(y, target, ra):
    if ra == 1:
        return (np.log(y) - np.log(target)) ** 2
    return ((y ** (1 - ra) - target ** (1 - ra)) / (1 - ra)) ** 2


def order_mean(values, ra, mass=None):
    if ra == 1:
        return np.exp(np.average(np.log(values), weights=mass))
    return np.average(values ** (1 - ra), weights=mass) ** (1 / (1 - ra))


def targets(matrices, ra):
    return np.array([order_mean(matrix[:, i], ra) for i, matrix in enumerate(matrices)])


def risk(w, matrices, p, aims, ra):
    return sum(p[i] * loss(matrix @ w, aims[i], ra).mean() for i, matrix in enumerate(matrices))


def weights(matrices, p, aims, ra):
    count = matrices[0].shape[1]
    even = np.full(count, 1 / count)
    scale = risk(even, matrices, p, aims, ra)
    ends = [
        minimize(
            lambda w: risk(w, matrices, p, aims, ra) / scale,
            start,
            method="SLSQP",
            jac="3-point",
            bounds=[(0, 1)] * count,
            constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
            options={"ftol": 1e-15, "maxiter": 500},
        )
        for start in (even, *(0.8 * np.eye(count) + 0.2 * even))
    ]
    return min(ends, key=lambda end: end.fun).x


def mixture(matrices, p, w):
    """The ensemble's sorted values and their masses, for weights by pivot or shared."""
    w = np.broadcast_to(w, (len(matrices), matrices[0].shape[1]))
    values = np.concatenate([matrix.ravel() for matrix in matrices])
    mass = np.concatenate([np.tile(p[i] * w[i] / len(m), len(m)) for i, m in enumerate(matrices)])
    order = values.argsort()
    return values[order], mass[order]


def quantile(values, mass, level):
    return values[np.searchsorted(mass.cumsum(), level)]
