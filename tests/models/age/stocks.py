"""A simulated stock by age, and the Lowestoft files of one."""

import numpy as np


def simulated_by_age(years=24, ages=6, first_age=1, seed=0):
    """A stock with Beverton-Holt recruitment, and two surveys of which the second stops short."""
    rng, age = np.random.default_rng(seed), np.arange(ages)
    weight = (0.2 + age) ** 1.5 * rng.lognormal(0, 0.05, (years, ages))
    maturity = np.tile(np.minimum(1, 0.05 + age / 3), (years, 1))
    m = (0.2 + 0.4 / (1 + age) ** 2) * rng.lognormal(0, 0.05, (years, 1))
    drift = np.zeros((years, ages))
    for year in range(1, years):
        drift[year] = 0.8 * drift[year - 1] + rng.normal(0, 0.1, ages) + rng.normal(0, 0.1)
    cycle = 0.6 * np.sin(np.arange(years) / 4)[:, None]
    f = 0.35 * np.minimum(1, (1 + age) / 3) * np.exp(drift + cycle)
    numbers = np.tile(1000 * np.exp(-0.6 * age), (years, 1))
    for year in range(1, years):
        left = numbers[year - 1] * np.exp(-f[year - 1] - m[year - 1])
        ssb = (numbers * weight * maturity)[max(year - max(first_age, 1), 0)].sum()
        recruits = 1500 * ssb / (800 + ssb) * rng.lognormal(0, 0.35)
        numbers[year] = np.r_[recruits, left[:-2], left[-2:].sum()] * rng.lognormal(0, 0.15, ages)
    total, times = f + m, np.array([0.1, 0.6])
    catch = numbers * f / total * (1 - np.exp(-total)) * rng.lognormal(0, 0.15, f.shape)
    surveys = 0.01 * numbers[:, None] * np.exp(-times[:, None] * total[:, None])
    surveys *= rng.lognormal(0, 0.2, surveys.shape)
    surveys[:, 1, -2:] = surveys[: years // 4, 1] = np.nan
    return {
        "year": 1990 + np.arange(years),
        "age": first_age + age,
        "catch": (catch * weight).sum(axis=1),
        "catch_at_age": catch,
        "survey_at_age": surveys,
        "survey_names": np.array(["spring", "late summer"]),
        "survey_times": times,
        "fleet_ages": first_age + np.array([[0, ages - 1], [0, ages - 1], [0, ages - 3]]),
        "natural_mortality": m,
        "maturity": maturity,
        "stock_weight": weight,
        "catch_weight": 1.0 * weight,
        "f_before_spawning": np.full(f.shape, 0.2),
        "m_before_spawning": np.full(f.shape, 0.3),
    }
