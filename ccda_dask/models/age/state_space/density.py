"""The joint density of the states and the observations.

Arrays are on (year, age, fit), or on (year, fleet, age, fit) with the catch as the first fleet.
The states are the log numbers at each age, and then the log of each F.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.fitting.laplace.blocks import inverted
from ccda_dask.fitting.xla.libraries import jnp
from ccda_dask.fitting.xla.logarithm import log
from ccda_dask.models.age.state_space.structure import Structure

Setting = Mapping[str, Any]

_LOG_2_PI = np.log(2 * np.pi)


def later(values: Any, years: int = 1) -> Any:
    """Move each year's values to a later year, or to an earlier one, and leave zeros behind."""
    left = values[: len(values) - years] if years >= 0 else values[-years:]
    return jnp.pad(left, [(max(years, 0), max(-years, 0))] + [(0, 0)] * (values.ndim - 1))


def only(position: int, size: int) -> Any:
    """Return 1 at one age or entry and 0 at the others, on (age, fit)."""
    return 1.0 * (np.arange(size) == position)[:, None]


def kept(values: Any) -> Any:
    """Divide by 1. XLA keeps a quotient, but repeats a sum or a sine for each cell that uses it."""
    return values / ~jnp.isnan(values)


def keyed(values: Any, keys: Any, absent: float = 0.0) -> Any:
    """Return the parameter of each key, in every fit."""
    keys = np.asarray(keys)[..., None]
    chosen = (np.where(keys == key, 1.0, 0.0) * values[key] for key in np.unique(keys[keys >= 0]))
    none = np.where(keys < 0, absent, 0.0)
    return kept(sum(chosen, none)) if (keys >= 0).any() else none


def f_correlations(structure: Structure, rho: Any) -> Any:
    """Return the correlations of the changes in F, for NumPy or JAX, with rho's axes last."""
    states = np.arange(len(structure.f_variance))
    apart = abs(states - states[:, None])
    apart = np.sign(apart) if structure.f_correlation == "equal" else apart
    apart = apart.reshape(apart.shape + (1,) * np.ndim(rho))
    return sum((apart == steps) * rho**steps for steps in range(apart.max() + 1))


class Pool(NamedTuple):
    """The logarithm of a sum over ages, each age's ``share`` of it, and the F that it has met."""

    value: Any
    share: Any
    fished: Any


def pool(log_n: Any, fished: Any, weights: Any) -> Pool:
    """Sum the numbers that are left after some fishing, with weights."""
    parts = weights * jnp.exp(log_n - fished)
    total = parts.sum(axis=1, keepdims=True)
    return Pool(log(total), parts / total, fished)


class Stock(NamedTuple):
    """What the states imply. ``pools`` has any that a fleet observes, under its position."""

    log_n: Any
    log_f: Any
    f: Any
    total: Any
    spawners: Pool
    oldest: Pool
    pools: dict[int, Pool]


