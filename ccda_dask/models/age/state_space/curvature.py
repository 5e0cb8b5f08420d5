"""The Hessian of the joint density in the states, derived by hand. Tests check it against JAX's.

Each term is a normal density around some mean. It adds the product of the mean's gradients times
its weight, less the mean's own Hessian times its pull, which is its weight times its residual.
Gauss-Newton leaves out the second part. Most means hold only one age's n and log F.
"""

from dataclasses import dataclass, field
from functools import cache
from itertools import groupby
from typing import Any

import numpy as np

from ccda_dask.fitting.xla.libraries import jax, jnp
from ccda_dask.models.age.state_space.density import (
    Density,
    Pool,
    Setting,
    Stock,
    kept,
    later,
    only,
)


@dataclass
class _Year:
    """The parts of the block that ties a year to itself.

    ``nn``, ``nf`` and ``ff`` are by age. Each of the ``pairs`` of vectors adds its outer product
    and the transpose of that, and each of the ``matrices`` itself.
    """

    density: Density
    nn: Any
    nf: Any
    ff: Any
    pairs: list[tuple[Any, Any]] = field(default_factory=list)
    matrices: list[Any] = field(default_factory=list)

    def by_state(self, by_age: Any) -> Any:
        """Sum over the ages of each state of F. Ages are the last axis but one."""
        states = np.array(self.density.structure.f_state)
        members = [np.flatnonzero(states == state) for state in range(states.max() + 1)]
        parts = []
        for _, run in groupby(enumerate(members), lambda m: (m[1][0] - m[0], m[1].size > 1 and m)):
            groups = [ages for _, ages in run]
            parts.append(sum(by_age[..., age : age + len(groups), :] for age in groups[0]))
        return jnp.concatenate(parts, axis=-2)

    def vector(self, in_n: Any, in_f: Any) -> Any:
        """Return a gradient in the states, from those in each age's n and log F."""
        in_n, in_f = jnp.broadcast_arrays(in_n, in_f)
        return kept(jnp.concatenate([in_n, self.by_state(in_f)], axis=-2))

    def gradient(self, pool: Pool) -> Any:
        return self.vector(pool.share, -pool.share * pool.fished)

    def add_pool(self, pool: Pool, weight: Any, pull: Any, beside: Any = 0.0) -> None:
        """Add a term whose mean is a pool's value. ``beside`` is paired with its gradient."""
        bent, gradient = pull * pool.share, self.gradient(pool)
        self.nn -= bent
        self.nf += bent * pool.fished
        self.ff += bent * pool.fished * (1 - pool.fished)
        self.pairs.append((gradient, kept((weight + pull) / 2 * gradient + beside)))


@cache
def _sum_over_fleets() -> Any:
    """Return a sum of the second axis. XLA is slow at a reduction, and at slices' derivatives."""
    function = jax.custom_vjp(lambda values: sum(values.swapaxes(0, 1)))
    function.defvjp(
        lambda values: (function(values), jnp.zeros((values.shape[1], 0))),
        lambda fleets, slope: (jnp.repeat(slope[:, None], len(fleets), axis=1),),
    )
    return function


def _linked(year: _Year, setting: Setting, in_n: Any, in_f: Any) -> Any:
    """Return what correlated errors add to a block, from the slopes of the observations' means."""
    density, parts = year.density, []
    for fleet, ages in density.linked.items():
        links, n, f = setting["links"][fleet], in_n[fleet, ages], kept(in_f[:, fleet, ages])
        products = (links * _outer(left, right) for left, right in ((n, n), (n, f), (f, f)))
        parts.append([density.among_all(fleet, kept(product)) for product in products])
    nn, nf, ff = map(sum, zip(*parts, strict=True))
    nf, ff = year.by_state(nf), year.by_state(year.by_state(ff).swapaxes(1, 2))
    rows = jnp.concatenate([nn, nf], axis=2), jnp.concatenate([nf.swapaxes(1, 2), ff], axis=2)
    return jnp.concatenate(rows, axis=1)


