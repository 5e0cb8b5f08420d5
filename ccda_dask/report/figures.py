"""The report's figures, each as an image that the page can hold."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import matplotlib as mpl
import xarray as xr
from matplotlib.figure import Figure

import ccda_dask.plot as plot
from ccda_dask.advice.priors import priors_of
from ccda_dask.advice.status_by_year import RATIOS
from ccda_dask.advice.stock_status import cloud_of, stock_status
from ccda_dask.analysis.mass import mass_function
from ccda_dask.analysis.tables import risk_tables
from ccda_dask.cube.interim import interim_of
from ccda_dask.plot import style
from ccda_dask.plot.fits import has_errors
from ccda_dask.plot.reruns import SERIES, name_of

# A PNG is this many dots an inch, which is enough for print.
_DPI = 200


class Picture(NamedTuple):
    """A figure: its name in an export, what it shows, its SVG, and what draws it as a PNG."""

    name: str
    caption: str
    svg: bytes
    png: Callable[[], bytes]

    @property
    def source(self) -> str:
        """The image as a data URL."""
        return f"data:image/svg+xml;base64,{base64.b64encode(self.svg).decode()}"


def picture(
    draw: Callable[..., Any], result: xr.Dataset, height: float, caption: str, **options: Any
) -> Picture:
    """Draw a figure, apart from the user's own figures and settings."""

    def saved(**keywords: Any) -> bytes:
        content = io.BytesIO()
        with mpl.rc_context(), warnings.catch_warnings():
            mpl.rcdefaults()
            # Text stays text, so that the browser supplies the letters of any script.
            mpl.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ccda", "font.size": 9})
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure = Figure((style.WIDTH, height), layout="constrained")
            draw(result, figure.subplots(), **options)
            figure.savefig(content, **keywords)
        return content.getvalue()

    choices = [
        f"{key} {value:g}" if isinstance(value, float) else value
        for key, value in options.items()
        if isinstance(value, str | float)
    ]
    name = " ".join([getattr(draw, "__name__", "figure"), *choices])
    svg = saved(format="svg", metadata={"Date": None, "Creator": None})
    return Picture(name, caption, svg, partial(saved, format="png", dpi=_DPI))


def models_with(result: xr.Dataset, variable: str) -> list[str]:
    """Name the models that have any value of a variable."""
    if variable not in result:
        return []
    return list(map(str, result[variable].dropna("model", how="all")["model"].values))


def most_probable(models: Sequence[str], advice: xr.Dataset) -> str:
    """Name the most probable of some models."""
    return str(advice["p"].sel(pivot=list(models)).idxmax().item())


def of_ensemble(cube: xr.Dataset, result: xr.Dataset, sweep: xr.Dataset) -> Iterator[Picture]:
    """Yield the distribution, and how the optimum moves with ``ra``."""
    binned, models = mass_function(cube, result), result.sizes["pivot"]
    rows = style.tall(2 * result.sizes["ra"], 2.8)
    error = ", times the model error" * bool(result.attrs.get("model_error"))
    caption = f"The ensemble's distribution{error}, with the advice dashed."
    yield picture(plot.mass, binned, rows, caption)
    caption = "The ensemble's probability of a value below each level."
    yield picture(plot.cumulative, binned, rows, caption)
    caption = "Each pivot's part of the ensemble."
    yield picture(plot.contributions, binned, style.tall(models, 3), caption)
    caption = "The advice as risk aversion grows. Only the ABC has the model error and the caps."
    yield picture(plot.advice_by_ra, sweep, 2.6, caption)


def of_weights(
    cube: xr.Dataset, result: xr.Dataset, validation: xr.Dataset | None
) -> Iterator[Picture]:
    """Yield the weights and the risks behind them."""
    models, tables = result.sizes["pivot"], risk_tables(cube, result).compute()
    dots, square = style.tall(int(1.4 * models), 2.2), style.tall(models + 6)
    if result.attrs["method"] == "ccda":
        caption = "The weights. Similar models trade weight freely."
        yield picture(plot.weights, result, dots, caption)
    for ra in result["ra"].values.tolist():
        if result.attrs["method"] == "ccma":
            yield picture(plot.weights, result, square, "Each pivot's weights.", ra=ra)
        caption = "The risk of trusting one candidate alone."
        yield picture(plot.risks, tables, square, caption, ra=ra)
    if validation is not None:
        caption = "The weights when a tenth of the replicates is left out."
        yield picture(plot.cross_validation, validation, dots + 0.2, caption)
    caption = (
        "Each candidate's converged estimates under each pivot. The line is the pivot's base "
        "fit, and the pivot's own model is orange."
    )
    height = min(style.tall(2 * models + 4), 8.5)
    yield picture(plot.histograms, cube, height, caption, quantity=result.attrs["quantity"])


