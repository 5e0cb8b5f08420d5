"""The report's figures of models by age."""

from collections.abc import Iterator

import xarray as xr

import ccda_dask.plot as plot
from ccda_dask.plot import style
from ccda_dask.plot.ages import panels_of
from ccda_dask.report.figures import Picture, most_probable, picture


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
    has_curve = fits.get("curve_biomass", fits["biomass"].where(False)).notnull()
    groups = fits["recruitment"].dropna("model", how="all").groupby("model")
    by_curve: dict[bool, list[str]] = {}
    for name in groups.groups:
        by_curve.setdefault(bool(has_curve.sel(model=name).any()), []).append(str(name))
    for is_curved, names in by_curve.items():
        model = most_probable(names, advice)
        caption = f"Stock and recruitment in “{model}”{', which fits no curve' * (not is_curved)}."
        yield picture(plot.stock_recruitment, fits, 2.9, caption, model=model)


def of_fleets(fits: xr.Dataset, advice: xr.Dataset) -> Iterator[Picture]:
    """Yield the fits to each fleet by age, and the most probable model's residuals."""
    if "observed_catch" in fits:
        caption = (
            "The catch in weight. Where a model estimates that more or less was caught than was "
            "reported, its line shows what was caught."
        )
        yield picture(plot.catch_fit, fits, style.tall(fits.sizes["model"] + 1, 2.6), caption)
    if "predicted_at_age" not in fits:
        return
    kind = "one-step-ahead" if "level_residual" in fits else "standardised"
    for name in fits["fleet"].values.tolist():
        fleet = fits.sel(fleet=name)
        if not (models := fleet["residual_at_age"].dropna("model", how="all")["model"]).size:
            continue
        ages = int(fleet["observed_at_age"].notnull().any("year").sum())
        height = style.tall(fits.sizes["model"] + 1, 0.9 + 1.2 * panels_of(ages)[0])
        yield picture(plot.age_fit, fits, height, f"The fits to “{name}”.", fleet=name)
        model = most_probable(models.values.tolist(), advice)
        caption = (
            f"The {kind} residuals of “{name}” in “{model}”. A row, a column or a diagonal of one "
            "colour is a misfit of an age, a year or a cohort."
        )
        height = style.tall(ages, 1.6)
        yield picture(plot.age_residuals, fits, height, caption, fleet=name, model=model)


def of_selectivity(fits: xr.Dataset) -> Iterator[Picture]:
    """Yield each model's selectivity."""
    if "selectivity" in fits:
        for name in fits["selectivity"].dropna("model", how="all")["model"].values.tolist():
            caption = f"The fishery's selectivity in “{name}”."
            yield picture(plot.selectivity, fits, 2.2, caption, model=name)
