"""Catch per unit of effort, as an index."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ccda_dask.core.errors import InputError, listing, warn
from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.catches import Catch
from ccda_dask.readers.stock.columns import Column, names_of
from ccda_dask.readers.stock.indices import MISSING_CODES, Index
from ccda_dask.readers.stock.totals import Yearly, added, by_fleet
from ccda_dask.readers.tables.table import bare

# Catch and effort are both totals for the year, so their ratio follows the year's average biomass.
AVERAGE = 0.5
ORIGIN = "the catch over "


def _per_effort(name: str, effort: Column, spent: Yearly, caught: Yearly) -> Index:
    if idle := [year for year in sorted(spent) if spent[year] == 0 and caught.get(year, 0) > 0]:
        problem = f"there is a catch in {idle[0]}, but no effort. Correct it, or leave it blank."
        effort.refuse(effort.years == idle[0], problem)
    years = sorted(year for year in spent.keys() & caught.keys() if caught[year] > 0)
    rates = [caught[year] / spent[year] for year in years]
    return Index(
        name,
        effort,
        np.array(years, int),
        np.array(rates),
        None,
        np.full(len(years), AVERAGE),
        ORIGIN,
    )


def _caught_with(effort: Column, sources: Sequence[Column]) -> Yearly:
    """Return the catch of one fleet's effort: that in the same rows, or under the same labels."""
    labels = replace(effort, labels=[name for name in effort.table.names if names.label_of(name)])
    same = (name for name in labels.labels if name not in labels.varying)
    own = {names.label_of(name): effort.cell(name).casefold() for name in same}
    own = {label: cell for label, cell in own.items() if not names.is_margin(cell)}
    pieces: list[Yearly] = []
    for source in sources:
        if source.table is effort.table and source.whole is None:
            is_its = np.isin(source.rows, effort.rows)
        else:
            is_its = np.ones(source.rows.size, bool)
            for name in (name for name in source.varying if names.label_of(name) in own):
                cells = [source.sheet.text(name)[row].casefold() for row in source.rows]
                is_its &= np.array(cells) == own[names.label_of(name)]
        pieces += by_fleet(source.only(is_its)).values()
    if not pieces:
        raise effort.error(0, "this effort has no catch of its own. Give it one, or remove it.")
    return added(pieces)


def from_effort(
    efforts: Sequence[Column],
    catch: Catch,
    in_order: bool,
    remedy: Callable[[Sequence[Column]], str],
) -> list[Index]:
    """Return catch per unit of effort: each fleet's own, where it has a catch of its own.

    Where their names do not pair efforts with catches, the user's lists may, ``in_order``.
    """
    indices = []
    for at, effort in enumerate(efforts):
        values = effort.values
        is_negative = (values < 0) & ~np.isin(values, MISSING_CODES)
        effort.refuse(is_negative, "the effort is negative. Correct it, or leave it blank.")
        fleet = names.words(bare(effort.name)) - {"effort", "fishing"}
        own = [c for c in (*catch.columns, *catch.parts) if fleet and fleet <= names.words(c.name)]
        if len(own) != 1 and in_order and len(efforts) == len(catch.columns):
            own = [catch.columns[at]]
        if len(own) != 1 and len(efforts) > 1:
            raise InputError(
                f"{effort.table.source}: nothing says whose catch goes with each of "
                f"{names_of(efforts)}. Name them alike, or list as many catches as efforts, in one "
                f"order. {remedy(efforts)}"
            )
        summed = [label for label in effort.labels if label in effort.sheet.summed]
        apart = [label for label in effort.labels if label not in summed]
        parts = replace(effort.only(values >= 0), labels=apart).parts
        if len(parts) > 1 and not all(map(names.is_margin, parts)):
            parts = {part: rows for part, rows in parts.items() if not names.is_margin(part)}
        if len(parts) > 1 and not any(c.labels for c in catch.columns):
            raise effort.error(0, f"{listing(parts)} have no catches of their own. Give them some.")
        for part, rows in parts.items():
            name = ", ".join(filter(None, ("cpue", part, *sorted(fleet) * (len(efforts) > 1))))
            caught = _caught_with(rows, own if len(own) == 1 else catch.columns)
            spent = added(by_fleet(replace(rows, labels=summed)).values())
            indices.append(_per_effort(name, rows, spent, caught))
    if indices:
        warn(
            "columns",
            f"For an index, the catch is divided by {names_of(efforts)}, and timed at mid-year. "
            "That assumes that a unit of effort has always caught the same share of the stock. If "
            "the fleet has grown more efficient, it hides a decline.",
        )
    return indices


def beside(rates: Sequence[Index], others: Sequence[Index]) -> list[Index]:
    """Return the rates that no other index already is, under names that none has."""
    kept, taken = [], {index.name for index in others}
    for rate in rates:
        if same := [other.name for other in others if rate.repeats(other)]:
            problem = f"the catch over {rate.column.name!r} repeats {same[0]!r}, and is left out."
            rate.column.table.warn("columns", problem)
        else:
            kept.append(
                rate._replace(name=f"catch per {rate.column.name}") if rate.name in taken else rate
            )
    return kept
