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
from ccda_dask.compute.base import Base, prepared_bases
from ccda_dask.compute.model_runs import Caller, Failure
from ccda_dask.compute.tasks import fit_in_memory
from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import InputError, RunError, check_known
from ccda_dask.core.rules import in_force
from ccda_dask.cube.importing import from_estimates
from ccda_dask.cube.manifest import Fingerprint
from ccda_dask.models.contract import Data, Fit, Model, built_in
from ccda_dask.models.fingerprint import digest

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
ANSWERS = ("ofl", "abc", *LEVELS)
_FOR_AIC = "base_nll", "n_parameters", "n_observations", "fitted_data", "base_effective_parameters"


@built_in
@dataclass(frozen=True)
class WholeMethod:
    """The base fits, their cross-conditional bootstrap, and each method's advice.

    A model whose base fit fails is dropped for that data set, as an analyst would drop it.
    ``stated`` holds the study's probabilities, where ``p`` updates them.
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

    def _bases(self, data: Arrays) -> list[Base]:
        # The bootstrap of each data set has draws of its own, which depend on that data set alone.
        seed, (rules, _) = int(digest(data)[:12], 16), in_force()
        rules = rules._replace(tries_remedies=False)
        callers = [Caller.of(model, data, seed, rules) for model in self.models]
        fits = [(caller, caller.attempt("base")) for caller in callers]
        good = [(c, f) for c, f in fits if not isinstance(f, Failure) and f.fit.converged]
        chosen = [caller for caller, _ in good]
        return prepared_bases(chosen, [Fingerprint()] * len(good), [(f, 0) for _, f in good], ())

    def _cube(self, bases: Sequence[Base]) -> xr.Dataset:
        records = [each.record for each in bases]
        for record in records:
            check_known([self.quantity], record.quantities, f"Model {record.name!r} gives no")
        cube = from_estimates(
            {"y": fit_in_memory([each.caller for each in bases], self.quantity, self.replicates)},
            names=[record.name for record in records],
            base={"y": [record.quantities[self.quantity] for record in records]},
        )
        return cube.assign({n: ("pivot", [getattr(one, n) for one in records]) for n in _FOR_AIC})

    def __call__(self, data: Data, start: Fit | None = None) -> Fit:
        """Return each method's OFL, ABC and percentiles, as ``ccda_ofl`` and so on."""
        bases = self._bases(dict(data))
        if not bases:
            return Fit({}, converged=False, message="No model's base fit converged.")
        cube = self._cube(bases)
        try:
            answers = self._answers(cube)
        except RunError as error:
            return Fit({}, converged=False, message=str(error))
        quantities = {
            f"{method}_{name}": value
            for method, values in answers.items()
            for name, value in zip(ANSWERS, values, strict=True)
        }
        return Fit(quantities | {"models_kept": len(bases)})

    def _answers(self, cube: xr.Dataset) -> dict[str, Sequence[float]]:
        names, p = cube["pivot"].values.tolist(), self.p
        if isinstance(p, dict):
            cube, p = cube.assign(p=("pivot", [p[name] for name in names])), None
        elif self.stated:
            cube = cube.assign(p=("pivot", [self.stated[name] for name in names]))
        advised = Analysis(cube, Options("y", p=p, model_error=self.model_error))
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
        scores = map(NormalDist().inv_cdf, (0.5, self.p_star, *LEVELS.values()))
        answers["p_star"] = [ofl * np.exp(self.sigma * score) for score in scores]
        limits, levels = Limits(advised), advised.quantiles(list(LEVELS.values()))
        return answers | {"advised": [limits.ofl, limits.abc(self.ra)[0], *levels]}

    def _optimal(self, analysis: Analysis) -> Sequence[float]:
        """Give the papers' advice, whose ABC is held only to the OFL."""
        ofl, averse = (analysis.solve(ra).optimum for ra in (0, self.ra))
        return ofl, min(ofl, averse), *analysis.quantiles(list(LEVELS.values()))

    def _conventional(self, analysis: Analysis, weights: Array) -> Sequence[float]:
        """Average the base fits. The buffer and interval come from each model's own refits."""
        sample, ofl = analysis.sample, weights @ analysis.cube["base_y"].values
        neutral, averse = (
            order_mean(sample.order_means(ra).diagonal(), weights, ra) for ra in (0, self.ra)
        )
        mass = np.diag(weights / sample.usable)
        interval = distribution.quantiles(sample, mass, list(LEVELS.values()))
        return ofl, ofl * averse / neutral, *interval
