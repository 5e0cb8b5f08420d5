"""A closed loop of Schaefer's and Fox's models, one trial and one fit at a time, with SciPy."""

import numpy as np
from scipy import optimize

from ccda_dask.core.seeds import generator


def grown(model, biomass, r, k):
    return biomass + r * biomass * (1 - biomass / k if model == "schaefer" else np.log(k / biomass))


def reference_points(model, r, k):
    return (r / 2, k / 2) if model == "schaefer" else (r, k / np.e)


def course(model, r, k, catches):
    biomass = [k]
    for catch in catches:
        biomass.append(max(grown(model, biomass[-1], r, k) - catch, 1e-9))
    return np.array(biomass)


def fitted(model, catches, index, r, k):
    """Return r, K, q and sigma. The last two have closed forms."""

    def ratios(logs):
        return np.log(index / course(model, *np.exp(logs), catches)[:-1])

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    end = optimize.least_squares(lambda x: ratios(x) - ratios(x).mean(), np.log([r, k]), **tight).x
    return *np.exp(end), np.exp(ratios(end).mean()), ratios(end).std()


def limits(model, r, k, catches):
    biomass, (umsy, bmsy) = course(model, r, k, catches)[-1], reference_points(model, r, k)
    return np.array([umsy * biomass, umsy * biomass * min(1, 2 * biomass / bmsy)])


def plain_trial(trial, data, bases, true_model, true_index, weights, first, settings):
    """Return each year's catch. ``first`` has the store's ABC before its cap, and that cap."""
    seed, log_sd, catches = settings["seed"], settings["model_error"], list(data["catch"])
    r, k, q, sigma = fitted(true_model, catches, true_index, *bases[true_model])
    of_truth, of_survey = generator(seed, "truth", trial), generator(seed, "observations", trial)
    of_truth.random(2)  # These chose the pivot and the refit.
    in_biomass, in_msy = np.exp(log_sd * np.sqrt(0.5) * of_truth.standard_normal(2))
    size = in_msy * np.exp(-(log_sd**2) / 2)
    biomass = course(true_model, r, k, catches)[-1] * in_biomass * size
    k, q = k * size, q / (in_biomass * size)

    at_first = sum(weights[model] * limits(model, *bases[model], catches) for model in bases)
    index, fits, advised, taken = list(data["index"]), dict(bases), [], []
    scores = generator(seed, "implementation", trial).standard_normal(settings["years"])
    miss = settings["implementation_error"]
    for year in range(settings["years"]):
        last = advised[-1] if advised else catches[-1]
        if year % settings["assess_every"]:
            advised.append(last)
        else:
            known = max(year - settings["lag"], 0)
            seen, now = catches + taken[:known], 0
            for model in bases:
                fits[model] = fitted(model, seen, index[: len(seen)], *fits[model])[:2]
                now += weights[model] * limits(model, *fits[model], seen + advised[known:])
            limit = settings["max_change"] * last
            advised.append(np.clip(min(first * now / at_first), last - limit, last + limit))
        taken.append(advised[-1] * np.exp(miss * scores[year] - miss**2 / 2))
        index.append(q * biomass * np.exp(sigma * of_survey.standard_normal(2)[1]))
        biomass = grown(true_model, biomass, r, k) - taken[-1]
    return taken