@dataclass(frozen=True)
class Density:
    """The equations of one structure."""

    structure: Structure

    @property
    def linked(self) -> dict[int, slice]:
        """The fleets that have correlated errors, with the ages between which they are."""
        keys = enumerate(self.structure.keys("correlation"))
        gaps = {fleet: np.flatnonzero(row >= 0).tolist() for fleet, row in keys}
        return {fleet: slice(gap[0], gap[-1] + 2) for fleet, gap in gaps.items() if gap}

    def among_all(self, fleet: int, values: Any) -> Any:
        """Place a fleet's matrices of its `linked` ages among zeros, as matrices of all ages."""
        ages = self.linked[fleet]
        margins = ages.start, self.structure.ages - ages.stop
        return jnp.pad(values, [(0, 0), margins, margins, (0, 0)])

    def _links(self, p: Setting, fleet: int, is_seen: Any) -> tuple[Any, Any]:
        """Return a fleet's inverse correlations less the identity, and their log determinant.

        Only its `linked` ages are given and returned. Correlations multiply along them, so each age
        that is seen depends only on the last that was.
        """
        ages, first = is_seen.shape[1], self.linked[fleet].start
        steps = keyed(p["correlation"], self.structure.fleets[fleet].correlation[first:])
        reach, rows = jnp.zeros_like(is_seen), [jnp.zeros_like(is_seen)]
        for age in range(ages - 1):
            seen = is_seen[:, age, None]
            reach = (seen * only(age, ages) + (1 - seen) * reach) * steps[age]
            rows.append(reach * is_seen[:, age + 1, None])
        below = jnp.stack(rows, axis=1)
        left = 1 - (below**2).sum(axis=2)
        lower = below / left[:, :, None]
        diagonal = 1 / left - 1 + (below * lower).sum(axis=1)
        inverse = np.eye(ages)[..., None] * diagonal[:, None] - lower - lower.swapaxes(1, 2)
        return inverse, log(left).sum(axis=(0, 1))

    def _of_observations(self, p: Setting, inputs: Setting) -> dict[str, Any]:
        structure, is_seen = self.structure, ~jnp.isnan(inputs["log_observed"])
        variance = keyed(p["variance"], structure.keys("variance"), 1.0)
        if "weights" in inputs:
            is_own = structure.keys("weights_are_variances")[:, None, None] & (
                inputs["weights"] > 0
            )
            weights = jnp.where(inputs["weights"] > 0, inputs["weights"], 1)
            variance = jnp.where(is_own, weights, variance / weights)
        seen, log_q = (
            1.0 * is_seen,
            log(keyed(p["catchability"], structure.keys("catchability"), 1)),
        )
        root = seen / jnp.sqrt(variance)
        constant = (seen * (log(variance) + _LOG_2_PI)).sum(axis=(0, 1, 2))
        precision, links = seen * (1 / variance), {}
        for fleet, ages in self.linked.items():
            inverse, volume = self._links(p, fleet, seen[:, fleet, ages])
            links[fleet] = inverse * root[:, fleet, None, ages] * root[:, fleet, ages, None]
            constant += volume
        scales: Any = 0.0
        for key, scale in enumerate(log(p["catch_scale"]) if "catch_scale" in p else ()):
            scales += jnp.where(inputs["scale_keys"] == key, scale, 0)
        return {
            "observed": jnp.where(is_seen, inputs["log_observed"], 0),
            "variance": variance,
            "precision": precision,
            "links": links,
            "log_q": log_q,
            "power": keyed(p.get("power"), structure.keys("power"), 1.0),
            "log_scale": jnp.asarray(scales),
            "constant": constant / 2,
        }

    def prepare(self, p: Setting, inputs: Setting) -> Setting:
        """Return all that does not depend on the states."""
        p = {name: kept(values) for name, values in p.items()}
        structure, setting = self.structure, self._of_observations(p, inputs)
        number = inputs["year_number"][:, None]
        n_variance = keyed(p["n_variance"], structure.n_variance)
        f_variance = keyed(p["f_variance"], structure.f_variance)
        sd = jnp.sqrt(f_variance)
        inverse, pivots = np.eye(len(sd))[..., None], jnp.ones(1)
        if "f_correlation" in p:
            inverse, pivots = inverted(f_correlations(structure, p["f_correlation"]))
        variances = jnp.concatenate([n_variance, f_variance])
        yearly = (log(variances) + _LOG_2_PI).sum(axis=0) + log(pivots).sum(axis=0)
        follows, log_r = 1.0 * (number > 0), log(p.get("recruits", 1.0))
        if structure.recruitment == "constant":
            periods = (jnp.where(inputs["period"] == at, r, 0) for at, r in enumerate(log_r))
            log_r = sum(periods, jnp.zeros(()))[:, None]
        return setting | {
            "constant": setting["constant"] + follows.sum(axis=(0, 1)) * yearly / 2,
            **{name: inputs[name] for name in ("m", "spawning", "f_before_spawning", "targets")},
            "number": number,
            "follows": follows,
            "variances": variances,
            "n_precision": follows * (1 / n_variance),
            "f_precision": inverse / (sd * sd[:, None]),
            "log_recruits": log_r,
            "compensation": p.get("compensation", 0.0 * log_r),
            "log_usual_ssb": inputs["log_usual_ssb"],
        }

    def at_age(self, by_state: Any) -> Any:
        """Give each age the value of its state of F, or 0. Ages are the last axis but one."""
        parts = []
        for (is_fished, _), run in groupby(
            enumerate(self.structure.f_state), lambda pair: (pair[1] >= 0, pair[1] - pair[0])
        ):
            states = [max(state, 0) for _, state in run]
            parts.append(is_fished * by_state[..., states[0] : states[-1] + 1, :])
        return jnp.concatenate(parts, axis=-2)

    def stock(self, setting: Setting, states: Any) -> Stock:
        """Return what the states imply."""
        structure, ages, m = self.structure, self.structure.ages, setting["m"]
        log_n, log_f = states[:, :ages], self.at_age(states[:, ages:])
        f = jnp.exp(log_f) * structure.is_fished[:, None]
        spawners = pool(log_n, setting["f_before_spawning"] * f, setting["spawning"])

        def from_age(age: int, timing: float) -> Pool:
            weights = (np.arange(ages) >= age)[:, None] * jnp.exp(-timing * m)
            return pool(log_n, timing * f, weights)

        pools = {
            at: spawners if fleet.pooled is None else from_age(fleet.pooled, fleet.timing)
            for at, fleet in enumerate(structure.fleets)
            if fleet.is_biomass or fleet.pooled is not None
        }
        # Any total serves at an age without F, whose catch counts for nothing.
        total = f + m + ~structure.is_fished[:, None]
        return Stock(log_n, log_f, f, total, spawners, from_age(ages - 2, 1.0), pools)

    def cell(self, fleet: int) -> Any:
        """Return 1 at a fleet's pooled cell, on (fleet, age, fit)."""
        structure = self.structure
        age = only(structure.fleets[fleet].pooled or 0, structure.ages)
        return only(fleet, len(structure.fleets))[..., None] * age

    def predicted(self, setting: Setting, stock: Stock) -> Any:
        """Return the mean of each log observation."""
        timing = self.structure.keys("timing")[:, None, None]
        caught = stock.log_f + log((1 - jnp.exp(-stock.total)) / stock.total) - setting["log_scale"]
        alive = stock.log_n[:, None] - timing * (stock.f + setting["m"])[:, None]
        alive += only(0, len(timing))[..., None] * caught[:, None]
        for fleet, pooled in stock.pools.items():
            alive = jnp.where(self.cell(fleet) > 0, pooled.value[:, None], alive)
        return setting["log_q"] + setting["power"] * alive

    def pulls(self, setting: Setting, residuals: Any) -> Any:
        """Return the observations' inverse covariance times their residuals."""
        pulls = setting["precision"] * residuals
        for fleet, ages in self.linked.items():
            tied = (setting["links"][fleet] * residuals[:, fleet, ages, None]).sum(axis=1)
            _, fleets, count, _ = pulls.shape
            margins = (fleet, fleets - 1 - fleet), (ages.start, count - ages.stop)
            pulls += jnp.pad(tied[:, None], [(0, 0), *margins, (0, 0)])
        return pulls

    def curve(self, setting: Setting, log_ssb: Any) -> tuple[Any, Any, Any]:
        """Return the log recruits of a spawning biomass, and two derivatives in its logarithm."""
        relative, compensation = log_ssb - setting["log_usual_ssb"], setting["compensation"]
        crowding, linear = compensation * jnp.exp(relative), setting["log_recruits"] + relative
        if self.structure.recruitment == "ricker":
            return linear - crowding + compensation, 1 - crowding, -crowding
        divisor = 1 - compensation + crowding
        share = crowding / divisor
        return linear - log(divisor), 1 - share, share * (share - 1)

    def parents(self, setting: Setting) -> dict[int, Any]:
        """Mark, for each lag, the years whose recruits were spawned that long before."""
        age = self.structure.first_age
        lags = jnp.minimum(setting["number"], age)
        return {lag: 1.0 * (lags == lag) for lag in range(min(age, 1), age + 1)}

    def expected_recruits(self, setting: Setting, stock: Stock) -> Any:
        """Return the mean of each year's log recruits."""
        if self.structure.has_curve:
            spawned = self.curve(setting, stock.spawners.value)[0]
            return sum(years * later(spawned, lag) for lag, years in self.parents(setting).items())
        is_constant = self.structure.recruitment == "constant"
        return setting["log_recruits"] if is_constant else later(stock.log_n[:, :1])

    def departures(self, setting: Setting, states: Any, stock: Stock) -> Any:
        """Return the process errors, which mean nothing up to the first year."""
        ages = self.structure.ages
        survivors = stock.log_n - stock.f - setting["m"]
        oldest = stock.oldest.value if self.structure.has_plus_group else survivors[:, -2:-1]
        carried = later(jnp.concatenate([survivors[:, :-2], oldest, states[:, ages:]], axis=1))
        return states - jnp.concatenate([self.expected_recruits(setting, stock), carried], axis=1)

    def errors(self, setting: Setting, states: Any) -> tuple[Any, Any]:
        """Return the process errors and their standard deviations."""
        errors = self.departures(setting, states, self.stock(setting, states))
        return setting["follows"] * errors, setting["follows"] * jnp.sqrt(setting["variances"])

    def joint(self, setting: Setting, states: Any) -> Any:
        """Return each fit's negative log density."""
        stock, ages = self.stock(setting, states), self.structure.ages
        residuals = setting["observed"] - self.predicted(setting, stock)
        errors = self.departures(setting, states, stock) - setting["targets"]
        of_n, of_f = errors[:, :ages], errors[:, ages:] * setting["follows"]
        pulled = sum(row * of_f[:, at, None] for at, row in enumerate(setting["f_precision"]))
        squares = (
            (residuals * self.pulls(setting, residuals)).sum(axis=(0, 1, 2))
            + (setting["n_precision"] * of_n**2).sum(axis=(0, 1))
            + (pulled * of_f).sum(axis=(0, 1))
        )
        return squares / 2 + setting["constant"]
