"""What runs on a worker: some trials of one rule, from the end of the real data onward."""

import numbers
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, whole_number
from ccda_dask.core.seeds import generator
from ccda_dask.cube.trials import YEARLY
from ccda_dask.experiments.management.assessments import FAILURES, Assessments, Assessor, Kept
from ccda_dask.experiments.management.observations import Observations, Surveying
from ccda_dask.experiments.management.own_code import of_trial
from ccda_dask.experiments.management.rules import Rule, Seen
from ccda_dask.experiments.management.truths import OwnTruth, StoredTruth
from ccda_dask.forecast.scenarios import checked_years
from ccda_dask.models.engine.remembering import during_run

_MOST_LAG = 10
_LARGEST_ERROR = 2


@dataclass(frozen=True)
class Settings:
    """Those of `simulate_management`. The ``interim`` catches come before the ``years``."""

    years: int
    seed: int
    lag: int
    assess_every: int
    max_change: float | None
    implementation_error: float
    interim: tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "years", checked_years(self.years))
        for name, least in ("seed", 0), ("lag", 0), ("assess_every", 1):
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        if self.lag > _MOST_LAG:
            raise InputError(f"A lag of {self.lag} years is too long. Give at most {_MOST_LAG}.")
        change, error = self.max_change, self.implementation_error
        if not (change is None or (isinstance(change, numbers.Real) and 0 < float(change) <= 1)):
            raise InputError(
                f"max_change must be a share above 0 and at most 1, such as 0.2 or on the command "
                f"line 20%, but is {change!r}."
            )
        if not (isinstance(error, numbers.Real) and 0 <= float(error) <= _LARGEST_ERROR):
            raise InputError(
                f"implementation_error must be a log-sd from 0 to {_LARGEST_ERROR}, such as 0.1, "
                f"but is {error!r}."
            )

    @property
    def known(self) -> dict[int, int]:
        """The years with new advice, each with how many later years its data have.

        Years count from the first after the real data. The first advice has those data alone.
        """
        first = len(self.interim)
        years = range(first, first + self.years, self.assess_every)
        return {year: max(year - self.lag, 0) if year > first else 0 for year in years}

    def limited(self, catch: Array, last: Array) -> Array:
        """Hold a change of catch to the limit. A closed fishery may open at any catch."""
        if self.max_change is None:
            return catch
        within = np.clip(catch, (1 - self.max_change) * last, (1 + self.max_change) * last)
        return np.where(last > 0, within, catch)


@dataclass(frozen=True)
class Loop:
    """The four steps. The second is None if no rule assesses the stock.

    ``kept`` has what each rule keeps of the store's bootstrap.
    """

    settings: Settings
    truth: StoredTruth | OwnTruth
    surveying: Surveying | None
    assessor: Assessor
    rules: Mapping[str, Rule]
    kept: Mapping[str, Kept]
    next_year: int
    last_catch: float


class _Management:
    """The advice of one rule in some trials, and all that it has seen."""

    def __init__(self, loop: Loop, name: str, trials: Array) -> None:
        self._loop, self._rule = loop, loop.rules[name]
        self.observations, self.assessments = None, None
        self.advised: list[Array] = []
        if self._rule.assesses:
            assert loop.surveying is not None
            most_known = max(loop.settings.known.values())
            self.observations = Observations(loop.surveying, trials)
            self.assessments = Assessments(
                loop.assessor, self._rule, loop.kept[name], trials.size, most_known
            )

    def advise(self, year: int, true_ofl: Array) -> Arrays:
        """Set the year's catch, and return any estimates behind it."""
        settings, count = self._loop.settings, true_ofl.size
        last = self.advised[-1] if self.advised else np.full(count, self._loop.last_catch)
        if year not in settings.known:
            is_interim = year < len(settings.interim)
            self.advised.append(np.full(count, settings.interim[year]) if is_interim else last)
            return {}
        seen, estimates = Seen({}, {}, None, lambda _: {}, true_ofl), dict[str, Array]()
        if self.observations and self.assessments:
            known = settings.known[year]
            shared, own = self.observations.data(known)
            estimates = self.assessments(shared, own, known, self.advised[known:])
            told = {n: estimates[n] for n in estimates if n not in FAILURES}
            told |= {"year": np.full(count, self._loop.next_year + year), "last_advice": last}

            def data(trial: int) -> Arrays:
                return {name: values.copy() for name, values in shared.items()} | of_trial(
                    own, trial
                )

            seen = Seen(told, self.assessments.kept, self.assessments.members, data, true_ofl)
        catch = settings.limited(self._rule(seen), last)
        self.advised.append(np.where(np.isnan(estimates.get("ofl", 0) + catch), last, catch))
        return {f"estimated_{name}": estimates[name] for name in estimates} | {
            name: estimates[name] for name in estimates.keys() & FAILURES
        }


@np.errstate(all="ignore")
def trials_of(loop: Loop, name: str, trials: Array) -> tuple[Arrays, int]:
    """Return `YEARLY` on (trial, year) for one rule, and the number of fits that this took."""
    settings, truth, management = loop.settings, loop.truth, _Management(loop, name, trials)
    if isinstance(truth, StoredTruth) and management.observations is None:
        truth = replace(truth, callers={})
    stocks, first, log_sd = (
        truth.stocks(trials),
        len(settings.interim),
        settings.implementation_error,
    )
    streams = (generator(settings.seed, "implementation", trial) for trial in trials.tolist())
    scores = np.array([rng.standard_normal(settings.years) for rng in streams])
    misses = np.pad(
        np.exp(log_sd * scores - log_sd**2 / 2), [(0, 0), (first, 0)], constant_values=1
    )
    results = {name: np.full(misses.shape, np.nan) for name in YEARLY}
    for year, miss in enumerate(misses.T):
        limits = stocks.limits()
        estimates = management.advise(year, limits["ofl"])
        lived = stocks.fish(management.advised[-1] * miss)
        if management.observations:
            management.observations.add(year, lived)
        values = lived | limits | estimates | {"advice": management.advised[-1]}
        for key in values.keys() & results.keys():
            results[key][:, year] = values[key]
    fits_run = management.assessments.fits_run if management.assessments else 0
    return {key: values[:, first:] for key, values in results.items()}, fits_run


def run_trials(packed: bytes, token: str, name: str, trials: Array) -> tuple[Arrays, int]:
    """Be the task: `trials_of` a pickled loop, whose users' code is a fresh copy each time."""
    loop: Any = pickle.loads(packed)
    with during_run(token):
        return trials_of(loop, name, trials)
