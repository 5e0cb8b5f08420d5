"""Finding the table in a file: its delimiter, its header, and where the notes begin."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path

from ccda_dask.core.errors import InputError, warn
from ccda_dask.readers.tables import files
from ccda_dask.readers.tables.aspic import is_aspic, read_aspic
from ccda_dask.readers.tables.numerals import is_missing, is_number
from ccda_dask.readers.tables.sections import Row, check_preamble, without_settings
from ccda_dask.readers.tables.table import Table, bare
from ccda_dask.readers.tables.times import is_date

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE = 300
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')


def read_table(
    path: Path,
    keys: Collection[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    reshape: Callable[[list[Row]], list[Row]] | None = None,
) -> Table:
    """Read delimited text, a workbook or an ASPIC input file. ``data.xlsx#Catch`` names a sheet.

    Parameters
    ----------
    keys
        The names, in lower case, that the table's key column may have. That column holds a
        number or a date in every row, and so marks out the table from its surroundings.
    reshape
        Turns the rows of a special layout into those of a table.
    """
    source, sheet = str(path), None
    if "#" in path.name and not path.exists():
        name, _, sheet = path.name.partition("#")
        path = path.with_name(name)
    content = files.read_bytes(path)
    if files.is_workbook(content):
        cells = files.worksheet(path, content, sheet)
        delimiter, raw = "", list(enumerate(cells, 1))
    else:
        text = files.decoded(path, content, encoding)
        if text.count("\n") > files.MOST_ROWS:
            raise files.too_large(path, f"{files.MOST_ROWS:,} rows")
        if is_aspic(text):
            return read_aspic(source, text)
        delimiter = max(_DELIMITERS, key=lambda mark: _score(path, text, mark, keys))
        raw = list(_split(path, text, delimiter))
    raw = reshape(raw) if reshape else raw
    rows = list(_cleaned(raw))
    if not rows:
        raise InputError(f"{source} is empty. Give a table with a header row.")
    if max(len(cells) for _, cells in rows) > files.MOST_COLUMNS:
        raise files.too_large(path, f"{files.MOST_COLUMNS:,} columns")
    _, header, key = _header(rows[:_SAMPLE], keys)
    line, names = rows[header]
    names = [names[0].lstrip("#").strip(), *names[1:]]
    if key is not None and rows[header + 1 :]:
        names = _with_subheadings(names, rows[header + 1][1], key)
    table = Table(source, line, names, [], [], delimiter, decimal)
    body = [row for row in rows[header + 1 :] if not _is_comment(row[1]) and row[1] != names]
    body = _without_row_numbers(body, len(names))
    if key is not None:
        check_preamble(source, [row for row in rows[:header] if not _is_comment(row[1])], keys)
        body = without_settings(source, body, key, keys)
    _fill(table, body, key, keys)
    if delimiter.strip(" "):
        _check_widths(table, {number: len(cells) for number, cells in raw})
    return table


def _split(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    # A stray quotation mark in a comment must not swallow the rows after it.
    lines = (
        line.replace('"', "") if line.lstrip().startswith("#") else line
        for line in io.StringIO(text)
    )
    if delimiter == " ":
        for number, line in enumerate(lines, 1):
            words = _WORD.findall(re.sub(r"^\s*#\s*", "#", line.strip()))
            yield number, [quoted or word for quoted, word in words]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            ends_open = any(cell.endswith("\n") and delimiter in cell for cell in cells)
            if ends_open or any(cell.count("\n") > 3 for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Correct that row.") from error


def _cleaned(rows: Iterable[Row]) -> Iterator[Row]:
    """Trim the cells, and drop empty rows and the empty cells that end a row."""
    for number, raw in rows:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if any(cell.strip("-=_:+| ") for cell in cells):
            yield number, cells


def _is_comment(cells: list[str]) -> bool:
    first = next(cell for cell in cells if cell)
    return first.startswith(("#", "//")) and not _SPREADSHEET_ERROR.fullmatch(first)


def _score(path: Path, text: str, delimiter: str, keys: Collection[str]) -> tuple[int, ...]:
    rows = []
    try:
        for row in islice(_cleaned(_split(path, text, delimiter)), _SAMPLE):
            rows.append((row[0], row[1][: files.MOST_COLUMNS]))
    except InputError:
        pass  # If this is the right delimiter, the full reading will report it.
    return _header(rows, keys)[0] if rows else ()


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def _keyed(names: list[str], keys: Collection[str]) -> list[int]:
    """Return the places of the key columns, with any date last, since it may only be a note."""
    places = [at for at, name in enumerate(names) if bare(name) in keys]
    return sorted(places, key=lambda at: bare(names[at]) == "date")


def _header(rows: list[Row], keys: Collection[str]) -> tuple[tuple[int, ...], int, int | None]:
    """Return a score for the best header, its position, and the key column's if it has one."""
    numeric = [list(map(_is_value, cells)) for _, cells in rows]
    data = [at for at, flags in enumerate(numeric) if any(flags) and not _is_comment(rows[at][1])]
    widths = Counter(len(numeric[at]) for at in data)
    places = {at: spots for at, (_, cells) in enumerate(rows) if (spots := _keyed(cells, keys))}
    candidates: list[tuple[tuple[int, ...], int, int | None]] = []
    for at, (key, *_) in places.items():
        cells, below = rows[at][1], [row for row in data if row > at]
        # A remark such as "years of data" has a count under it, and then the real header.
        real = (row for row in places if row > at and row not in data and rows[row][1] != cells)
        wide = [row for row in below if sum(numeric[row]) > 1]
        if len(wide) > 1 and any(row < wide[1] and not _is_comment(rows[row][1]) for row in real):
            below = []
        flags = [numeric[row] for row in below]
        keyed = sum(row_flags[key : key + 1] == [True] for row_flags in flags)
        fitting = sum(len(row_flags) <= len(cells) for row_flags in flags)
        numbers = sum(sum(row_flags[: len(cells)]) for row_flags in flags)
        nearness = -abs(len(cells) - max(widths, default=0))
        score = 1, keyed + fitting, numbers, not _is_comment(cells), nearness
        candidates.append((score, at, key))
    if candidates:
        return max(candidates, key=lambda candidate: candidate[:2])
    usual = widths.most_common(1)[0][0] if widths else 0
    first = next((at for at in data if len(numeric[at]) == usual), 1)
    return (0, sum(map(sum, numeric)), len(rows[max(first - 1, 0)][1])), max(first - 1, 0), None


