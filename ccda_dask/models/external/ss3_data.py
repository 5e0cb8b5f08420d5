"""The data file of Stock Synthesis 3.30, as named sections of rows.

SS3 reads one value after another, whatever the lines and comments, and so does this.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.models.external.ss3_files import tokens

Row = tuple[Any, ...]
Rows = tuple[Row, ...]

CATCH, INDEX, DISCARDS, BODY_SIZE = "catch", "index", "discards", "mean body size"
LENGTHS, AGES, SIZE_AT_AGE = "length compositions", "age compositions", "mean size at age"
SIZE_FREQUENCIES = "size frequencies"
_END = -9999


class Kind(NamedTuple):
    """A row's columns: those that say what it is besides its year and fleet, and its first value.

    A month is not always among them, since SS3 may write back another of the same season.
    """

    labels: tuple[int, ...]
    first: int


KINDS = {
    INDEX: Kind((), 3),
    DISCARDS: Kind((), 3),
    BODY_SIZE: Kind((3, 4), 5),
    LENGTHS: Kind((1, 3, 4), 6),
    AGES: Kind((1, 3, 4, 5, 6, 7), 9),
    SIZE_AT_AGE: Kind((1, 3, 4, 5), 7),
}


class _Reader:
    def __init__(self, text: str) -> None:
        self._tokens = tokens(text)
        self.sections: dict[str, Rows] = {}

    def _row(self, section: str, numbers: int, words: int = 0) -> Row:
        cells, row = list(islice(self._tokens, max(numbers, 0) + words)), []
        if len(cells) < numbers + words:
            raise ValueError(f"it ends in its {section}, so a value is missing there or before")
        for line, token in cells[:numbers]:
            try:
                row.append(float(token))
            except ValueError:
                raise ValueError(f"line {line} has {token!r} among its {section}") from None
        return *row, *(token for _, token in cells[numbers:])

    def table(self, section: str, count: int, width: int, words: int = 0) -> Rows:
        rows = tuple(self._row(section, width, words) for _ in range(count))
        self.sections[section] = self.sections.get(section, ()) + rows
        return rows

    def whole(self, section: str, width: int = 1) -> list[int]:
        return [int(value) for value in self.table(section, 1, width)[0]]

    def listed(self, section: str, width: int) -> None:
        """Read the rows of a list, and keep its terminator as a section of its own."""
        rows = []
        while (row := self._row(section, width))[0] != _END:
            rows.append(row)
        self.sections |= {section: tuple(rows), f"end of {section}": (row,)}


def _compositions(read: _Reader, sexes: int, ages: int, fleets: int) -> None:
    (method,) = read.whole("population length bins")
    count = read.whole("population length bins")[0] if method == 3 else 3 * (method == 2)
    read.table("population length bins", 1, count)
    if (style := read.whole("use of lengths")[0]) > 0:
        if style == 2:
            read.listed("length errors", 9)
        else:
            read.table("length errors", fleets, 7)
        (bins,) = read.whole("length bins")
        read.table("length bins", 1, bins)
        read.listed(LENGTHS, 6 + sexes * bins)
    if (bins := read.whole("age bins")[0]) > 0:
        read.table("age bins", 1, bins)
        read.table("ageing error", 2 * read.whole("ageing error")[0], ages + 1)
        read.table("age errors", fleets, 7)
        read.whole("length bins of ages")
        read.listed(AGES, 9 + sexes * bins)
    if read.whole("use of mean size at age")[0] > 0:
        read.listed(SIZE_AT_AGE, 7 + 2 * sexes * bins)


def _rarer_data(read: _Reader, sexes: int) -> None:
    settings = "size-frequency settings"
    (stated,) = read.whole(settings)
    if methods := read.whole(settings)[0] if stated < 0 else stated:
        bins, *_, counts = read.table(settings, 5, methods)
        read.table(settings, 2 * (stated < 0), methods)
        for size in bins:
            read.table(settings, 1, int(size))
        for size, count in zip(bins, counts, strict=True):
            read.table(SIZE_FREQUENCIES, int(count), 7 + sexes * int(size))
    if (style := read.whole("use of tags")[0]) > 0:
        groups, recaptures = read.whole("tag counts", 2)
        read.whole("tag settings", 2 + (style == 2))
        read.table("tag releases", groups, 8)
        read.table("tag recaptures", recaptures, 5)
    if read.whole("use of morphs")[0] > 0:
        count, morphs, _ = read.whole("morph compositions", 3)
        read.table("morph compositions", count, 5 + morphs)


@lru_cache(maxsize=8)
def parse(text: str) -> "DataFile":
    """Read a data file, or raise ValueError."""
    read = _Reader(text)
    read.whole("years", 2)
    read.table("seasons", 1, read.whole("seasons")[0] + 2)
    sexes, ages, _ = read.whole("sexes, ages and areas", 3)
    (count,) = read.whole("number of fleets")
    fleets = read.table("fleets", count, 5, words=1)
    read.table("bycatch fleets", sum(row[0] == 2 for row in fleets), 6)
    read.listed(CATCH, 5)
    read.table("index errors", count, 4)
    read.listed(INDEX, 5)
    if discarding := read.whole("use of discards")[0]:
        read.table("discard errors", discarding, 3)
        read.listed(DISCARDS, 5)
    if read.whole("use of mean body size")[0] > 0:
        read.whole("mean body size errors")
        read.listed(BODY_SIZE, 7)
    _compositions(read, abs(sexes), ages, count)
    if read.whole("use of environment")[0] > 0:
        read.listed("environment", 3)
    _rarer_data(read, abs(sexes))
    if read.whole("last values", 2)[1] != 999:
        raise ValueError("its sections do not end at its 999, so a value is missing or extra")
    return DataFile(read.sections)


@dataclass(frozen=True)
class DataFile:
    """The sections, in the order of the file."""

    sections: Mapping[str, Rows]

    def __getitem__(self, section: str) -> Rows:
        return self.sections.get(section, ())

    @property
    def years(self) -> range:
        """The years of the model."""
        first, last = map(int, self["years"][0])
        return range(first, last + 1)

    @property
    def fleets(self) -> dict[int, str]:
        """A name for each fleet's number. SS3 lets two have the same one, and this does not."""
        names = [row[5] for row in self["fleets"]]
        return {
            at: name if names.count(name) == 1 else f"{name} {at}"
            for at, name in enumerate(names, 1)
        }

    def used(self, kind: str) -> dict[int, list[Row]]:
        """Return, by fleet, the rows that a negative year or fleet has not switched off."""
        by_fleet = defaultdict(list)
        for row in self[kind]:
            if row[0] >= self.years[0] and row[2] > 0:
                by_fleet[int(row[2])].append(row)
        return dict(by_fleet)

    def changed(self, sections: Mapping[str, Iterable[Row]]) -> "DataFile":
        """Return the file with other rows in some of its sections."""
        return DataFile({n: tuple(sections.get(n, rows)) for n, rows in self.sections.items()})

    def text(self) -> str:
        """Write the file, without comments."""
        rows = (row for section in self.sections.values() for row in section if row)
        return "".join(" ".join(map(_written, row)) + "\n" for row in rows)


def _written(value: Any) -> str:
    return value if isinstance(value, str) else repr(float(value)).removesuffix(".0")


def identity(kind: str, row: Row) -> Row:
    """Say what a row observes. Rows that agree in this are paired in their order."""
    return abs(row[0]), abs(row[2]), *(abs(row[at]) for at in KINDS[kind].labels)


def with_values(kind: str, row: Row, source: Row) -> Row:
    """Return a row with another's observations, and its own errors and sample sizes."""
    first = KINDS[kind].first
    count = {LENGTHS: len(row), AGES: len(row), SIZE_AT_AGE: (len(row) - first) // 2}.get(kind, 1)
    values = np.array(source[first : first + count])
    if kind == SIZE_AT_AGE:
        # SS3 draws a size for every age, even where no fish was measured.
        sizes, fish = np.reshape(row[first:], (2, -1))
        values = np.where((sizes > 0) & (fish > 0), values, sizes)
    return *row[:first], *values.tolist(), *row[first + count :]