def _observations(density: Density, setting: Setting, stock: Stock, exact: Any) -> _Year:
    structure, power = density.structure, setting["power"]
    residuals = setting["observed"] - density.predicted(setting, stock)
    pulls, weights = exact * density.pulls(setting, residuals), setting["precision"]
    # The first and second derivatives of the log share that is caught, in log F.
    share, survival = stock.f / stock.total, jnp.exp(-stock.total)
    late = stock.f * survival / (1 - survival)
    first = (1 - share + late) * structure.is_fished[:, None]
    second = share * (share - 1) + late * (1 - late - stock.f)

    is_catch = only(0, len(structure.fleets))[..., None]
    in_n = power * (1 - sum(map(density.cell, stock.pools)))
    before = -in_n * structure.keys("timing")[:, None, None] * stock.f[:, None]
    in_f, in_ff = before + is_catch * first[:, None], before + is_catch * second[:, None]
    parts = weights * in_n**2, weights * in_n * in_f, weights * in_f**2 - pulls * in_ff
    nn, nf, ff = map(_sum_over_fleets(), parts)
    year = _Year(density, nn, nf, ff)

    if density.linked:
        year.matrices.append(_linked(year, setting, in_n, in_f))
    for fleet, pool in stock.pools.items():
        age = structure.fleets[fleet].pooled or 0
        slope, weight, beside = power[fleet, age], weights[:, fleet, age, None], 0.0
        if fleet in setting["links"]:
            links = density.among_all(fleet, setting["links"][fleet])[:, age]
            weight = weight + links[:, age, None]
            beside = slope * year.vector(links * in_n[fleet], links * in_f[:, fleet])
        year.add_pool(pool, weight * slope**2, slope * pulls[:, fleet, age, None], beside)
    return year


def _outer(left: Any, right: Any) -> Any:
    return left[..., None, :] * right[..., None, :, :]


def _recruitment(
    year: _Year, setting: Setting, stock: Stock, weight: Any, pull: Any
) -> dict[int, Any]:
    """Add the recruits' term. Return how each year's states are tied to later years' recruits."""
    density = year.density
    structure = density.structure
    recruits = only(0, structure.ages + len(structure.f_variance))
    if structure.recruitment == "constant":
        return {}
    if not structure.has_curve:
        year.nn += only(0, structure.ages) * later(weight, -1)
        return {1: -later(weight, -1) * recruits}
    _, slope, bend = density.curve(setting, stock.spawners.value)
    parents = density.parents(setting).items()
    weights = {lag: later(years * weight, -lag) for lag, years in parents}
    pull = sum(later(years * pull, -lag) for lag, years in parents)
    own = -weights[0] * slope * recruits if 0 in weights else 0.0
    total = sum(weights.values()) * slope**2 - pull * bend
    year.add_pool(stock.spawners, total, pull * slope, own)
    return {lag: -weights[lag] * slope * year.gradient(stock.spawners) for lag in weights if lag}


def curvature(density: Density, setting: Setting, states: Any, exact: Any) -> list[Any]:
    """Return the blocks that tie each year to itself, and to later ones that share a term."""
    structure, stock = density.structure, density.stock(setting, states)
    ages, size = structure.ages, states.shape[1]
    year = _observations(density, setting, stock, exact)
    errors = density.departures(setting, states, stock) - setting["targets"]
    weights, follows = setting["n_precision"], setting["follows"]
    pulls = exact * weights * errors[:, :ages]
    year.nn += weights
    with_recruits = _recruitment(year, setting, stock, weights[:, :1], pulls[:, :1])

    # Each age's survivors are the mean of the next age in the next year.
    alone = ages - 1 - structure.has_plus_group
    coming, pull = (
        jnp.pad(later(values[:, 1 : alone + 1], -1), [(0, 0), (0, ages - alone), (0, 0)])
        for values in (weights, pulls)
    )
    year.nn += coming
    year.nf -= coming * stock.f
    year.ff += (coming * stock.f + pull) * stock.f

    # These mark where each age's n, and its F, meet that age's n.
    own_n = np.eye(size)[..., None] * (np.arange(size) < ages)[:, None]
    own_f = np.zeros((size, size, 1))
    fished = np.flatnonzero(structure.is_fished)
    own_f[ages + np.array(structure.f_state)[fished], fished] = 1

    def by_column(values: Any, shift: int = 0) -> Any:
        return kept(jnp.pad(values, [(0, 0), (shift, size - ages - shift), (0, 0)]))[:, None]

    walk = jnp.pad(setting["f_precision"], [(ages, 0), (ages, 0), (0, 0)])
    to_next = (
        np.roll(own_f, 1, axis=1) * by_column(coming * stock.f, 1)
        - np.roll(own_n, 1, axis=1) * by_column(coming, 1)
        - walk * later(follows, -1)[:, None]
    )
    if structure.has_plus_group:
        weight = later(weights[:, -1:], -1)
        year.add_pool(stock.oldest, weight, later(pulls[:, -1:], -1))
        to_next -= _outer(weight * year.gradient(stock.oldest), only(ages - 1, size))

    crossed = own_f * by_column(year.nf)
    own = (
        np.eye(size)[..., None] * year.vector(year.nn, year.ff)[:, None]
        + crossed
        + crossed.swapaxes(1, 2)
        + walk * (follows + later(follows, -1))[:, None]
        + sum(_outer(left, right) + _outer(right, left) for left, right in year.pairs)
        + sum(year.matrices)
    )
    ties = {lag: _outer(tie, only(0, size)) for lag, tie in with_recruits.items()}
    return [own, to_next + ties.get(1, 0), *(ties[lag] for lag in range(2, structure.lags + 1))]
