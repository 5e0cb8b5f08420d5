"""The third step: from each trial's data to its estimates, by the ensemble or by a user's code.

A bootstrap gives the models' weights, the ratio of each of the ensemble's estimates to the weighted
mean of its base fits, and a rule's buffer. Those are kept until the next bootstrap, if any is made.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.model_error import SHARE_ON_BIOMASS, Error
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import gives
from ccda_dask.compute.in_memory import bases_in_memory, cube_in_memory
from ccda_dask.compute.model_runs import Caller
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import RunError, collected
from ccda_dask.core.rules import fitting_under
from ccda_dask.cube.dynamics import OWN_STEPS, checked_dynamics
from ccda_dask.experiments.management.members import Members, base_fits
from ccda_dask.experiments.management.own_code import called, of_trial, stacked
from ccda_dask.experiments.management.refitting import Refitter
from ccda_dask.experiments.management.rules import Rule
from ccda_dask.population.dynamics import Dynamics, some_of

Assess = Callable[[Arrays, list[float]], Mapping[str, float] | None]
FAILURES = "failed", "failed_fits", "failed_bootstrap"
# An assessment stands if the models that converge have at least this share of the weight.
_LEAST_WEIGHT = 0.5


def _sources(options: Options) -> dict[str, str]:
    """Name the quantity of each estimate. Whatever the ABC's cap is, it is called ``max_abc``."""
    return {"ofl": "ofl", "b_bmsy": "b_bmsy"} | ({"max_abc": options.cap} if options.cap else {})


class Kept(NamedTuple):
    """What a rule takes from a bootstrap: for that year's advice, and for the ``later`` years.

    Catches that are assumed may all but empty some refits, which calls for a buffer far larger than
    usual. That is no reason to keep it once they are past, so the later one is without them.
    """

    now: Arrays
    later: Arrays


def kept_of(analysis: Analysis, rule: Rule) -> Kept:
    """Return what a rule's assessments keep of a bootstrap."""
    now = _of_bootstrap(analysis, rule)
    return Kept(
        now, _of_bootstrap(analysis.before_interim, rule) if analysis.options.interim else now
    )


@np.errstate(all="ignore")
def _of_bootstrap(analysis: Analysis, rule: Rule) -> Arrays:
    neutral, options, cube = analysis.solve(0), analysis.options, analysis.cube
    weights = neutral.p @ neutral.weights[neutral.problem]
    bases = base_fits(analysis.before_interim.cube)
    members = Members.of(checked_dynamics(cube), bases, weights[None], options.interim)
    limits = Limits(analysis)
    levels = {"ofl": limits.ofl, **limits.caps}
    if gives(cube, "b_bmsy").all():
        error = Error(0, SHARE_ON_BIOMASS * options.model_error)
        median = analysis.mixture().quantiles(cube["b_bmsy"], {"median": 0.5}, error)
        levels["b_bmsy"] = float(median.values[0])
    kept: dict[str, Any] = {"weights": weights, **rule.kept(analysis, members)}
    for name, source in _sources(options).items():
        mean = members.mean_of(source)[0]
        kept[f"ratio of {name}"] = levels.get(source, mean) / mean
    if not all(np.isfinite(value).all() for value in kept.values()):
        raise RunError(
            "The base fits leave no catch for the first year, so there is no buffer to apply. "
            "Assume a smaller interim catch."
        )
    return {name: np.asarray(value, float) for name, value in kept.items()}


@dataclass(frozen=True)
class Assessor:
    """What every trial's assessments share. ``p`` is the study's own, or NaN if it has none."""

    bases: Sequence[Arrays]
    steps: Sequence[Dynamics]
    p: Array
    options: Options
    bootstrap_every: int | None
    replicates: int
    assess: Assess | None
    callers: Sequence[Caller] = field(default_factory=list)


