"""The Beverton-Holt production model of Thompson (2019, Appendix B)."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.fitting.xla.libraries import jnp
from ccda_dask.models.biomass.recruitment import RecruitmentModel
from ccda_dask.models.contract import Data, built_in
from ccda_dask.models.terms.parameters import Parameter


@built_in
@dataclass(frozen=True)
class BevertonHolt(RecruitmentModel):
    """``x[t+1] = x[t] + a b x[t] / (b + x[t]) - C[t] - v[t] (x[t] - C[t])``.

    Natural mortality is ``v[t] = v + Z[t] d``. The one index measures the stock in the units of
    the catch, with mean-unbiased lognormal error.

    ``a`` must lie between ``v`` and ``1/v``, so the estimated parameter is its place in that
    range, ``a_position``. Its logit is the paper's conditional logit of ``a``.
    """

    name: str = "beverton-holt"
    _mean_unbiased: ClassVar[bool] = True

    def _dynamics_parameters(self, catch: Array, index: Array) -> dict[str, Parameter]:
        observed = self._absolute(index)
        return {
            "a_position": Parameter(0.1, lower=0, upper=1),
            "b": Parameter(observed.mean(), lower=0),
            "v": Parameter(0.2, lower=0, upper=1),
            "x1": Parameter(observed[0], lower=0),
        }

    def starts(self, data: Data) -> Sequence[Mapping[str, Any]]:
        """Span mortality and resilience, with the stock near equilibrium at the mean catch."""
        level = np.nanmean(self._checked(data)[1])
        exploitation = min(float(np.mean(data["catch"]) / level), 0.9)
        starts = []
        mortalities = 0.05, 0.1, 0.2, 0.35, 0.55
        for v, resilience, margin in itertools.product(mortalities, (1.3, 2, 3.5), (1, 1.5)):
            loss = exploitation + v * (1 - exploitation)
            position = min((resilience * loss - v) / (1 / v - v), 0.9)
            a = v + (1 / v - v) * position
            starts.append({"a_position": position, "v": v, "b": margin * level / (a / loss - 1)})
        return starts

    @staticmethod
    def _recruits_per_fish(parameters: Mapping[str, Any]) -> Any:
        v = parameters["v"]
        return v + (1 / v - v) * parameters["a_position"]

    def _dynamics(self, parameters: Mapping[str, Any]) -> tuple[Any, Callable[[Any], Any]]:
        a, b = self._recruits_per_fish(parameters), parameters["b"]
        return parameters["x1"], lambda stock: a * b * stock * (b + stock) ** -1

    def quantities(self, parameters: Mapping[str, Any], data: Data) -> Mapping[str, Any]:
        """Return reference points, and the stock's state in the year after the last catch."""
        series, stock = self._stock(parameters, data)
        a, b, v = self._recruits_per_fish(parameters), parameters["b"], parameters["v"]
        umsy = (jnp.sqrt(a * v) - v) / (1 - v)
        bmsy = b * (jnp.sqrt(a / v) - 1)
        return {
            "ofl": umsy * stock,
            "msy": umsy * bmsy,
            "umsy": umsy,
            "bmsy": bmsy,
            "biomass": stock,
            "depletion": stock / (b * (a / v - 1)),
            "b_bmsy": stock / bmsy,
            "u_umsy": data["catch"][-1] / series[-1] / umsy,
            "natural_mortality": v,
            "biomass_series": series,
        }
