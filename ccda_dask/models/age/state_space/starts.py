"""The parameters of a structure, and rough values of them and of the states from the data alone."""

from typing import NamedTuple

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.models.age.state_space.structure import Structure
from ccda_dask.models.contract import Data
from ccda_dask.models.terms.parameters import Parameter

# A variance of this counts as zero, and a correlation this close to 1 as perfect. Any closer,
# and rounding would spoil the Hessian in the states.
_NO_VARIANCE, _NEARLY_1 = 1e-8, 1 - 1e-6
_SMALL_VARIANCE = 0.05**2
_USUAL_F, _ROUNDS, _RECENT = 0.3, 10, 5


class Rough(NamedTuple):
    """The log numbers at age, the log of each F, and the mean log spawning biomass."""

    log_n: Array
    log_f: Array
    log_ssb: float


def _filled(log_catch: Array) -> Array:
    """Bridge the years without a catch. An age that never has one is given a trace."""
    years, least = np.arange(len(log_catch)), np.nanmin(log_catch) - 3
    columns = [
        np.interp(years, years[is_seen], column[is_seen]) if is_seen.any() else 0 * years + least
        for column, is_seen in zip(log_catch.T, ~np.isnan(log_catch.T), strict=True)
    ]
    return np.exp(np.transpose(columns))


def rough_stock(structure: Structure, inputs: Data) -> Rough:
    """Follow each cohort back from its last catch, by Pope's approximation."""
    catch, m = _filled(inputs["log_observed"][:, 0]), inputs["m"]
    numbers, f = np.zeros(catch.shape), np.full(catch.shape, _USUAL_F)
    taken = catch * np.exp(m / 2)
    for _ in range(_ROUNDS):
        f[-1] = f[-1 - _RECENT : -1].mean(axis=0)
        numbers[:] = taken / (1 - np.exp(-f))
        for year in reversed(range(len(catch) - 1)):
            survivors = numbers[year + 1, 1:-1] * np.exp(m[year, :-2])
            numbers[year, :-2] = survivors + taken[year, :-2]
        f[:, :-2] = -np.log1p(-taken[:, :-2] / numbers[:, :-2])
    states = np.array(structure.f_state)
    log_f = [np.log(f[:, states == state]).mean(axis=1) for state in range(states.max() + 1)]
    ssb = (numbers * inputs["spawning"]).sum(axis=1)
    return Rough(np.log(numbers), np.transpose(log_f), float(np.log(ssb).mean()))


def _by_key(keys: Array, is_used: Array, start: float | Array, **bounds: float) -> Parameter:
    """Declare a parameter for each key. One that no observation informs is held at its start."""
    used = np.broadcast_to(keys, np.shape(is_used))[is_used]
    is_free = np.isin(np.arange(np.max(keys) + 1), used)
    return Parameter(np.full(is_free.size, start), fixed=~is_free, **bounds)  # type: ignore[arg-type]


def _variances(keys: Array, is_used: Array, start: float) -> Parameter:
    return _by_key(keys, is_used, start, lower=_NO_VARIANCE, scale=_SMALL_VARIANCE, closed=True)


def _catchabilities(structure: Structure, inputs: Data, rough: Rough) -> Array:
    keys, timing = structure.keys("catchability"), structure.keys("timing")[:, None]
    alive = rough.log_n[:, None] - timing * (inputs["m"][:, None] + _USUAL_F)
    log_ssb = np.log((np.exp(rough.log_n) * inputs["spawning"]).sum(axis=1))
    alive[:, structure.keys("is_biomass"), 0] = log_ssb[:, None]
    ratios = np.ma.masked_invalid(inputs["log_observed"] - alive)
    means = [np.ma.filled(ratios[:, keys == key].mean(), 0) for key in range(keys.max() + 1)]
    return np.exp(np.nan_to_num(means))


def parameters_of(structure: Structure, inputs: Data, rough: Rough) -> dict[str, Parameter]:
    """Declare the parameters. ``inputs`` are the yearly arrays of the equations."""
    is_seen = ~np.isnan(inputs["log_observed"])
    is_estimated = is_seen
    if "weights" in inputs:
        is_given = structure.keys("weights_are_variances")[:, None] & (inputs["weights"] > 0)
        is_estimated = is_seen & ~is_given
    before, after = (
        np.logical_or.accumulate(seen, axis=2) for seen in (is_seen, is_seen[..., ::-1])
    )
    is_spanned = before[..., :-1] & after[..., ::-1][..., 1:]
    f_keys, n_keys = np.array(structure.f_variance), np.array(structure.n_variance)
    catchabilities = _catchabilities(structure, inputs, rough)
    declared = {
        "catchability": _by_key(structure.keys("catchability"), is_seen, catchabilities, lower=0),
        # On this scale the ridge that joins a power to its catchability is straight.
        "power": _by_key(structure.keys("power"), is_seen, 1.0, scale=0.1),
        "f_variance": _variances(f_keys, f_keys >= 0, 0.3**2),
        "n_variance": _variances(n_keys, n_keys >= 0, 0.4**2),
        "variance": _variances(structure.keys("variance"), is_estimated, 0.5**2),
        "correlation": _by_key(
            structure.keys("correlation"), is_spanned, 0.4, lower=0, upper=_NEARLY_1, closed=True
        ),
    }
    if "scale_keys" in inputs:
        declared["catch_scale"] = _by_key(inputs["scale_keys"], is_seen[:, 0], 1.0, lower=0)
    if structure.f_correlation != "independent":
        declared["f_correlation"] = Parameter(0.5, -_NEARLY_1, _NEARLY_1, closed=True)
    recruits = float(np.exp(rough.log_n[:, 0].mean()))
    if structure.recruitment == "constant":
        follows = np.arange(len(is_seen)) > 0
        declared["recruits"] = _by_key(inputs["period"], follows, recruits, lower=0)
    elif structure.has_curve:
        most = 1.0 if structure.recruitment == "beverton-holt" else None
        declared["recruits"] = Parameter(recruits, lower=0)
        declared["compensation"] = Parameter(0.5, 0, most, closed=True)
    return {name: parameter for name, parameter in declared.items() if np.size(parameter.start)}
