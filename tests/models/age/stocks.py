"""A simulated stock by age, and the Lowestoft files of one."""

import numpy as np

from ccda_dask.readers.lowestoft.names import NAMES


def simulated_by_age(years=24, ages=6, first_age=1, seed=0, survival_sd=0.15):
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
        numbers[year] = np.r_[recruits, left[:-2], left[-2:].sum()]
        numbers[year] *= rng.lognormal(0, survival_sd, ages)
    total, times = f + m, np.array([0.125, 0.625])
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


def like_cod(**options):
    """Return such a stock, and keys under which it shares North Sea cod's compiled programs."""
    data = simulated_by_age(52, **options)
    data["survey_at_age"][:, 0, -1], data["fleet_ages"][1, 1] = np.nan, 5
    return data, {
        "f_keys": [0, 1, 2, 3, 4, 5],
        "f_variance_keys": [0, 1, 1, 1, 1, 1],
        "catchability_keys": [[0, 1, 2, 3, 4, -1], [5, 6, 7, 8, -1, -1]],
        "variance_keys": [[0, 1, 2, 2, 2, 2], [3, 4, 4, 4, 4, -1], [5, 6, 6, 6, -1, -1]],
        "scaled_years": list(range(2000, 2013)),
        "fbar_ages": [2, 4],
    }


def _rows(values):
    return [" ".join("NA" if np.isnan(x) else repr(float(x)) for x in row) for row in values]


def _spanned(values, labels, axis):
    """Cut an array to the first and the last of these labels that have a value."""
    (held,) = np.nonzero(~np.isnan(values).all(axis=1 - axis))
    kept = np.arange(held[0], held[-1] + 1)
    return values.take(kept, axis), f"{labels[held[0]]} {labels[held[-1]]}"


def write_table(path, data, values):
    values, years = _spanned(values, data["year"], 0)
    values, ages = _spanned(values, data["age"], 1)
    path.write_text("\n".join(["A title", "1 2", years, ages, "1", *_rows(values), ""]))


def write_folder(folder, data, names=None):
    """Write Lowestoft files under SAM's names, or under those that ``names`` gives for them."""
    folder.mkdir(exist_ok=True)
    paths = {own: folder / (names or {}).get(own, f"{own}.dat") for own, *_ in NAMES.values()}
    for kind, (own, *_) in NAMES.items():
        if kind in data:
            write_table(paths[own], data, data[kind])
    lines = ["Surveys", str(100 + len(data["survey_names"]))]
    for at, (name, time) in enumerate(zip(data["survey_names"], data["survey_times"], strict=True)):
        first, last = data["fleet_ages"][at + 1]
        ages = [0] if first < 0 else np.arange(first, last + 1) - data["age"][0]
        values, years = _spanned(data["survey_at_age"][:, at, ages], data["year"], 0)
        effort = 2.0 ** (np.arange(len(values)) % 3)[:, None]
        lines += [str(name), years, f"1 1 {time / 2} {min(1.5 * time, 1)}", f"{first} {last}"]
        lines += _rows(np.c_[effort, np.nan_to_num(effort * values, nan=-1)])
    paths["survey"].write_text("\n".join([*lines, ""]))
    return folder


def write_config(path, settings):
    """Write SAM's settings, each of which is a value, a row, or rows."""
    parts = (
        f"${name}\n# A comment\n"
        + "\n".join(" ".join(map(str, row)) for row in np.atleast_2d(rows))
        for name, rows in settings.items()
    )
    path.write_text("\n\n".join(parts) + "\n")
    return path


def with_biomass_index(data, index):
    """Add a survey of the spawning biomass."""
    column = np.full((len(index), 1, data["age"].size), np.nan)
    column[:, 0, 0] = index
    return data | {
        "survey_at_age": np.hstack([data["survey_at_age"], column]),
        "survey_names": np.append(data["survey_names"], "eggs"),
        "survey_times": np.append(data["survey_times"], 0.3),
        "fleet_ages": np.vstack([data["fleet_ages"], [-1, -1]]),
    }
