"""The page of a closed loop, as one HTML file that needs no network."""

import os
from pathlib import Path

import xarray as xr

from ccda_dask.forecast.management_measures import management_measures
from ccda_dask.plot import style
from ccda_dask.plot.management import trade_off, trajectories
from ccda_dask.report import management
from ccda_dask.report.figures import picture
from ccda_dask.report.rendering import check_replaceable, write_page

_TRADE_OFFS = {
    ("p_overfishing", "all"): "the chance of overfishing, over all the years",
    ("p_collapse", "all"): "the chance of a collapse in any year",
    ("p_overfished", "long"): "the chance of being overfished, in the long term",
}
_COURSES = {
    "b_bmsy": "Biomass at the end of the year over Bmsy,",
    "yearly_catch_msy": "Catch over MSY,",
}


def write_simulation(
    trials: xr.Dataset,
    path: str | os.PathLike[str],
    measures: xr.Dataset | None = None,
    *,
    title: str = "Harvest rules in a closed loop",
) -> Path:
    """Write the page of `simulate_management`'s trials, with these `management_measures` of them.

    It replaces an earlier page, but no other file.
    """
    check_replaceable(Path(path))
    measures = (management_measures(trials) if measures is None else measures).compute()
    rules, height = measures["rule"].values.tolist(), style.tall(measures.sizes["rule"], 3)
    pictures = [
        picture(
            trade_off,
            measures,
            height,
            f"Yield against {words}. Up and to the left is better. The bars are 95% Monte Carlo "
            "intervals, and the grey line joins the risk aversions.",
            risk=risk,
            term=term,
        )
        for (risk, term), words in _TRADE_OFFS.items()
    ]
    # The rules share each axis, so that they can be compared by eye.
    tops = 1.2 * measures[list(_COURSES)].sel(statistic="upper").max().clip(min=1)
    courses = {
        rule: [
            picture(
                trajectories,
                trials,
                2.2,
                f"{words} under {rule}.",
                rule=rule,
                value=name,
                top=float(tops[name]),
            )
            for name, words in _COURSES.items()
        ]
        for rule in rules
        if measures["trials"].sel(rule=rule)
    }
    values = {
        "title": title,
        "lines": list(management.setting_lines(measures)),
        "doubts": measures.attrs["doubts"],
        "header": management.HEADER,
        "tables": management.measure_tables(measures),
        "meanings": management.meanings(measures),
        "pictures": pictures,
        "courses": courses,
    }
    return write_page(Path(path), "management.html", values)
