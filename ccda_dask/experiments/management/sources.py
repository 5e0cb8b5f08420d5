"""The stores of a closed loop: the one that is assessed, and the one that is true."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.advice.harvest import advice_of
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.options import Options
from ccda_dask.analysis.selection import ensemble
from ccda_dask.analysis.stored_options import completed, study_of
from ccda_dask.compute.model_runs import Caller
from ccda_dask.compute.own_steps import with_steps
from ccda_dask.core.arrays import Arrays
from ccda_dask.core.errors import InputError, check_known, collected, warn
from ccda_dask.cube.dynamics import checked_dynamics
from ccda_dask.cube.evidence import catches_of
from ccda_dask.cube.interim import MOVED, moved_on
from ccda_dask.cube.reading import open_cube
from ccda_dask.experiments.management.survey_calendar import OBSERVED, Calendar
from ccda_dask.experiments.stored_study import data_of, models_of, rules_of
from ccda_dask.models.contract import Model
from ccda_dask.models.fingerprint import digest

# The rules say what these would.
_NOT_OPTIONS = ("quantity", "ra", "p_star", "weights")
# Two stores of one stock may count its catch a little differently, as with discards.
_CATCHES_DIFFER, _OTHER_STOCK = 1.05, 1.5


@dataclass(frozen=True)
class Source:
    """A store that is assessed or true. ``flag`` is the one that gives its study."""

    analysis: Analysis
    given: Sequence[Model] | None
    flag: str

    @classmethod
    def of(
        cls,
        store: Any,
        models: Iterable[Model] | None,
        flag: str,
        options: dict[str, Any],
        storage_options: Any,
    ) -> Self:
        """Open a store or take a cube, whose models all have a step."""
        known = [option.name for option in fields(Options) if option.name not in _NOT_OPTIONS]
        check_known(options, known, "simulate_management has no argument")
        cube = store if isinstance(store, xr.Dataset) else open_cube(store, storage_options)
        given = None if models is None else list(models)
        cube = ensemble(cube if given is None else with_steps(cube, given))
        cube = cube.sel(candidate=cube["pivot"].values)
        checked_dynamics(cube)
        stated = completed(study_of(cube), options | {"quantity": "ofl", "ra": 0})
        return cls(Analysis(cube, Options(**stated)), given, flag)

    @property
    def cube(self) -> xr.Dataset:
        """The fits at the end of the data."""
        return self.analysis.source

    @cached_property
    def models(self) -> list[Any]:
        """The models, which can be fitted again."""
        data_of(self.cube)
        return models_of(self.cube, self.given, self.flag)

    @cached_property
    def doubts(self) -> list[str]:
        """The headings of the warnings that come with the store's own advice."""
        with collected():
            return list(grouped_warnings(advice_of(self.analysis)))

    def callers(self, names: Iterable[str]) -> list[Caller]:
        """Return some of the models, ready for their base fits."""
        models, data = {model.name: model for model in self.models}, data_of(self.cube)
        seed, rules = self.cube.attrs["seed"], rules_of(self.cube)
        return [
            Caller.of(models[name], data, seed, rules, getattr(models[name], "timeout", None))
            for name in names
        ]

    def calendar(self, years: int, observed: Sequence[str] = (), surveys: Any = None) -> Calendar:
        """Return the data with room for more years. The first model says what its biology is."""
        data = data_of(self.cube)
        rows: Arrays = getattr(self.models[0], "later_inputs", lambda _: {})(data)
        return Calendar.of(data, self.cube.attrs.get("next_year"), years, observed, surveys, rows)

    def fitted_arrays(self) -> list[str]:
        """Name the arrays that some model may fit."""
        return [name for model in self.models for name in getattr(model, "observations", OBSERVED)]

    def seen_arrays(self, names: Sequence[str]) -> set[str]:
        """Name the arrays that all of these models can give in later years."""
        series = self.cube.get("base_biomass_series", np.nan * self.cube["base_ofl"])
        seen = set(OBSERVED)
        for model in (model for model in self.models if model.name in names):
            has_series = series.sel(pivot=model.name).notnull().any().item()
            seen &= (
                {*model.observations} if hasattr(model, "observer") else {*["index"] * has_series}
            )
        return seen

    def fingerprint(self) -> str:
        """Return a digest of the data, the models and the refits that the store has."""
        attrs, names = self.cube.attrs, self.cube["pivot"].values.tolist()
        models = json.loads(attrs.get("model_fingerprints", "{}"))
        own = [attrs.get(key) for key in ("data_fingerprints", "seed", "redraw")]
        usable = self.analysis.sample.usable
        return digest([own, names, [models.get(name) for name in names], usable])

    def check_lag(self) -> None:
        """Refuse models whose limits cannot be taken afresh after the years of a lag."""
        cap, moved = self.analysis.options.cap, moved_on(self.cube, [0.0]).attrs["moved"].split()
        if cap in MOVED and cap not in moved:
            raise InputError(
                f"Some model's step does not give the {cap!r} that its fit does, so that cap "
                "cannot be carried through a lag. Use --lag 0, or --cap none."
            )


def check_same_stock(assessed: xr.Dataset, truth: xr.Dataset) -> None:
    """Refuse a truth whose data end in another year, or whose catches are of another size."""
    years = [cube.attrs.get("next_year", 0) for cube in (assessed, truth)]
    if all(years) and years[0] != years[1]:
        raise InputError(
            f"The assessed catches end in {years[0] - 1}, and the truth's in {years[1] - 1}. Fit "
            "both to the same years, as with --last-year."
        )
    catches = [float(catches_of(cube).get("recent_catch", np.nan)) for cube in (assessed, truth)]
    said = "The recent catch is {:.4g} in the assessed store, and {:.4g} in the truth's".format(
        *catches
    )
    if max(catches) > _OTHER_STOCK * min(catches):
        raise InputError(f"{said}. They must be of one stock, with the catch in the same units.")
    if max(catches) > _CATCHES_DIFFER * min(catches):
        warn(
            "other_catches", f"{said}. Later catches are the truth's, so the assessed series jumps."
        )
