"""Giving the lanes to a state-space model whose equations take all the years at once."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ccda_dask.fitting.laplace.approximation import Lanes
from ccda_dask.fitting.laplace.paths import Path, by_year, differentiated
from ccda_dask.fitting.solvers.quasi_newton import STATES
from ccda_dask.fitting.xla.libraries import jnp
from ccda_dask.models.engine.redrawing import Shapes
from ccda_dask.models.engine.state_equations import ERRORS, PADDING, StateEquations
from ccda_dask.models.terms.specification import Paths


@dataclass(frozen=True)
class PathEquations(StateEquations):
    """The states of the padding stand still, with a curvature that makes them integrate to 1."""

    states: Paths

    def _prepared(self, points: Any, data: Lanes) -> tuple[Any, Any]:
        """Return the model's setting, and 1 in each year of padding."""
        number = np.arange(data[STATES].shape[1])[:, None] - data[PADDING]
        inputs = self._inputs(data) | {"year_number": number, "targets": by_year(data[ERRORS])}
        parameters = self.layout.split(self.layout.natural(points))
        return self.states.prepare(parameters, inputs), 1.0 * (number < 0)

    def _errors(self, points: Any, data: Lanes) -> Any:
        setting, states = self._prepared(points, data)[0], by_year(data[STATES])
        both = jnp.stack(jnp.broadcast_arrays(*self.states.errors(setting, states)))
        return both.transpose(2, 0, 1, 3)[:, :, :, None]

    def density(self, penalties: Shapes) -> Path:
        """Return the joint density, whose `Normal` penalties have these shapes."""
        stated = self.states.curvature or differentiated(self.states.joint, self.states.lags)

        def joint(setting: Any, states: Any) -> Any:
            idle = setting[1].sum(axis=0) * states.shape[1]
            return self.states.joint(setting[0], states) + idle * np.log(2 * np.pi) / 2

        def curvature(setting: Any, states: Any, exact: Any) -> list[Any]:
            own, *later = stated(setting[0], states, exact)
            return [own + setting[1][:, None, None] * np.eye(states.shape[1])[..., None], *later]

        return Path(self._prepared, joint, curvature, partial(self._fixed, penalties))
