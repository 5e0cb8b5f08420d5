"""Every way of weighting an ensemble on one data set, as a job for the runner."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from ccda_dask.analysis import distribution
from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.limits import Limits
from ccda_dask.analysis.loss import order_mean
from ccda_dask.analysis.model_probabilities import model_probabilities
from ccda_dask.analysis.options import Options
from ccda_dask.compute.in_memory import bases_in_memory, cube_in_memory
from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, RunError, check_known
from ccda_dask.models.contract import Data, Fit, Model, built_in

METHODS = {
    "ccda": "CCDA",
    "ccda_aic": "CCDA, AIC probabilities",
    "ccma": "CCMA",
    "equal": "equal weights",
    "aic": "AIC weights",
    "best": "best by AIC",
    "p_star": "P* rule",
    "advised": "CCDA, as advised",
}
LEVELS = {"lower": 0.05, "p25": 0.25, "p45": 0.45, "p50": 0.5, "upper": 0.95}


def answer_names(ras: int) -> list[str]:
    """Name each method's answers, given how many risk aversions there are."""
    return ["ofl", "abc", *(f"abc_{at}" for at in range(1, ras)), *LEVELS]


@built_in
@dataclass(frozen=True)
class WholeMethod:
    """The base fits, their cross-conditional bootstrap, and each method's advice.

    A model whose base fit fails is dropped for that data set, as an analyst would drop it.
    ``stated`` holds the study's probabilities, where ``p`` updates them. The same fits give an ABC
    at any ``further_ra`` too.
    """

    models: Sequence[Model]
    quantity: str
    replicates: int
    ra: float
    p: Any
    sigma: float
    p_star: float
    stated: dict[str, float] | None = None
    name: str = "the whole method"
    model_error: float = 0.0
    further_ra: tuple[float, ...] = ()

    @property
    def _ras(self) -> tuple[float, ...]:
        return self.ra, *self.further_ra

    def __call__(self, data: Data, start: Fit | None = None) -> Fit:
        """Return each method's OFL, ABC and percentiles, as ``ccda_ofl`` and so on."""
        bases = bases_in_memory(self.models, dict(data))
        if not bases:
            return Fit({}, converged=False, message="No model's base fit converged.")
        for record in (base.record for base in bases):
            check_known([self.quantity], record.quantities, f"Model {record.name!r} gives no")
        cube = cube_in_memory(bases, self.replicates)
        try:
            answers = self._answers(cube)
        except RunError as error:
            return Fit({}, converged=False, message=str(error))
        quantities = {
            f"{method}_{name}": value
            for method, values in answers.items()
            for name, value in zip(answer_names(len(self._ras)), values, strict=True)
        }
        return Fit(quantities | {"models_kept": len(bases)})

    def _answers(self, cube: xr.Dataset) -> dict[str, Sequence[float]]:
        names, p = cube["pivot"].values.tolist(), self.p
        if isinstance(p, dict):
            cube, p = cube.assign(p=("pivot", [p[name] for name in names])), None
        elif self.stated:
            cube = cube.assign(p=("pivot", [self.stated[name] for name in names]))
        advised = Analysis(cube, Options(self.quantity, p=p, model_error=self.model_error))
        ccda = advised.without_model_error()
        answers = {"ccda": self._optimal(ccda)}
        answers["ccma"] = self._optimal(ccda.changed(method="ccma"))
        answers["equal"] = self._conventional(ccda, model_probabilities(cube, names, "equal"))
        try:
            aic = model_probabilities(cube, names, "aic")
        except InputError:
            ofl = answers["equal"][0]  # These models have no AIC in common.
        else:
            answers["ccda_aic"] = self._optimal(ccda.changed(p="aic"))
            answers["aic"] = self._conventional(ccda, aic)
            answers["best"] = self._conventional(ccda, np.eye(len(names))[aic.argmax()])
            ofl = answers["best"][0]
        scores = map(NormalDist().inv_cdf, (0.5, *[self.p_star] * len(self._ras), *LEVELS.values()))
        answers["p_star"] = [ofl * np.exp(self.sigma * score) for score in scores]
        limits, levels = Limits(advised), advised.quantiles(list(LEVELS.values()))
        abcs = (limits.abc(ra)[0] for ra in self._ras)
        return answers | {"advised": [limits.ofl, *abcs, *levels]}

    def _optimal(self, analysis: Analysis) -> Sequence[float]:
        """Give the papers' advice, whose ABC is held only to the OFL."""
        ofl, *averse = (analysis.solve(ra).optimum for ra in (0, *self._ras))
        return ofl, *np.minimum(ofl, averse), *analysis.quantiles(list(LEVELS.values()))

    def _conventional(self, analysis: Analysis, weights: Array) -> Sequence[float]:
        """Average the base fits. The buffer and interval come from each model's own refits."""
        sample, ofl = analysis.sample, weights @ analysis.cube[f"base_{self.quantity}"].values
        neutral, *averse = (
            order_mean(sample.order_means(ra).diagonal(), weights, ra) for ra in (0, *self._ras)
        )
        mass = np.diag(weights / sample.usable)
        interval = distribution.quantiles(sample, mass, list(LEVELS.values()))
        return ofl, *(ofl * np.array(averse) / neutral), *interval
