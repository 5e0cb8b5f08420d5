"""The first step: the true stocks, which are a store's refits with its model error, or a user's."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
import xarray as xr

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.model_error import SHARE_ON_BIOMASS
from ccda_dask.analysis.selection import ensemble
from ccda_dask.compute.in_memory import repeated_refits
from ccda_dask.compute.model_runs import Caller
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError
from ccda_dask.core.probabilities import checked_model_error
from ccda_dask.core.seeds import generator
from ccda_dask.cube.dynamics import checked_dynamics
from ccda_dask.cube.interim import IN_FULL
from ccda_dask.experiments.management.own_code import called, stacked
from ccda_dask.forecast.projection import in_error
from ccda_dask.models.bases.observers import Observer, observer_of
from ccda_dask.population.dynamics import Dynamics, Year, some_of

# Every task carries these refits' states, and more would add nothing to some hundreds of trials.
_MOST_REFITS = 5000


class Stocks(Protocol):
    """The true stocks of some trials, which are on the first axis of every array."""

    def limits(self) -> Arrays:
        """Return the coming year's ``ofl``, and the ``msy``."""

    def fish(self, catch: Array) -> Arrays:
        """Live a year. Return its ``catch``, ``f_fmsy``, last ``b_bmsy``, and what surveys see."""


class Pivot(NamedTuple):
    """A model's usable refits to its own data: their ``replicates``, and their ``state``."""

    name: str
    dynamics: Dynamics
    replicates: Array
    state: Arrays


class _OfPivot:
    """Stocks that are refits of one model. ``errors`` has their log errors in B/Bmsy and MSY."""

    def __init__(
        self, truth: "StoredTruth", pivot: Pivot, trials: Array, places: Array, errors: Array
    ) -> None:
        self._dynamics, stored = pivot.dynamics, some_of(pivot.state, places)
        shared = errors[:, 0], errors[:, 1], truth.model_error
        self._state, self._size = in_error(pivot.dynamics, stored, *shared)
        self._msy = self._size * pivot.dynamics.msy(stored)
        self._most_f = (truth.max_f or np.inf) * stored["fmsy"]
        self._streams = [generator(truth.seed, "process", trial) for trial in trials.tolist()]
        self._draw()
        self._observer: Observer | None = None
        if (caller := truth.callers.get(pivot.name)) is not None:
            fits = repeated_refits(caller, pivot.replicates[places])
            self._observer = observer_of(caller.load()[0], fits, truth.later_data)
            # The real surveys saw this stock, model error and all, so later ones go on from them.
            fitted = self._dynamics.prepared({name: fits[name] for name in self._dynamics.reads})
            self._as_fitted = self._dynamics.biomass(fitted) / self._dynamics.biomass(self._state)

    def _draw(self) -> None:
        self._draws = np.array([rng.standard_normal(self._dynamics.draws) for rng in self._streams])

    def limits(self) -> Arrays:
        at_fmsy = self._dynamics.catch_at(self._state, self._state["fmsy"], self._draws)
        return {"ofl": self._size * at_fmsy, "msy": self._msy}

    def fish(self, catch: Array) -> Arrays:
        dynamics, before, draws = self._dynamics, self._state, self._draws
        f = np.fmin(dynamics.f_for(before, catch / self._size, draws), self._most_f)
        changes, caught = dynamics.step(before, f, draws)
        self._state = after = before | dict(changes)
        self._draw()
        year = {
            "catch": np.where(self._size * caught < IN_FULL * catch, self._size * caught, catch),
            "f_fmsy": f / before["fmsy"],
            "b_bmsy": dynamics.biomass(after) / after["bmsy"],
        }
        if self._observer is None:
            return year
        start, end = (dynamics.scaled(state, self._as_fitted) for state in (before, after))
        seen = self._observer(Year(dynamics, start, f, draws, end))
        if "catch_at_age" in seen:  # Unlike a survey, that counts real fish.
            seen["catch_at_age"] = seen["catch_at_age"] * (self._size / self._as_fitted)[:, None]
        return year | seen


class _Joined:
    """Several groups of stocks as one. Each has its places among the trials."""

    def __init__(self, groups: Sequence[tuple[Array, Stocks]]) -> None:
        self._groups = groups
        self._order = np.concatenate([places for places, _ in groups]).argsort()

    def _joined(self, parts: Sequence[Arrays]) -> Arrays:
        names = (name for name in parts[0] if all(name in part for part in parts))
        return {name: np.concatenate([part[name] for part in parts])[self._order] for name in names}

    def limits(self) -> Arrays:
        return self._joined([stocks.limits() for _, stocks in self._groups])

    def fish(self, catch: Array) -> Arrays:
        return self._joined([stocks.fish(catch[places]) for places, stocks in self._groups])


