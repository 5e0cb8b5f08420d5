"""Putting the four steps together. All that can be refused is refused before any fit."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from ccda_dask.analysis.stored_options import study_of
from ccda_dask.compute.base import Base
from ccda_dask.compute.model_runs import Caller
from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.cube.dynamics import checked_dynamics
from ccda_dask.cube.evidence import catches_of
from ccda_dask.cube.labels import label_attrs
from ccda_dask.experiments.management.assessments import Assessor, kept_of
from ccda_dask.experiments.management.loop import Loop, Settings
from ccda_dask.experiments.management.members import base_fits
from ccda_dask.experiments.management.observations import Observe, Surveying
from ccda_dask.experiments.management.rules import Ices, Rule
from ccda_dask.experiments.management.sources import Source, check_same_stock
from ccda_dask.experiments.management.survey_calendar import SURVEYS
from ccda_dask.experiments.management.survey_links import links_between
from ccda_dask.experiments.management.truths import OwnTruth, StoredTruth
from ccda_dask.experiments.stored_study import check_bases
from ccda_dask.models.fingerprint import digest
from ccda_dask.population.production import Continuous, Discrete

# A batch's last fits leave lanes idle, so the quicker the fits, the more trials share a task.
_BATCH_OF_WHOLE_YEARS, _BATCH_OF_STATES, _BATCH_OF_SLOW_FITS = 500, 50, 8
_OF_THE_ADVICE = (
    "method", "target", "cap", "cap_at_median", "sigma", "model_error", "keep", "max_gradient",
    "min_eigenvalue",
)  # fmt: skip


def assessor_of(
    assessed: Source, assess: Any, bootstrap_every: int | None, replicates: int
) -> Assessor:
    """Return the assessment of a store, which has yet to get its models."""
    cube = assessed.analysis.before_interim.cube
    models = base_fits(cube), checked_dynamics(cube), cube["p"].values
    return Assessor(*models, assessed.analysis.options, bootstrap_every, replicates, assess)


@dataclass(frozen=True)
class SetUp:
    """A loop that lacks only its base fits, and the stores whose models need those."""

    loop: Loop
    assessed: Source
    true: Source | None
    identity: dict[str, Any]

    @classmethod
    def of(
        cls,
        rules: Mapping[str, Rule],
        settings: Settings,
        assessed: Source,
        truth: tuple[Source | None, StoredTruth | OwnTruth],
        assessor: Assessor,
        observe: Observe | None,
        surveys: Sequence[str] | None,
    ) -> Self:
        """Check that the steps suit one another."""
        (true, stocks), surveying = truth, None
        assessing = {name: rule for name, rule in rules.items() if rule.assesses}
        if assessor.assess is not None and any(isinstance(rule, Ices) for rule in rules.values()):
            raise InputError(
                "The ICES rule steps the ensemble's own fits, which your assess replaces. Write "
                "the rule as a function of your estimates."
            )
        if assessing:
            years = len(settings.interim) + settings.years
            calendar, links = assessed.calendar(years, assessed.fitted_arrays(), surveys), None
            if true is not None and isinstance(stocks, StoredTruth):
                seen = true.seen_arrays([pivot.name for pivot in stocks.pivots])
                of_truth = true.calendar(years)
                links = links_between(calendar, of_truth, seen, is_completed=observe is not None)
                stocks = replace(stocks, later_data=of_truth.with_later_row())
            surveying = Surveying(calendar, links, observe, settings.seed)
            if not settings.lag and calendar.has_lead:
                warn(
                    "timing",
                    "A survey is made in the year after the last catch, which with no lag is the "
                    "year of the advice. A later assessment cannot see a year that has yet to be "
                    "fished, so it gets that survey a year later, and knows less than a real one.",
                )
            if settings.lag and assessor.assess is None:
                assessed.check_lag()
        if true is not None:
            check_same_stock(assessed.cube, true.cube)
        kept = {name: kept_of(assessed.analysis, rule) for name, rule in assessing.items()}
        catches = catches_of(assessed.cube).get("catch_series", np.zeros(1))
        known = np.asarray(catches)[~np.isnan(catches)]
        next_year = assessed.cube.attrs.get("next_year", len(catches) + 1)
        loop = Loop(settings, stocks, surveying, assessor, rules, kept, next_year, known[-1])
        identity = asdict(settings) | {
            "the assessed store": assessed.fingerprint(),
            "the truth": digest(stocks.make) if isinstance(stocks, OwnTruth) else "",
            "the true store": true and true.fingerprint(),
            "p": stocks.p.tolist() if isinstance(stocks, StoredTruth) else None,
            "truth_error": getattr(stocks, "model_error", None),
            "max_f": getattr(stocks, "max_f", None),
            "surveys": surveys and sorted(surveys),
            "observe": observe and digest(observe),
            "assess": assessor.assess and digest(assessor.assess),
            "bootstrap_every": assessor.bootstrap_every,
            "replicates": assessor.bootstrap_every and assessor.replicates,
            "the assessment's p": assessed.analysis.solve(0).p.tolist(),
            **{key: getattr(assessor.options, key) for key in _OF_THE_ADVICE},
        }
        return cls(loop, assessed, true, identity)

    def rule_identities(self) -> dict[str, Any]:
        """Return all that each rule's trials depend on, besides the shared ``identity``."""
        identities = {name: rule.identity() for name, rule in self.loop.rules.items()}
        for name, kept in self.loop.kept.items():
            identities[name] |= {key: value.tolist() for key, value in kept.later.items()}
        return identities

    def notes(self) -> dict[str, Any]:
        """Return what a reader of the results should know, as attributes that netCDF can hold."""
        loop, surveying = self.loop, self.loop.surveying
        shown = (
            "truth_error",
            "max_f",
            "bootstrap_every",
            "replicates",
            "method",
            "cap",
            "model_error",
        )
        notes = asdict(loop.settings) | {key: self.identity[key] for key in shown}
        notes["overfished_below"] = loop.assessor.options.overfished_below
        notes["models"] = listing(self.assessed.cube["pivot"].values)
        if isinstance(loop.truth, StoredTruth):
            notes["true_models"] = listing(pivot.name for pivot in loop.truth.pivots)
        notes["interim"] = list(notes["interim"])
        notes["own_steps"] = " ".join(
            ["truth"] * (self.true is None)
            + [key for key in ("observe", "assess") if self.identity[key]]
        )
        notes["other_truth"] = int(self.true is not self.assessed)
        if surveying is not None:
            running = map(surveying.calendar.running, SURVEYS)
            notes["surveys"] = listing(name for names in running for name in names.values())
        doubts = [*self.assessed.doubts, *(self.true.doubts if self.true else ())]
        notes["doubts"] = ". ".join(dict.fromkeys(doubts))
        notes["assessed_store_id"] = self.assessed.cube.attrs.get("store_id")
        notes |= label_attrs(study_of(self.assessed.cube))
        return {key: value for key, value in notes.items() if value is not None}

    def usual_batch(self) -> int:
        """Return how many trials share a task."""
        assessor = self.loop.assessor
        kinds = {type(dynamics) for dynamics in assessor.steps}
        if assessor.bootstrap_every or not all(issubclass(k, Discrete | Continuous) for k in kinds):
            return _BATCH_OF_SLOW_FITS
        return _BATCH_OF_STATES if Continuous in kinds else _BATCH_OF_WHOLE_YEARS

    def unfitted(self) -> list[tuple[Source, list[Caller]]]:
        """Return the models that need a base fit: those that assess, and then any other truth's."""
        truth, needs = self.loop.truth, list[tuple[Source, list[str]]]()
        if self.loop.assessor.assess is None:
            needs.append((self.assessed, self.assessed.cube["pivot"].values.tolist()))
        is_fitted = bool(needs) and self.true is self.assessed
        if self.true is not None and isinstance(truth, StoredTruth) and not is_fitted:
            needs.append((self.true, [pivot.name for pivot in truth.pivots]))
        return [(source, source.callers(names)) for source, names in needs]

    def fitted(self, bases: Sequence[tuple[Source, Sequence[Base]]]) -> Loop:
        """Return the loop with the base fits of those."""
        loop = self.loop
        for source, own in bases:
            check_bases(source.cube, own)
            callers = [base.caller for base in own]
            if source is self.assessed and loop.assessor.assess is None:
                self._check_observed(callers)
                loop = replace(loop, assessor=replace(loop.assessor, callers=callers))
            if source is self.true and isinstance(loop.truth, StoredTruth):
                by_name = {caller.name: caller for caller in callers}
                loop = replace(loop, truth=replace(loop.truth, callers=by_name))
        return loop

    def _check_observed(self, callers: Sequence[Caller]) -> None:
        """Refuse a model that fits an array of its own, which only its base fit shows."""
        surveying = self.loop.surveying
        assert surveying is not None
        for caller in callers if surveying.observe is None else ():
            drawn = {name.removeprefix("next_") for name in caller.draws}
            if own := sorted(drawn - surveying.calendar.due.keys()):
                raise InputError(
                    f"Model {caller.name!r} fits {listing(own)}, which the truth does not give. In "
                    "Python, add each year's row with simulate_management(observe=...)."
                )
