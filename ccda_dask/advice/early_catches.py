"""The catches from before the models start."""

import json

import xarray as xr

from ccda_dask.advice.priors import priors_of
from ccda_dask.cube.evidence import catches_of, part_of


def early_catches(cube: xr.Dataset) -> str:
    """Say which catches come before every model's first year, and what they still inform."""
    fits, catches = part_of(cube, "fits"), catches_of(cube)
    if not catches or "biomass" not in fits or fits.sizes["model"] < cube.sizes["pivot"]:
        return ""
    first, series = fits["biomass"].dropna("year", how="all")["year"][0], catches["catch_series"]
    if not (early := series[series["year"] < first].dropna("year")).any():
        return ""
    years = early["year"].values
    span = f"{years[0]:g}" + f" to {years[-1]:g}" * (years.size > 1)
    words = (
        f"The models start in {first.item():g}. The catches of {span}, "
        f"{float(early.sum() / series.sum()):.0%} of all that was caught, are not fitted."
    )
    settings = json.loads(cube.attrs.get("model_fingerprints", "{}"))
    medians = {
        f"{prior['median']:.2f}"
        for model, prior in priors_of(cube).get("initial_depletion", {}).items()
        if "use_early_catches" in settings[model]["settings"]
    }
    if not medians:
        return f"{words} They say nothing of the first depletion without use_early_catches."
    ends = " to ".join(sorted({min(medians), max(medians)}))
    return f"{words} They put the prior on that year's biomass at {ends} of K."