class Assessments:
    """The assessments of some trials under one rule. ``fits_run`` counts their fits."""

    def __init__(
        self, assessor: Assessor, rule: Rule, kept: Kept, trials: int, most_known: int
    ) -> None:
        self._assessor, self._rule, self._trials = assessor, rule, trials
        self.kept, self._later = (
            {name: np.repeat(value[None], trials, axis=0) for name, value in part.items()}
            for part in kept
        )
        self._refitter = Refitter(assessor.callers, trials, most_known)
        self._fits = [some_of(base, np.zeros(trials, int)) for base in assessor.bases]
        self._converged = np.ones(self.kept["weights"].shape, bool)
        self._bootstrapped, self.fits_run = np.zeros(trials, int), 0
        self.members: Members | None = None

    def _bootstrap(self, data: Arrays, assumed: Sequence[float], trial: int) -> bool:
        """Run the whole method on one trial's data, and say whether that gave anything to keep."""
        assessor, names = self._assessor, [caller.name for caller in self._assessor.callers]
        models = [caller.load()[0] for caller in assessor.callers]
        with fitting_under(assessor.callers[0].rules), collected():
            if len(bases := bases_in_memory(models, data)) < len(models):
                return False
            cube = cube_in_memory(bases, assessor.replicates).assign(p=("pivot", assessor.p))
            cube.encoding[OWN_STEPS] = dict(zip(names, assessor.steps, strict=True))
            self.fits_run += len(models) + len(models) ** 2 * assessor.replicates
            options = replace(assessor.options, interim=assumed)
            try:
                kept = kept_of(Analysis(cube, options), self._rule)
            except RunError:
                return False
        for name in kept.now:
            self.kept[name][trial], self._later[name][trial] = kept.now[name], kept.later[name]
        return True

    def _bootstraps(
        self, shared: Arrays, own: Arrays, known: int, assumed: Sequence[Array]
    ) -> Array:
        """Make those that are due, and return 1 for one that failed. It is due again next time."""
        failed, every = np.full(self._trials, np.nan), self._assessor.bootstrap_every or np.inf
        for at in np.flatnonzero(known - self._bootstrapped >= every).tolist():
            data = self._refitter.padded(shared, known) | of_trial(own, at)
            failed[at] = not self._bootstrap(data, [catch[at] for catch in assumed], at)
        self._bootstrapped[failed == 0] = known
        return failed

    def _own(self, shared: Arrays, own: Arrays, assumed: Sequence[Array]) -> Arrays:
        assert self._assessor.assess is not None
        results = {}
        for at in range(self._trials):
            data = {name: values.copy() for name, values in shared.items()} | of_trial(own, at)
            catches = [float(catch[at]) for catch in assumed]
            if (result := called("assess", self._assessor.assess, data, catches)) is not None:
                results[at] = result
        values = stacked("assess", list(results.values()) or [{"ofl": 0}], ["ofl"])
        estimates = {
            name: np.full((self._trials, *v.shape[1:]), np.nan) for name, v in values.items()
        }
        for name in values if results else ():
            estimates[name][list(results)] = values[name]
        estimates["ofl"] = np.where(estimates["ofl"] >= 0, estimates["ofl"], np.nan)
        return estimates | {"failed": 1.0 * ~np.isfinite(estimates["ofl"])}

    def __call__(self, shared: Arrays, own: Arrays, known: int, assumed: Sequence[Array]) -> Arrays:
        """Return the estimates after the ``assumed`` catches, from data with ``known`` more years.

        They are NaN where the assessment fails. If it made any fit, they include `FAILURES`.
        """
        assessor = self._assessor
        if len(assumed) + known > len(assessor.options.interim):
            self.kept = {name: values.copy() for name, values in self._later.items()}
        if assessor.assess is not None:
            return self._own(shared, own, assumed)
        if known:
            self._fits, self._converged = self._refitter(shared, own, known)
            self.fits_run += self._converged.size
        failed_bootstrap = self._bootstraps(shared, own, known, assumed)
        weights = self.kept["weights"] * self._converged
        weights[weights.sum(axis=1) < _LEAST_WEIGHT] = 0
        self.members = members = Members.of(assessor.steps, self._fits, weights, assumed)
        estimates: dict[str, Any] = {
            name: self.kept[f"ratio of {name}"] * members.mean_of(source)
            for name, source in _sources(assessor.options).items()
        }
        has_failed = ~np.isfinite(list(estimates.values())).all(axis=0)
        estimates = {name: np.where(has_failed, np.nan, estimates[name]) for name in estimates}
        failures: Any = 1.0 * has_failed, 1 - self._converged.mean(axis=1), failed_bootstrap
        return estimates | dict(zip(FAILURES, failures, strict=True)) if known else estimates
