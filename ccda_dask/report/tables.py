"""A table of a page: its cells for a reader, its numbers for export, and the room that it needs."""

import math
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd
import xarray as xr

WIDEST = 54
"""The ems of a table's own font that fit across the page, on a screen and on A4 or Letter paper."""
LONGEST_WORD = 44
"""A longer word may be broken, since no page could hold it beside its numbers."""
_PADDING, _BOLD, _LEAST_PROSE = 1.1, 1.14, 7


class Cell(NamedTuple):
    """Some text, a smaller ``note`` below it, whether it marks a failure, and where it leads."""

    text: str
    note: str = ""
    fails: bool = False
    link: str = ""


class Table(NamedTuple):
    """``data`` is exported as ``name``, in full precision. A table without rows is only exported,
    and one on a page that has no export needs no data.

    The first ``labels`` columns name a row, and the last ``prose`` hold sentences. ``remarks``
    has some cells to put below each row, and ``notes`` follow the table. The last ``totals``
    rows sum up the rest. ``room`` is the width of its page.
    """

    name: str
    title: str
    data: pd.DataFrame | None
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str | Cell]] = ()
    labels: int = 1
    prose: int = 0
    notes: Sequence[str] = ()
    remarks: Sequence[Sequence[Cell]] = ()
    totals: int = 0
    room: int = WIDEST


class Panel(NamedTuple):
    """The columns of a table that are shown together, and the ems that they need."""

    columns: list[int]
    width: int


def as_cell(cell: str | Cell) -> Cell:
    """Return plain text as a cell."""
    return cell if isinstance(cell, Cell) else Cell(str(cell))


def _ems(word: str) -> float:
    """Return a word's width in DejaVu Sans or a little more. The other usual fonts are narrower."""

    def of_letter(letter: str) -> float:
        if letter in "MWmw%@<>+=&#~^" or unicodedata.east_asian_width(letter) in "WFA":
            return 1.0
        return 0.42 if letter in "fijlrtI.,:;()/'-" else 0.78 if letter.isupper() else 0.64

    return sum(map(of_letter, word)) if len(word) <= LONGEST_WORD else _LEAST_PROSE


def _width(table: Table, column: int) -> float:
    """Return the least width of a column in which no word is broken."""
    if column >= len(table.header) - table.prose:
        return _LEAST_PROSE + _PADDING
    cells = [as_cell(row[column]) for row in table.rows]
    texts = [(cell.text, cell.fails or table.totals > 0) for cell in cells]
    texts += [(table.header[column], True), *((cell.note, False) for cell in cells)]
    words = (_ems(word) * _BOLD**is_bold for text, is_bold in texts for word in text.split(" "))
    return max(words, default=0) + _PADDING


def panels(table: Table) -> Iterator[Panel]:
    """Split a table that is too wide for the page into even parts, which each repeat its labels."""
    widths = [_width(table, column) for column in range(len(table.header))]
    labels, others = list(range(table.labels)), range(table.labels, len(widths))
    for count in range(1, len(others) + 1):
        size = math.ceil(len(others) / count)
        parts = [[*labels, *others[start : start + size]] for start in range(0, len(others), size)]
        needs = [math.ceil(sum(widths[column] for column in part)) for part in parts]
        if max(needs) <= table.room or size == 1:
            yield from map(Panel, parts, needs)
            return


def frame_of(result: xr.Dataset, **names: str) -> pd.DataFrame:
    """Return a result as a long table, with some of its columns under other ``names``.

    A variable on ``statistic`` becomes a column for each, such as ``b_bmsy_lower``.
    """
    columns = {}
    for name, values in result.reset_coords(drop=True).data_vars.items():
        if "statistic" not in values.dims:
            columns[name] = values
            continue
        for level in values["statistic"].values.tolist():
            columns[f"{name}_{level}"] = values.sel(statistic=level, drop=True)
    dims = list(dict.fromkeys(dim for values in columns.values() for dim in values.dims))
    return xr.Dataset(columns).to_dataframe(dims).reset_index().rename(columns=names)


def along(whole: xr.Dataset, dim: str) -> list[xr.Dataset]:
    """Return a result's part at each label of a dimension."""
    return [whole.isel({dim: at}) for at in range(whole.sizes[dim])]