@dataclass(frozen=True)
class StoredTruth:
    """Each trial takes a pivot by its probability ``p``, one of its own refits, and a model error.

    The stocks are surveyed only if there are ``callers``, since a store holds no catchability of a
    refit, which must be repeated for that. The last row of ``later_data`` is of a later year.
    """

    pivots: Sequence[Pivot]
    p: Array
    model_error: float
    max_f: float | None
    seed: int
    callers: Mapping[str, Caller] = field(default_factory=dict)
    later_data: Arrays = field(default_factory=dict)

    @classmethod
    def of(cls, analysis: Analysis, model_error: float, max_f: Any, seed: int) -> Self:
        """Read the refits that are usable in an analysis, as they are at the end of the data."""
        if not (max_f is None or (isinstance(max_f, numbers.Real) and float(max_f) > 1)):
            raise InputError(f"max_f must be a multiple of Fmsy above 1, but is {max_f!r}.")
        cube = ensemble(analysis.source).isel(replicate=slice(_MOST_REFITS))
        steps = dict(zip(cube["candidate"].values.tolist(), checked_dynamics(cube), strict=True))
        usable, p = analysis.mixture().first(_MOST_REFITS).usable.values, analysis.solve(0).p
        pivots = []
        for at in np.flatnonzero(p > 0):
            name = str(cube["pivot"].values[at])
            own: xr.Dataset = cube[list(steps[name].reads)].sel(pivot=name, candidate=name)
            own = own.compute().isel(replicate=usable[at])
            state = steps[name].prepared({str(key): own[key].values for key in own})
            pivots.append(Pivot(name, steps[name], own["replicate"].values, state))
        return cls(
            pivots,
            p[p > 0],
            checked_model_error(model_error),
            None if max_f is None else float(max_f),
            seed,
        )

    def _chosen(self, trials: Array) -> tuple[Array, Array, Array]:
        """Return each trial's pivot, the place of its refit, and its two log errors."""
        streams = [generator(self.seed, "truth", trial) for trial in trials.tolist()]
        shares = np.array([rng.random(2) for rng in streams])
        pivot = np.searchsorted(self.p.cumsum()[:-1], shares[:, 0], "right")
        counts = np.array([pivot.replicates.size for pivot in self.pivots])
        scores = np.array([rng.standard_normal(2) for rng in streams])
        places = (shares[:, 1] * counts[pivot]).astype(int)
        return pivot, places, SHARE_ON_BIOMASS * self.model_error * scores

    def labels(self, trials: Array) -> tuple[Array, Array]:
        """Return the name of each trial's true model, and the replicate of its refit."""
        pairs = [
            (self.pivots[at], place) for at, place in zip(*self._chosen(trials)[:2], strict=True)
        ]
        names, replicates = zip(*((p.name, p.replicates[place]) for p, place in pairs), strict=True)
        return np.array(names), np.array(replicates)

    def stocks(self, trials: Array) -> Stocks:
        """Return the stocks of some trials."""
        pivot, places, errors = self._chosen(trials)
        groups = ((at, np.flatnonzero(pivot == at)) for at in np.unique(pivot))
        return _Joined(
            [
                (own, _OfPivot(self, self.pivots[at], trials[own], places[own], errors[own]))
                for at, own in groups
            ]
        )


class _OwnStocks:
    def __init__(self, stocks: Sequence[Any]) -> None:
        self._stocks = stocks

    def limits(self) -> Arrays:
        limits = [called("truth", lambda own=stock: own.limits()) for stock in self._stocks]
        limits_of = stacked("truth's limits", limits, ("ofl", "msy"))
        if not (limits_of["msy"] > 0).all():
            raise InputError("Your truth's limits must give an msy above 0 in every year.")
        return limits_of

    def fish(self, catch: Array) -> Arrays:
        pairs = zip(self._stocks, catch.tolist(), strict=True)
        years = [called("truth", lambda own, amount: own.fish(amount), *pair) for pair in pairs]
        return stacked("truth's fish", years, ("catch", "f_fmsy", "b_bmsy"))


@dataclass(frozen=True)
class OwnTruth:
    """A user's function, which makes one trial's stock from a random generator."""

    make: Callable[[np.random.Generator], Any]
    seed: int

    def labels(self, trials: Array) -> tuple[Array, Array]:
        """Return the function's name for each trial, and no replicate."""
        name = getattr(self.make, "__name__", type(self.make).__name__)
        return np.full(trials.size, name), np.full(trials.size, -1)

    def stocks(self, trials: Array) -> Stocks:
        """Return the stocks of some trials."""
        streams = (generator(self.seed, "truth", trial) for trial in trials.tolist())
        return _OwnStocks([called("truth", self.make, rng) for rng in streams])
