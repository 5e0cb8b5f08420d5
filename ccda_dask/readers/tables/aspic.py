"""The data series of an ASPIC input file, of version 5 or 7, as a long table."""

import re
from dataclasses import replace
from itertools import takewhile

from ccda_dask.core.errors import InputError, warn
from ccda_dask.readers.tables.table import Table

# When in the year each type of series is seen. An average over the year counts as its middle.
_TIMINGS = {"CE": 0.5, "CC": 0.5} | {f"{kind}{at}": at / 2 for kind in "IB" for at in range(3)}
_START = re.compile(r"(?:[ \t]*(?:#.*)?\n)*+[ \t\"']*(?:ASPIC-V7|FIT|BOT|IRF)\b", re.I)
_CODE = re.compile(rf"^[ \t]*([\"']?)(?:{'|'.join(_TIMINGS)})\1(?:[ \t#].*)?$", re.I | re.M)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[de][+-]?\d+)?", re.I | re.A)
_COLUMNS = ["year", "series", "catch", "index", "timing", "cv"]


def is_aspic(text: str) -> bool:
    """Tell an ASPIC input file by its contents, whatever its name."""
    return bool(_START.match(text) and _CODE.search(text))


def _words(line: str) -> list[str]:
    return line.partition("#")[0].replace(",", " ").split()


def _numbers(line: str) -> list[float]:
    words = takewhile(_NUMBER.fullmatch, _words(line))
    return [float(word.lower().replace("d", "e")) for word in words]


def _declared(source: str, head: list[str], is_seventh: bool) -> tuple[list[float], int]:
    """Return the years of each series, and the count of series, from the lines of settings."""
    try:
        if is_seventh:
            years, count = _numbers(head[4])[:2]
            return [years], int(count)
        return _numbers(head[-1]) or [], int(_numbers(head[11])[0])
    except (IndexError, ValueError, OverflowError):
        raise InputError(
            f"{source} starts as an ASPIC input file, but its counts of years and of series are "
            "not where version 5 or 7 has them. Check its first lines, or save the data as CSV."
        ) from None


def _cells(code: str, values: list[float], has_cv: bool) -> list[str]:
    """Return a row's catch, index, timing and CV. A negative value is a missing one."""
    index, *rest = values
    catch = rest.pop(0) if code[0] == "C" else -1
    if code == "CE":
        index = catch / index if min(catch, index) > 0 else -1
    row = catch, index if index > 0 else -1, _TIMINGS[code], rest[0] if has_cv and rest else -1
    return [repr(float(number)) if number >= 0 else "" for number in row]


def read_aspic(source: str, text: str) -> Table:
    """Return a row for each year of each series."""
    lines = [(n, line.strip()) for n, line in enumerate(text.split("\n"), 1) if _words(line)]
    starts = [at for at, (_, line) in enumerate(lines) if _CODE.match(line)]
    head, is_seventh = [line for _, line in lines[: starts[0] - 1]], "V7" in lines[0][1].upper()
    years, count = _declared(source, head, is_seventh)
    if count != len(starts) or not years:
        raise InputError(
            f"{source} declares {count} series, and has {len(starts)}. Correct the count, or "
            "restore what is missing."
        )
    has_cv = is_seventh and bool({"MLE", "MAP"} & set(_words(head[3].upper())))
    table, titles = Table(source, lines[0][0], _COLUMNS, [], [], decimal=".", is_long=True), set()
    for series, (start, stop) in enumerate(zip(starts, [*starts[1:], len(lines) + 1], strict=True)):
        code = _words(lines[start][1])[0].strip("\"'").upper()
        quoted = re.match(r"""(["'])(.*)\1""", heading := lines[start - 1][1])
        title = (quoted[2] if quoted else heading.partition("#")[0]).strip()
        title = title if title and title not in titles else f"{title} {series + 1}".strip()
        titles.add(title)
        rows = list(takewhile(lambda row: _numbers(row[1]), lines[start + 1 : stop - 1]))
        if len(rows) != (wanted := years[min(series, len(years) - 1)]):
            raise InputError(
                f"{source}, row {lines[start][0]}: the series {title!r} has {len(rows)} years, "
                f"where {wanted:g} are declared. Give a row of numbers for each."
            )
        for number, line in rows:
            year, *values = _numbers(line)
            if len(values) < (needed := 1 + (code[0] == "C")):
                raise InputError(
                    f"{source}, row {number}: a series of type {code} needs a year and {needed} "
                    "numbers. Correct it, and write -1 for a missing value."
                )
            table.rows.append([f"{year:g}", title, *_cells(code, values, has_cv)])
            table.lines.append(number)
    warn(
        "rows",
        f"{source} is an ASPIC input file, of which only the data are read. Its model, weights and "
        "bounds are not used, and an estimate of biomass counts as a relative index.",
    )
    # A column that the file has nothing for is not its own, and no message should name it.
    names = [name if name == "catch" or any(table.text(name)) else "" for name in _COLUMNS]
    return replace(table, names=names)
