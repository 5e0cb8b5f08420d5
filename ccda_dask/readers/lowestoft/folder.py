"""A folder of Lowestoft files, as the arrays of a model by age."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ccda_dask.core.arrays import Array, Arrays
from ccda_dask.core.errors import (
    InputError,
    check_known,
    collected,
    listing,
    warn,
    years_in_words,
)
from ccda_dask.readers.lowestoft.names import CONFIG, NAMES, files_of
from ccda_dask.readers.lowestoft.tables import AgeTable, Survey, read_surveys, read_table, span

_NEEDED = (
    *("catch_at_age", "catch_weight", "stock_weight"),
    *("maturity", "natural_mortality", "surveys"),
)
_SPAWNING = ("f_before_spawning", "m_before_spawning")
_OF_THE_STOCK = ("stock_weight", "maturity", "natural_mortality", *_SPAWNING)
_OF_THE_CATCH = ("catch_weight", "landed_fraction", "landed_weight", "discard_weight")
_SHARES = ("maturity", "landed_fraction", *_SPAWNING)
# A share that was worked out from rounded numbers may be a little above 1.
_ROUNDING = 1e-3


def _checked(kind: str, table: AgeTable, years: range, ages: range, needed: Array) -> Array:
    """Return a table of biology, which must have a possible value in every ``needed`` cell."""
    title, values = kind.replace("_", " "), table.on(years, ages)
    for axis, wanted, held in (1, years, table.years), (0, ages, table.ages):
        wanted_here = np.array(wanted)[needed.any(axis=axis)]
        if not np.isin(wanted_here, held).all():
            raise table.header.error(
                f"the {title} is of the {'years' if axis else 'ages'} {span(held)}, but is needed "
                f"for {span(wanted_here)}. Add what is lacking."
            )
    most = 1 + _ROUNDING if kind in _SHARES else np.inf
    for row, column in np.argwhere(needed & ~((values >= 0) & (values <= most)))[:1]:
        value = "missing" if np.isnan(values[row, column]) else f"{values[row, column]:g}"
        raise table.rows[years[row] - table.years[0]].error(
            f"the {title} of age {ages[column]} in {years[row]} is {value}. Give a number "
            f"{'from 0 to 1' if kind in _SHARES else 'of 0 or more'}."
        )
    return np.where(values >= 0, values, np.nan)


def _on_ages(survey: Survey, table: AgeTable, years: range, ages: range) -> Array:
    """Place a survey's table. A biomass index takes the first column."""
    if not survey.is_biomass:
        return table.on(years, ages)
    index = table.on(years, table.ages[:1])
    return np.pad(index, [(0, 0), (0, len(ages) - 1)], constant_values=np.nan)


def _names(surveys: list[Survey]) -> list[str]:
    names = [survey.name for survey in surveys]
    taken = ["catch", *names]
    return [f"{name} ({at})" if taken.count(name) > 1 else name for at, name in enumerate(names, 1)]


def _weights(
    paths: Mapping[str, Path], surveys: dict[str, Survey], years: range, ages: range
) -> Array:
    """Return the weights of the observations on (year, fleet, age), with the catch first."""
    fleets = ["catch", *surveys]
    check_known(paths, fleets, "There are weights for the unknown fleet")
    weights = np.full((len(years), len(fleets), len(ages)), np.nan)
    for name, path in paths.items():
        table = read_table(path)
        for row, _ in np.argwhere(table.values <= 0)[:1]:
            raise table.rows[row].error("a weight must be above 0, or NA to change nothing.")
        is_survey = name in surveys
        placed = _on_ages(surveys[name], table, years, ages) if is_survey else table.on(years, ages)
        weights[:, fleets.index(name)] = placed
    return weights


def _fleet_line(title: str, table: AgeTable, note: str = "") -> str:
    is_missing = ~(table.values > 0)
    ages = (
        "biomass" if table.ages[0] < 0 else f"age{'s' * (len(table.ages) > 1)} {span(table.ages)}"
    )
    line = f"{title}: {span(table.years)}, {ages}{note}"
    if is_missing.any():
        line += f"; {is_missing.sum()} of {is_missing.size} values are missing, zero or negative"
    if (empty := np.array(table.years)[is_missing.all(axis=1)]).size:
        line += f", with none in {years_in_words(empty)}"
    return line


def _files(folder: Path) -> tuple[dict[str, Path], list[str]]:
    paths, unread = files_of(folder)
    if lacking := [kind for kind in _NEEDED if kind not in paths]:
        wanted = (f"{kind.replace('_', ' ')} ({' or '.join(NAMES[kind][:2])})" for kind in lacking)
        raise InputError(
            f"{folder} has no Lowestoft file of the {', the '.join(wanted)}. Name the files as in "
            "cn.dat or canum.txt."
        )
    return paths, unread


