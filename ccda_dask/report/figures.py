"""The report's figures, each as an image that the page can hold."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

import ccda_dask.plot as plot
from ccda_dask.analysis.mass import mass_function
from ccda_dask.analysis.tables import risk_tables
from ccda_dask.plot import style


class Picture(NamedTuple):
    """An image as a data URL, and what it shows."""

    source: str
    caption: str


def picture(
    draw: Callable[..., Any], result: xr.Dataset, height: float, caption: str, **options: Any
) -> Picture:
    """Draw a figure, apart from the user's own figures and settings."""
    content = io.BytesIO()
    with mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        # Text stays text, so that the browser supplies the letters of any script.
        mpl.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ccda", "font.size": 9})
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure((style.WIDTH, height), layout="constrained")
        draw(result, figure.subplots(), **options)
        figure.savefig(content, format="svg", metadata={"Date": None, "Creator": None})
    encoded = base64.b64encode(content.getvalue()).decode()
    return Picture(f"data:image/svg+xml;base64,{encoded}", caption)


def of_ensemble(cube: xr.Dataset, result: xr.Dataset, sweep: xr.Dataset) -> Iterator[Picture]:
    """Yield the distribution, and how the optimum moves with ``ra``."""
    binned, models = mass_function(cube, result), result.sizes["pivot"]
    rows = style.tall(2 * result.sizes["ra"], 2.8)
    yield picture(plot.mass, binned, rows, "The ensemble's distribution, with the advice dashed.")
    yield picture(
        plot.cumulative, binned, rows, "The ensemble's probability of a value below each level."
    )
    yield picture(
        plot.contributions, binned, style.tall(models, 3), "Each pivot's part of the ensemble."
    )
    yield picture(
        plot.advice_by_ra, sweep, 2.6, "The optimum, before any cap, as risk aversion grows."
    )


def of_weights(
    cube: xr.Dataset, result: xr.Dataset, validation: xr.Dataset | None
) -> Iterator[Picture]:
    """Yield the weights and the risks behind them."""
    models, tables = result.sizes["pivot"], risk_tables(cube, result).compute()
    dots, square = style.tall(int(1.4 * models), 2.2), style.tall(models + 6)
    if result.attrs["method"] == "ccda":
        yield picture(
            plot.weights, result, dots, "The weights. Similar models trade weight freely."
        )
    for ra in result["ra"].values.tolist():
        if result.attrs["method"] == "ccma":
            yield picture(plot.weights, result, square, "Each pivot's weights.", ra=ra)
        yield picture(
            plot.risks, tables, square, "The risk of trusting one candidate alone.", ra=ra
        )
    if validation is not None:
        yield picture(
            plot.cross_validation,
            validation,
            dots + 0.2,
            "The weights when a tenth of the replicates is left out.",
        )
    yield picture(
        plot.histograms,
        cube,
        min(style.tall(2 * models + 4), 8.5),
        "Each candidate's converged estimates under each pivot. The line is the pivot's base "
        "fit, and the "
        "pivot's own model is orange.",
        quantity=result.attrs["quantity"],
    )


def of_failures(result: xr.Dataset) -> Iterator[Picture]:
    """Yield the map of failures, if there are any."""
    if result["failed"].any():
        caption = "A replicate is used only if every candidate's fit to it is kept."
        yield picture(plot.failures, result, style.tall(result.sizes["pivot"] + 6), caption)


def of_fits(fits: xr.Dataset) -> Iterator[Picture]:
    """Yield the base fits of the built-in stock models."""
    if not fits.sizes.get("model"):
        return
    models = fits.sizes["model"]
    height = style.tall(models + 1, 2.8)
    for name in fits["index"].values.tolist():
        yield picture(plot.index_fit, fits, height, f"The fits to “{name}”.", index=name)
        caption = (
            f"The residuals of “{name}”. Grey years have none. A run of one colour is a misfit."
        )
        yield picture(plot.residuals, fits, style.tall(models, 1.9), caption, index=name)
    yield picture(plot.biomass, fits, height, "The stock, in the units of the catch.")
    caption = f"Kobe plot. Each dot is the last year of data, {fits['year'].values[-1]}."
    yield picture(plot.kobe, fits, style.tall(models, 3.6), caption)
    if "selectivity" in fits:
        for name in fits["selectivity"].dropna("model")["model"].values.tolist():
            yield picture(
                plot.selectivity, fits, 2.2, f"The fishery's selectivity in “{name}”.", model=name
            )
