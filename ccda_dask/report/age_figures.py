"""The report's figures of models by age."""

from collections.abc import Iterator

import xarray as xr

import ccda_dask.plot as plot
from ccda_dask.plot import style
from ccda_dask.plot.ages import panels_of
from ccda_dask.report.figures import Picture, models_with, most_probable, picture


def of_course(fits: xr.Dataset, advice: xr.Dataset) -> Iterator[Picture]:
    """Yield the fishing mortality and the recruitment, and how that follows the spawners."""
    height = style.tall(fits.sizes.get("model", 0) + 2, 2.6)
    if "fbar" in fits:
        caption = "Fbar in each base fit, with its 90% interval, and dashed what stands for Fmsy."
        yield picture(plot.fbar, fits, height, caption)
    if "recruitment" not in fits:
        return
    bands = ", with its 90% interval" * ("recruitment_log_sd" in fits)
    yield picture(plot.recruitment, fits, height, f"Recruitment in each base fit{bands}.")
    curved = models_with(fits, "curve_biomass")
    others = [name for name in models_with(fits, "recruitment") if name not in curved]
    for models, remark in (others, ", which fits no curve"), (curved, ""):
        if models:
            model = most_probable(models, advice)
            caption = f"Stock and recruitment in “{model}”{remark}."
            yield picture(plot.stock_recruitment, fits, 2.9, caption, model=model)


def of_fleets(fits: xr.Dataset, advice: xr.Dataset) -> Iterator[Picture]:
    """Yield the fits to each fleet by age, and the most probable model's residuals."""
    if "observed_catch" in fits:
        caption = (
            "The catch in weight, as reported and as each model estimates it. The estimate "
            "includes any scaling of the catch."
        )
        yield picture(plot.catch_fit, fits, style.tall(fits.sizes["model"] + 1, 2.6), caption)
    if "predicted_at_age" not in fits:
        return
    kind = "one-step-ahead" if "level_residual" in fits else "standardised"
    for name in fits["fleet"].values.tolist():
        fleet = fits.sel(fleet=name)
        if not (models := models_with(fleet, "residual_at_age")):
            continue
        ages = int(fleet["observed_at_age"].notnull().any("year").sum())
        height = style.tall(fits.sizes["model"] + 1, 0.9 + 1.2 * panels_of(ages)[0])
        yield picture(plot.age_fit, fits, height, f"The fits to “{name}”.", fleet=name)
        model = most_probable(models, advice)
        caption = (
            f"The {kind} residuals of “{name}” in “{model}”. A row, a column or a diagonal of one "
            "colour is a misfit of an age, a year or a cohort."
        )
        height = style.tall(ages, 1.6)
        yield picture(plot.age_residuals, fits, height, caption, fleet=name, model=model)


def of_selectivity(fits: xr.Dataset) -> Iterator[Picture]:
    """Yield each model's selectivity."""
    for name in models_with(fits, "selectivity"):
        caption = f"The fishery's selectivity in “{name}”."
        yield picture(plot.selectivity, fits, 2.2, caption, model=name)