def of_failures(result: xr.Dataset) -> Iterator[Picture]:
    """Yield the map of failures, if there are any."""
    if result["failed"].any():
        caption = "A replicate is used only if every candidate's fit to it is kept."
        yield picture(plot.failures, result, style.tall(result.sizes["pivot"] + 6), caption)


def of_stock(cube: xr.Dataset, advice: xr.Dataset, fits: xr.Dataset) -> Iterator[Picture]:
    """Yield the catches and the biomass, where they are known."""
    if "catch_series" in advice:
        yield picture(plot.catch_history, advice, 2.6, "The catches, and the advice after them.")
    status = stock_status(cube, advice).compute() if "b_bmsy" in advice else None
    models = fits.sizes.get("model", 0)
    if "biomass" in fits:
        bands = "Each band is a base fit's 90% interval, from its standard errors."
        if status is not None and "biomass" in status:
            bands = "The lines are the base fits, and the band is the ensemble's 90% interval."
            if "fbar" in fits:
                bands = (
                    "Each base fit has its 90% interval in its own colour. The grey band is the "
                    "ensemble's, with any model error."
                )
        if "fbar" in fits:
            bands += " What stands for Bmsy is dashed, unless it is far off the scale."
        what = "spawning stock" if fits.attrs["spawning"] else "stock, in the units of the catch"
        caption = f"The {what}. {bands * ('biomass_log_sd' in fits)}"
        yield picture(plot.biomass, fits, style.tall(models + 1, 2.8), caption, status=status)


def of_status(
    cube: xr.Dataset, advice: xr.Dataset, fits: xr.Dataset, course: xr.Dataset
) -> Iterator[Picture]:
    """Yield a result of `status_by_year` and the Kobe plot, where they are known."""
    models, status = fits.sizes.get("model", 0), advice if "b_bmsy" in advice else None
    for ratio, label in RATIOS.items():
        if not models_with(course, f"base_{ratio}"):
            continue
        caption = f"{label} by year. The lines are the base fits."
        if course[ratio].notnull().any():
            error = ", which includes the model error" * bool(advice.attrs["model_error"])
            caption += f" The dot is the ensemble's median, with its 90% interval{error}."
        yield picture(
            plot.status_by_year, course, style.tall(models + 2, 2.6), caption, ratio=ratio
        )
    if "b_bmsy" in fits or status is not None:
        caption, cloud = "Kobe plot.", None
        if "b_bmsy" in fits:
            last = fits["b_bmsy"].dropna("year", how="all")["year"].values[-1]
            caption += f" Each base fit's path ends in {last}."
        if status is not None:
            cloud = cloud_of(cube, advice)
            caption += (
                " The cloud is the ensemble: the last year's fishing, and the biomass that it left."
                " Each corner gives the chance of its quadrant."
            )
            if interim_of(advice):
                caption += " It comes after the interim catches, and so later than the paths' ends."
        yield picture(plot.kobe, fits, style.tall(models, 3.8), caption, status=status, cloud=cloud)


def of_fits(fits: xr.Dataset) -> Iterator[Picture]:
    """Yield the base fits to the indices."""
    models = fits.sizes.get("model", 0)
    for name in fits["index"].values.tolist() if "predicted" in fits else ():
        bars = "The data give it no standard errors, so it has no error bars."
        if has_errors(fits.sel(index=name)):
            bars = (
                "The bars are 90% intervals from the data's standard errors, without any further "
                "error that a model estimates."
            )
        caption, height = f"The fits to “{name}”. {bars}", style.tall(models + 1, 2.6)
        yield picture(plot.index_fit, fits, height, caption, index=name)
        caption = (
            f"The residuals of “{name}”. Grey years have none. A run of one colour is a misfit."
        )
        yield picture(plot.residuals, fits, style.tall(models, 1.9), caption, index=name)


def of_reruns(
    draw: Callable[..., Any], result: xr.Dataset, advice: xr.Dataset, words: str
) -> Iterator[Picture]:
    """Yield each series of a retrospective or of `leave_out`, for the most probable model."""
    for series in SERIES:
        if models := models_with(result, series):
            model, runs = most_probable(models, advice), result[series].shape[1]
            caption = f"{name_of(result.sel(model=model), series)} in “{model}”, {words}."
            height = style.tall(runs + 1, 2.6)
            yield picture(draw, result, height, caption, model=model, series=series)


def of_priors(cube: xr.Dataset) -> Iterator[Picture]:
    """Yield the priors against the refits, for those that are on a quantity of the cube."""
    names = list(priors_of(cube))
    if shown := [name for name in names if name in cube]:
        others = ", ".join(name for name in names if name not in shown)
        caption = (
            "Each prior, and each model's refits to its own simulations. Where the two match, the "
            "data have said nothing."
        )
        caption += f" The refits of {others} are not kept." * bool(others)
        yield picture(plot.priors, cube, style.tall(2 * len(shown), 2.2), caption)
