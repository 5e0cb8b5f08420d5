"""The tables that are only exported: what the report gives in its sentences and its figures."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from ccda_dask.advice.checklist import grouped_warnings
from ccda_dask.analysis.selection import is_ofl
from ccda_dask.report.tables import Table, frame_of

_OF_THE_OFL = ("ofl", "ofl_lower", "ofl_median", "ofl_upper", "abc", "buffer", "abc_limit")
_OF_THE_STOCK = ("recent_catch", "b_bmsy", "f_fmsy", "p_overfished", "p_overfishing")
_SERIES = (
    "biomass", "biomass_log_sd", "fbar", "fbar_log_sd", "recruitment", "recruitment_log_sd", "catch"
)  # fmt: skip
# The title of each table of the base fits, and its variables. A row needs the first of them.
_OF_THE_FITS = {
    "base_fits_by_year": ("The course of the stock in each base fit", _SERIES),
    "index_fits": (
        "The indices, and each model's fit to them",
        ("predicted", "observed", "index_se"),
    ),
    "fits_at_age": (
        "The observations by age, each model's fit to them, and its residuals",
        ("predicted_at_age", "observed_at_age", "residual_at_age"),
    ),
}


def _advice(advice: xr.Dataset) -> pd.DataFrame:
    attrs = advice.attrs
    names = _OF_THE_OFL if is_ofl(attrs["quantity"]) else ("optimum",)
    data = frame_of(advice[[name for name in (*names, *_OF_THE_STOCK) if name in advice]])
    about = {
        "stock": attrs.get("stock_name", ""),
        "units": attrs.get("stock_units", ""),
        "quantity": attrs["quantity"],
        "advice_year": attrs.get("advice_year", ""),
        "model_error": attrs["model_error"],
    }
    return data.assign(**about)[[*about, *data]]


def data_tables(advice: xr.Dataset, fits: xr.Dataset) -> Iterator[Table]:
    """Yield the advice, its warnings, the catches and the base fits."""
    yield Table("advice", "The advice at each risk aversion, and the status", _advice(advice))
    lines = (advice.attrs[name].splitlines() for name in ("warnings", "warning_codes"))
    codes = dict(zip(*lines, strict=True))
    topics = grouped_warnings(advice).items()
    rows = [(topic, codes[words], words) for topic, messages in topics for words in messages]
    data = pd.DataFrame(rows, columns=["topic", "code", "message"])
    yield Table("warnings", "The warnings, gravest first", data)
    if "catch_series" in advice:
        data = frame_of(advice[["catch_series"]], catch_series="catch")
        yield Table("catches", "The observed catches", data)
    for name, (title, variables) in _OF_THE_FITS.items():
        if variables[0] in fits:
            data = frame_of(fits[[variable for variable in variables if variable in fits]])
            yield Table(name, title, data.dropna(subset=variables[0]))
