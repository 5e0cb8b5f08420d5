"""The three true states of Martell and Stewart's experiment, with the values of their Table 1.

They are written in NumPy, apart from the model that is fitted to them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError
from ccda_dask.models.age import compositions
from ccda_dask.models.contract import Data, Fit, built_in
from ccda_dask.population.ages import aged, baranov, beverton_holt
from ccda_dask.population.equilibrium import Schedule

STATES = ("true-fixed", "true-blocks", "true-targeting")

R0, STEEPNESS, M, INITIAL_RECRUITS = 3.353, 0.727, 0.23, 0.428
SURVEY_SD, RECRUITMENT_SD, AGE_SD = 0.3, 1.12, 0.3
# The year from which each logistic curve holds, with its length at 50% and its spread.
_BLOCKS = {0: (45, 2.5), 1986: (40, 1.9), 1999: (50, 2.5), 2001: (40, 3.0)}
_TIMING = 0.5


@built_in
@dataclass(frozen=True)
class TrueState:
    """A hake-like stock that takes the data's catches, at the data's weights and lengths.

    The paper's recruitment deviations are lost, so they are drawn once, from ``deviations_seed``,
    and scaled to its standard deviation. Only the observation errors differ between trials.
    """

    name: str
    deviations_seed: int = 0

    def _selectivity(self, year: int, length: Array, biomass: Array) -> Array:
        middle, spread = 40, 1.5
        if self.name == "true-blocks":
            middle, spread = _BLOCKS[max(start for start in _BLOCKS if start <= year)]
        curve = expit((length - middle) / spread)
        if self.name == "true-targeting":
            curve = curve * biomass**0.25  # Equation 4.
        return curve / curve.mean()

    def history(self, data: Data) -> dict[str, Any]:
        """Return the true catches and survey numbers on (year, age), and the reference points."""
        ages, weight = data["age"], data["weight"]
        mature, available = expit((ages - 3.45) / 0.35), expit((ages - 2.5) / 0.5)
        deviations = np.random.default_rng(self.deviations_seed).normal(
            size=len(weight) + ages.size
        )
        deviations = RECRUITMENT_SD * (deviations - deviations.mean()) / deviations.std()
        unfished = Schedule(M, 0 * mature, weight.mean(axis=0), mature, _TIMING)
        b0 = R0 * unfished.spawning_per_recruit(0.0)
        numbers = INITIAL_RECRUITS * np.exp(deviations[: ages.size]) * unfished.survivors(0.0)
        rows = []
        for t, year in enumerate(data["year"]):
            selectivity = self._selectivity(year, data["length"][t], numbers * weight[t])
            now = Schedule(M, selectivity, weight[t], mature, _TIMING)
            f = _fishing_mortality(now, numbers, data["catch"][t], year)
            total, spawners = M + f * selectivity, now.spawning_biomass(f, numbers)
            caught = baranov(numbers, f * selectivity, total, np.exp(-total))
            rows.append((caught, numbers * np.exp(-_TIMING * total) * available, spawners, f))
            error = np.exp(deviations[ages.size + t] - RECRUITMENT_SD**2 / 2)
            numbers = aged(numbers, np.exp(-total))
            numbers[0] = beverton_holt(spawners, R0, b0, STEEPNESS) * error
        last = Schedule(M, selectivity, weight.mean(axis=0), mature, _TIMING)
        fmsy = last.fmsy(STEEPNESS)
        names = "fishery_composition", "survey_composition", "spawning_biomass_series", "f"
        return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)) | {
            "fmsy": fmsy,
            "msy": last.sustainable_yield(fmsy, R0, STEEPNESS),
            "bmsy": last.recruits(fmsy, R0, STEEPNESS) * last.spawning_per_recruit(fmsy),
            "b0": b0,
        }

    def __call__(self, data: Data) -> Fit:
        """Return the true values."""
        history = self.history(data)
        return Fit(
            {name: history[name] for name in ("fmsy", "msy", "bmsy", "b0")}, {"history": history}
        )

    def simulate(self, fit: Fit, data: Data, rng: np.random.Generator) -> Data:
        """Draw the index and the compositions (equations 1 and 2)."""
        history = fit.parameters["history"]
        biomass = (history["survey_composition"] * data["weight"]).sum(axis=1)
        return {"index": biomass * rng.lognormal(-(SURVEY_SD**2) / 2, SURVEY_SD, biomass.size)} | {
            name: compositions.redrawn(history[name], data[name], AGE_SD, rng)
            for name in ("fishery_composition", "survey_composition")
        }


def _fishing_mortality(schedule: Schedule, numbers: Array, catch: float, year: int) -> float:
    if schedule.catch(10.0, numbers) < catch:
        raise InputError(f"The true stock cannot give the catch of {year}. Use smaller catches.")
    return brentq(lambda f: schedule.catch(f, numbers) - catch, 0, 10, xtol=1e-14)