def first_age_of(folder: Path) -> int:
    """Return the youngest age of the catch."""
    with collected():
        return read_table(_files(folder)[0]["catch_at_age"]).ages[0]


def read_folder(
    folder: Path, weights: Mapping[str, Path] | None = None
) -> tuple[Arrays, list[str]]:
    """Return the arrays of `read_lowestoft`, and lines that say what was read."""
    paths, unread = _files(folder)
    surveys = read_surveys(paths["surveys"])
    tables = {kind: read_table(path) for kind, path in paths.items() if kind != "surveys"}
    catch, names = tables["catch_at_age"], _names(surveys)
    fleets = [catch, *(survey.table for survey in surveys)]
    for name, fleet in zip(["the catch", *map(repr, names)], fleets, strict=True):
        if not (fleet.values > 0).any():
            raise fleet.header.error(f"{name} has no value above zero. Correct it, or remove it.")
    years = range(min(f.years[0] for f in fleets), max(f.years[-1] for f in fleets) + 1)
    aged = [fleet.ages for fleet in fleets if fleet.ages[0] >= 0]
    ages = range(min(held[0] for held in aged), max(held[-1] for held in aged) + 1)
    if ages[-1] > catch.ages[-1]:
        warn(
            "columns",
            f"A survey reaches age {ages[-1]}, but the catch only age {catch.ages[-1]}. The "
            "catch's last age is then no plus group. If it is one, cut the survey to that age.",
        )
    if years[0] < catch.years[0] - 1:
        warn(
            "years",
            f"A survey starts in {years[0]}, but the catch only in {catch.years[0]}. An age that "
            "no survey sees is barely known until then, and the fit may fail. If it does, cut the "
            "surveys to the years of the catch.",
        )

    caught = catch.on(years, ages)
    caught = np.where(caught > 0, caught, np.nan)
    data: Arrays = {"year": np.array(years), "age": np.array(ages), "catch_at_age": caught}
    everywhere, is_caught = np.ones(caught.shape, bool), caught > 0
    for kind in _OF_THE_STOCK:
        is_given = kind in tables
        data[kind] = (
            _checked(kind, tables[kind], years, ages, everywhere) if is_given else 0.0 * everywhere
        )
    if assumed := [NAMES[kind][0] for kind in _SPAWNING if kind not in tables]:
        warn(
            "timing",
            f"The folder has no file {listing(assumed)}, so none of that mortality is taken to "
            "come before spawning. Add the file if some does.",
        )
    for kind in (kind for kind in _OF_THE_CATCH if kind in tables):
        data[kind] = _checked(kind, tables[kind], years, ages, is_caught & (kind == "catch_weight"))
    total = np.nansum(caught * data["catch_weight"], axis=1)
    indices = [_on_ages(survey, survey.table, years, ages) for survey in surveys]
    data |= {
        "catch": np.where(is_caught.any(axis=1), total, np.nan),
        "survey_at_age": np.stack(indices, axis=1),
        "survey_names": np.array(names),
        "survey_times": np.array([survey.timing for survey in surveys]),
        "fleet_ages": np.array([[fleet.ages[0], fleet.ages[-1]] for fleet in fleets]),
    }
    if weights:
        by_name = dict(zip(names, surveys, strict=True))
        data["observation_weights"] = _weights(weights, by_name, years, ages)

    summary = [f"Years: {span(years)}. Ages: {span(ages)}", _fleet_line("Catch at age", catch)]
    for name, survey in zip(names, surveys, strict=True):
        summary.append(
            _fleet_line(f"Survey {name!r}", survey.table, f", at {survey.timing:.3g} of the year")
        )
    if (late := data["year"][data["year"] > catch.years[-1]]).size:
        summary.append(f"There are surveys but no catch in {span(late)}")
    read = (f"{path.name} ({kind.replace('_', ' ')})" for kind, path in paths.items())
    summary.append(f"Files: {', '.join(read)}")
    used = {CONFIG, *(path.name for path in (weights or {}).values())}
    if unread := [name for name in unread if name not in used]:
        summary.append(f"Not read: {listing(unread)}")
    return data, summary


def read_lowestoft(
    folder: str | os.PathLike[str], weights: Mapping[str, str | os.PathLike[str]] | None = None
) -> Arrays:
    """Read a folder of Lowestoft files, as the data of `StateSpaceAge`.

    ``weights`` names a further file for ``"catch"`` or for any survey, which weights its
    observations. An observation that is zero, negative or NA becomes NaN.
    """
    return read_folder(Path(folder), {n: Path(path) for n, path in (weights or {}).items()})[0]
