"""Which of the truth's observations each assessed one is, though its store or its form differs."""

from collections.abc import Collection, Mapping

import numpy as np

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, listing
from ccda_dask.experiments.management.survey_calendar import (
    SURVEYS,
    Calendar,
    by_series,
    recent_cells,
    survey_names,
)

Links = Mapping[str, Mapping[str, Array]]
"""For each assessed array and each of the truth's, the matrix from a row of that to one of this."""


def _cells_of(truth: Calendar, source: str, at: int, array: str) -> Array:
    """Return what each cell of a true survey adds to an assessed one, on (year, cell, cell)."""
    series = by_series(source, truth.rows[source])[:, at]
    if source == array:
        return np.eye(series.shape[1]) * recent_cells(series) + np.zeros((len(series), 1, 1))
    # An index is the weight of the fish that a survey by age counts.
    weights = 1.0 if truth.real["fleet_ages"][at + 1, 0] < 0 else truth.rows["stock_weight"]
    return (weights * recent_cells(series) * np.ones(series.shape))[:, None]


def _survey_link(
    assessed: Calendar, array: str, at: int, truth: Calendar, source: str, own: int
) -> Array:
    """Return a survey's matrix, scaled so that the truth's past values give the assessed ones."""
    cells = _cells_of(truth, source, own, array)
    _, mine, theirs = np.intersect1d(assessed.rows["year"], truth.rows["year"], return_indices=True)
    values = by_series(source, truth.rows[source])[theirs, own, None]
    totals = np.where(cells[theirs] > 0, cells[theirs] * values, 0).sum(axis=-1)
    ratios = np.ma.masked_invalid(np.log(by_series(array, assessed.rows[array])[mine, at] / totals))
    return np.exp(ratios.mean(axis=0)).filled(0)[:, None] * cells[-1]


@np.errstate(all="ignore")
def links_between(
    assessed: Calendar, truth: Calendar, seen: Collection[str], *, is_completed: bool
) -> Links:
    """Match the surveys that go on to the truth's, by name. It gives the arrays that are ``seen``.

    What it lacks is refused, unless the observations are completed by a user's own step.
    """
    has_ages = np.array_equal(assessed.real.get("age", ()), truth.real.get("age", ()))
    seen = [name for name in seen if name in truth.rows]
    links, lacking = dict[str, dict[str, Array]](), []
    for array in (name for name, due in assessed.due.items() if name != "catch" and due.any()):
        shape, links[array] = by_series(array, assessed.rows[array]).shape[1:], {}
        if array not in SURVEYS:
            links[array] = {array: np.eye(shape[1])} if array in seen and has_ages else {}
            lacking += [] if links[array] else [array]
            continue
        sources = list(SURVEYS) if array == "index" else [array] * has_ages
        known = {
            name.casefold(): (source, own)
            for source in sources[::-1]
            for own, name in enumerate(survey_names(truth.real, source) if source in seen else ())
        }
        for at, name in assessed.running(array).items():
            if name.casefold() not in known:
                lacking.append(name)
                continue
            source, own = known[name.casefold()]
            blank = np.zeros(shape + by_series(source, truth.rows[source]).shape[1:])
            matrix = links[array].setdefault(source, blank)
            matrix[at, :, own] = _survey_link(assessed, array, at, truth, source, own)
            lacking += [] if matrix[at].any() else [name]
    if lacking and not is_completed:
        has = [
            name
            for source in SURVEYS
            if source in seen
            for name in survey_names(truth.real, source)
        ]
        raise InputError(
            f"The truth lacks {listing(lacking)}, which the assessed models fit. Its own surveys "
            f"are {listing(has)}. A survey needs the same name in both stores, with some years in "
            "common, and data by age need the same ages. Rename it, or name those that go on with "
            "--surveys, or choose another truth."
        )
    return links