def _with_subheadings(names: list[str], below: list[str], key: int) -> list[str]:
    """Name the columns under a merged heading by it and by the row below, as in SSB Low."""
    tops = names + [""] * (len(below) - len(names))
    merged = [at for at, cell in enumerate(below) if at > key + 1 and cell and not tops[at]]
    if not merged or _is_comment(below) or any(map(_is_value, below[key : key + 1])):
        return names
    joined = list(tops)
    for at in merged:
        first = max(k for k in range(at) if tops[k])
        for k in (first, at) if first != key else (at,):
            joined[k] = f"{tops[first] * (first != key)} {below[k]}".strip()
    return joined


def _without_row_numbers(body: list[Row], width: int) -> list[Row]:
    """R's row numbers have no heading."""
    if body and all(len(c) == width + 1 and c[0] == str(n) for n, (_, c) in enumerate(body, 1)):
        return [(line, cells[1:]) for line, cells in body]
    return body


def _fill(table: Table, body: list[Row], key: int | None, keys: Collection[str]) -> None:
    """Keep the rows of data. Leave out notes, and refuse a row that might be either."""
    width, places = len(table.names), _keyed(table.names, keys)

    def keyed(cells: list[str]) -> bool:
        if key is None:
            return any(map(is_number, cells))
        # Series side by side may each have their own times, and end in different rows.
        times = (cells[at] for at in places if at < len(cells) and not is_missing(cells[at]))
        return _is_value(next(times, ""))

    last = max((line for line, cells in reversed(body) if keyed(cells)), default=0)
    for line, cells in body:
        where = f"{table.source}, row {line}"
        if not keyed(cells):
            label = next(cell for cell in cells if cell)
            if table.rows and line < last and any(bare(cell) in keys for cell in cells):
                raise InputError(
                    f"{where} starts another table, with other columns. Keep one table in a file."
                )
            if any(map(is_number, cells)):
                cell = "".join(cells[key : (key or 0) + 1])
                if line < last or is_number(label) or cell[:1].isdigit() or is_missing(cell):
                    raise InputError(
                        f"{where}, column {table.names[key or 0]!r}: {cell!r} is not a number. "
                        "Correct it, or start the row with # if it is a note."
                    )
                warn("rows", f"{where} ({label!r}) was taken for a note.")
            elif key is None and line < last:
                raise InputError(
                    f"{where}: {label!r} is not a number. Correct it, or start it with #."
                )
            elif table.rows and line < last:
                warn(
                    "rows",
                    f"{where} ({label!r}) was taken for a note, and the rows below it for data.",
                )
            continue
        remarks = (at for at, cell in enumerate(cells) if re.match(r"#(\s|_|$)", cell))
        cells = cells[: next(remarks, None)]
        if len(cells) > width or (len(cells) < width and table.delimiter == " "):
            remedy = (
                "Quote any value that holds the delimiter, and give every column a name."
                if len(cells) > width
                else "Write NA for a missing value, and put a name that has spaces in quotes."
            )
            raise InputError(f"{where} has {len(cells)} values for {width} columns. {remedy}")
        table.rows.append(cells + [""] * (width - len(cells)))
        table.lines.append(line)
    if not table.rows:
        raise InputError(
            f"{table.source} has no rows of numbers under its header in row {table.header_line}. "
            "Give one row for each record, with the column names above."
        )


def _check_widths(table: Table, widths: dict[int, int]) -> None:
    """Look for rows whose values may have slid, going by their delimiters, empty cells included."""
    used = {widths[line] for line in table.lines}
    if len(used) == 1 and min(used) >= len(table.names):
        return
    for line, cells in zip(table.lines, table.rows, strict=True):
        long = table.delimiter == "," and widths[line] > widths[table.header_line]
        if long and (split := re.search(r"(?<![^,])[1-9]\d{0,2},\d{3}(?!\d)", ",".join(cells))):
            raise InputError(
                f"{table.source}, row {line} has more commas than the header, so {split[0]!r} may "
                "be one number. Remove thousands separators, or the extra commas."
            )
    if short := [line for line in table.lines if widths[line] < len(table.names)]:
        table.warn(
            "rows",
            f"{len(short)} rows, from row {short[0]}, have fewer cells than the "
            "header. Their last columns are taken as missing.",
        )
