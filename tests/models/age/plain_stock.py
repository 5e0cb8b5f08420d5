"""The state-space model by age written plainly, to draw whole new stocks and to check residuals.

It knows keys, correlations, and recruits that follow a random walk or Beverton and Holt's curve.
"""

import numpy as np
import xarray as xr

import ccda_dask as ccda
from ccda_dask.models.age.state_space.structure import observations_of


class PlainStock:
    def __init__(self, model, fit, data):
        self.data, self.fit, self.keys, p = data, fit, model.structure(data), fit.parameters
        self.states = np.hstack([fit.states["log_n"], fit.states["log_f"]])
        self.ages, count = data["age"].size, fit.states["log_f"].shape[1]
        sd = np.sqrt(
            np.r_[
                p["n_variance"][[*self.keys.n_variance]], p["f_variance"][[*self.keys.f_variance]]
            ]
        )
        correlations, apart = np.eye(sd.size), np.subtract.outer(range(count), range(count))
        correlations[self.ages :, self.ages :] = p["f_correlation"] ** abs(apart)
        self.process = correlations * np.outer(sd, sd)
        sd = np.sqrt(p["variance"][self.keys.keys("variance")]).ravel()
        steps = np.append(p.get("correlation", []), 0)[self.keys.keys("correlation")]
        cells = list(np.ndindex(len(steps), self.ages))
        correlations = [
            [(f == g) * np.prod(steps[f, min(a, b) : max(a, b)]) for f, a in cells]
            for g, b in cells
        ]
        self.noise = correlations * np.outer(sd, sd)

    def _rates(self, states):
        f = np.exp(states[:, self.ages :])[:, self.keys.f_state]
        return np.exp(states[:, : self.ages]), f, f + self.data["natural_mortality"]

    def expected(self, states):
        """The mean of the states in each year but the first."""
        data, (n, f, z) = self.data, self._rates(states)
        left = n * np.exp(-z)
        coming = np.c_[n[:, 0], left[:, :-2], left[:, -2:].sum(axis=1)][:-1]
        if self.keys.has_curve:
            before = data["f_before_spawning"] * f + data["m_before_spawning"] * (z - f)
            ssb = (n * np.exp(-before) * data["maturity"] * data["stock_weight"]).sum(axis=1)
            recruits, compensation, usual = self.fit.quantities["_curve"]
            parents = ssb[np.maximum(np.arange(1, len(n)) - data["age"][0], 0)] / usual
            coming[:, 0] = recruits * parents / (1 - compensation + compensation * parents)
        return np.c_[np.log(coming), states[:-1, self.ages :]]

    def predicted(self, states):
        """The mean of the log observations, on (year, fleet and age)."""
        n, f, z = self._rates(states)
        q = self.fit.parameters["catchability"][self.keys.keys("catchability")[1:]]
        surveys = q * n[:, None] * np.exp(-self.data["survey_times"][:, None] * z[:, None])
        return np.log(np.c_[n * f / z * (1 - np.exp(-z)), surveys.reshape(len(n), -1)])

    def drawn(self, rng):
        """New data of a new stock, from the first year's states."""
        states, observed = self.states.copy(), observations_of(self.data)
        for year in range(1, len(states)):
            states[year] = rng.multivariate_normal(self.expected(states)[year - 1], self.process)
        errors = rng.multivariate_normal(0 * self.noise[0], self.noise, len(states))
        values = np.exp(self.predicted(states) + errors).reshape(observed.shape) + 0 * observed
        return self.data | {"catch_at_age": values[:, 0], "survey_at_age": values[:, 1:]}

    def _errors(self, states):
        """The process errors, and then those of the observations, each year's made independent."""
        steps = np.linalg.solve(
            np.linalg.cholesky(self.process), (states[1:] - self.expected(states)).T
        )
        logs = np.log(observations_of(self.data)).reshape(len(states), -1)
        rows = [steps.T.ravel()]
        for row in logs - self.predicted(states):
            seen = ~np.isnan(row)
            rows.append(np.linalg.solve(np.linalg.cholesky(self.noise[seen][:, seen]), row[seen]))
        return np.concatenate(rows)

    def residuals(self, first):
        """Predict each observation from the ``first`` on, by least squares on all before it."""
        moves = 1e-5 * np.eye(self.states.size).reshape(-1, *self.states.shape)
        changes = [self._errors(self.states + by) - self._errors(self.states - by) for by in moves]
        errors, slopes, scores = self._errors(self.states), np.transpose(changes) / 2e-5, []
        for row in range(self.states[1:].size + first, errors.size):
            inverse = np.linalg.inv(slopes[:row].T @ slopes[:row])
            surprise = errors[row] - slopes[row] @ inverse @ slopes[:row].T @ errors[:row]
            scores.append(surprise / np.sqrt(1 + slopes[row] @ inverse @ slopes[row]))
        return np.array(scores)


def checked(model, base, data):
    """Refit, and return the residuals at age with the checks of fit, or None if that fails."""
    if not (fit := model.fit(data, base)).converged:
        return None
    course, dims = model.history(fit, data), ("model", "year", "fleet")
    fits = xr.Dataset({n: (dims, course[n][None]) for n in ("level_residual", "level_log_sd")})
    return course["residual_at_age"], ccda.fit_checks(fits)


def ending(data, factors):
    """Multiply the last years of every survey."""
    by_year = np.r_[np.ones(len(data["year"]) - len(factors)), factors]
    return data | {"survey_at_age": data["survey_at_age"] * by_year[:, None, None]}
