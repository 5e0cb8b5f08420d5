"""Cubes of known production models, and their equations written plainly."""

import json

import numpy as np
from scipy import optimize

import ccda_dask as ccda

STEPS = {"annual": 0, "quarterly": 4}


def cube_of(steps, **arrays):
    arrays = dict(zip(arrays, np.broadcast_arrays(*arrays.values()), strict=True))
    r, k, n, biomass = (arrays[name] for name in ("r", "k", "n", "biomass"))
    arrays |= {"umsy": r / n, "ofl": r / n * biomass, "b_bmsy": biomass / k / n ** (1 / (1 - n))}
    # A year in steps gives another catch at Fmsy.
    for at, count in enumerate(steps.values()):
        fit = {name: values[:, at] for name, values in arrays.items()}
        if count:
            calm = np.zeros(count)
            arrays["ofl"][:, at] = plain_year(fit, count, fit["biomass"], fit["umsy"], calm)[0]
    arrays["f_fmsy"] = 90 / arrays["ofl"]
    models = {name: {"type": "PellaTomlinson", "code": "", "settings": {}} for name in steps}
    return ccda.from_estimates(arrays, names=list(steps)).assign_attrs(
        model_fingerprints=json.dumps(models), steps=json.dumps(steps), next_year=2020
    )


def random_cube(seed, replicates=25):
    rng = np.random.default_rng(seed)
    medians = {"r": 0.4, "k": 1000, "n": 1.7, "biomass": 450, "sdb": 0.15}
    arrays = {
        n: median * rng.lognormal(0, 0.3, (2, 2, replicates)) for n, median in medians.items()
    }
    arrays["r"][0, 1, 3] = np.nan
    return cube_of(STEPS, **arrays)


def plain_year(fit, steps, biomass, f, errors):
    r, k, n, sdb = (fit[name] for name in ("r", "k", "n", "sdb"))
    if not steps:
        grown = biomass * (1 + r / (n - 1) * (1 - (biomass / k) ** (n - 1)))
        return f * biomass, max(grown - f * biomass, 0)
    catch = 0
    for error in errors:
        catch += f * biomass / steps
        rate = r / (n - 1) * (1 - (biomass / k) ** (n - 1)) - f - sdb**2 / 2
        biomass = biomass * np.exp(rate / steps + sdb * error / np.sqrt(steps))
    return catch, biomass


def plain_f(fit, steps, biomass, catch, errors):
    def excess(f):
        return plain_year(fit, steps, biomass, f, errors)[0] - catch

    if not steps:
        return catch / biomass
    return optimize.brentq(excess, 0, 5, xtol=1e-14) if excess(5) > 0 else 5


def fits_of(cube):
    """Yield each usable fit's labels, its steps in a year, and its quantities."""
    for pivot in cube["pivot"].values:
        usable = cube.sel(pivot=pivot).dropna("replicate")
        for name, steps in STEPS.items():
            for number in usable["replicate"].values.tolist():
                one = usable.sel(candidate=name, replicate=number)
                labels = {"pivot": pivot, "candidate": name, "replicate": number}
                yield labels, steps, {key: value.item() for key, value in one.items()}
