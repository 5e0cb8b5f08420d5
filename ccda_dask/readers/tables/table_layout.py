"""Finding the table in a file: its delimiter, its rows, and where the notes begin."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ccda_dask.core.errors import InputError, warn
from ccda_dask.readers.tables import files, headers
from ccda_dask.readers.tables.aspic import is_aspic, read_aspic
from ccda_dask.readers.tables.headers import is_comment, is_value, key_places
from ccda_dask.readers.tables.numerals import is_missing, is_number
from ccda_dask.readers.tables.sections import Row, check_preamble, without_settings
from ccda_dask.readers.tables.table import Fault, Table, bare
from ccda_dask.readers.tables.times import written_year

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE = 300
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_GROUPED = re.compile(r"(?<![^,])[1-9]\d{0,2},\d{3}(?!\d)")
_WORD = re.compile(r'"([^"]*)"|([^ \t]+)')


def read_table(
    path: Path,
    keys: Collection[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    reshape: Callable[[list[Row]], list[Row]] | None = None,
    of_stocks: bool = False,
) -> Table:
    """Read delimited text, a workbook or an ASPIC input file. ``data.xlsx#Catch`` names a sheet.

    Parameters
    ----------
    keys
        The names, in lower case, that the table's key column may have. That column holds a
        number or a date in every row, and so marks out the table from its surroundings.
    reshape
        Turns the rows of a special layout into those of a table.
    of_stocks
        Whether it is a table of stocks' years. Those may run across the page, or have no header;
        and a row that cannot be read is kept among the table's ``faults``.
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
        delimiter = max(_DELIMITERS, key=lambda mark: _score(path, text, mark, keys, of_stocks))
        raw = list(_split(path, text, delimiter))
    raw = reshape(raw) if reshape else raw
    rows = list(_cleaned(raw))
    if not rows:
        raise InputError(f"{source} is empty. Give a table with a header row.")
    if max(len(cells) for _, cells in rows) > files.MOST_COLUMNS:
        raise files.too_large(path, f"{files.MOST_COLUMNS:,} columns")
    table = Table(source, 0, [], [], [], delimiter, decimal)
    widths = {number: len(cells) for number, cells in raw}
    key: int | None
    if of_stocks and (turned := headers.turned(table, rows)):
        (table, rows), widths = turned, {}
        header, key = 0, 0
    else:
        _, header, key = headers.find(rows[:_SAMPLE], keys, delimiter)
    if of_stocks and key is None and (unnamed := headers.lacking(rows[:_SAMPLE])):
        header, names = unnamed
        rows.insert(header, (rows[header][0], names))
        table, key = replace(table, has_header=False), names.index("year")
    line, names = rows[header]
    names = [names[0].lstrip("#").strip(), *names[1:]]
    if key is not None and rows[header + 1 :]:
        names = headers.with_subheadings(names, rows[header + 1][1], key)
    table = replace(table, header_line=line, names=names)
    body = [row for row in rows[header + 1 :] if not is_comment(row[1]) and row[1] != names]
    body = _without_row_numbers(body, len(names))
    if table.has_header:
        body = _without_unnamed(table, body, widths)
    if key is not None:
        check_preamble(source, [row for row in rows[:header] if not is_comment(row[1])], keys)
        body = without_settings(source, body, key, keys)
    _fill(table, body, key, keys, widths if delimiter.strip(" ") else {})
    if not (of_stocks and table.rows):
        table.check_rows()
    if not table.rows:
        raise InputError(
            f"{table.source} has no rows of numbers under its header in row {table.header_line}. "
            "Give one row for each record, with the column names above."
        )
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


def _score(
    path: Path, text: str, delimiter: str, keys: Collection[str], of_stocks: bool
) -> tuple[int, ...]:
    rows = []
    try:
        for row in islice(_cleaned(_split(path, text, delimiter)), _SAMPLE):
            rows.append((row[0], row[1][: files.MOST_COLUMNS]))
    except InputError:
        pass  # If this is the right delimiter, the full reading will report it.
    if of_stocks and headers.years_across(rows):
        return (2,)
    return headers.find(rows, keys, delimiter)[0] if rows else ()


def _without_row_numbers(body: list[Row], width: int) -> list[Row]:
    """R's row numbers have no heading."""
    if body and all(len(c) == width + 1 and c[0] == str(n) for n, (_, c) in enumerate(body, 1)):
        return [(line, cells[1:]) for line, cells in body]
    return body


def _without_unnamed(table: Table, body: list[Row], widths: dict[int, int]) -> list[Row]:
    """Leave out what stands under blank headings, such as side calculations, and report it.

    A spreadsheet gives every row as many cells as the header. A row with more may have slid.
    """
    width, full, kept = len(table.names), widths.get(table.header_line), []
    usual = Counter(widths.get(line) for line, _ in body).most_common(1)
    blanks, filled = [at for at in range(1, width) if not table.names[at]], set[int]()
    for line, cells in body:
        is_inside = bool(widths) and widths[line] <= (full or 0)
        is_aligned = is_inside and (usual[0][0] == full or cells[width : width + 1] == [""])
        beyond = range(width, len(cells)) if is_aligned or not table.delimiter else range(0)
        aside = {at for at in (*blanks, *beyond) if at < len(cells) and cells[at]}
        filled |= aside
        if any(cell for at, cell in enumerate(cells) if at not in aside):
            kept.append((line, cells[:width] if beyond else cells))
    if filled:
        places = ", ".join(str(at + 1) for at in sorted(filled))
        words = (
            "columns {} have no name, and are"
            if filled - {min(filled)}
            else "column {} has no name, and is"
        )
        table.warn("columns", f"{words.format(places)} not used.")
    return kept


def _fill(
    table: Table, body: list[Row], key: int | None, keys: Collection[str], widths: dict[int, int]
) -> None:
    """Keep the rows of data, and leave out notes. A row that might be either is a fault.

    ``widths`` counts each row's cells by its delimiters, empty cells included.
    """
    width, places = len(table.names), key_places(table.names, keys)

    def keyed(cells: list[str]) -> bool:
        if key is None:
            return any(map(is_number, cells))
        # Series side by side may each have their own times, and end in different rows.
        times = (cells[at] for at in places if at < len(cells) and not is_missing(cells[at]))
        return is_value(next(times, ""))

    last = max((line for line, cells in reversed(body) if keyed(cells)), default=0)
    is_even = len({widths.get(line) for line, cells in body if keyed(cells)}) == 1
    for line, cells in body:
        where = f"{table.source}, {'column' if table.is_across else 'row'} {line}"
        if not keyed(cells):
            label, cell = next(filter(None, cells)), "".join(cells[key : (key or 0) + 1])
            if table.rows and line < last and any(bare(cell) in keys for cell in cells):
                raise InputError(
                    f"{where} starts another table, with other columns. Keep one table in a file."
                )
            if any(map(is_number, cells)):
                is_data = line < last or is_number(label) or cell[:1].isdigit()
                is_data |= is_missing(cell) and bare(label) not in _TOTALS
                if len(cells) > width and any(map(written_year, cells)):
                    table.faults.append(Fault(cells, headers.ragged(where, len(cells), width)))
                elif is_data:
                    problem = (
                        f"{where}, column {table.names[key or 0]!r}: {cell!r} is not a number. "
                        "Correct it, or start the row with # if it is a note."
                    )
                    table.faults.append(Fault(cells + [""] * (width - len(cells)), problem))
                else:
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
        is_long = bool(widths) and not is_even and widths[line] > widths[table.header_line]
        if len(cells) > width or (len(cells) < width and table.delimiter == " "):
            table.faults.append(Fault(cells, headers.ragged(where, len(cells), width)))
        elif is_long and table.delimiter == "," and (split := _GROUPED.search(",".join(cells))):
            problem = (
                f"{where} has more commas than the header, so {split[0]!r} may be one number. "
                "Remove thousands separators, or the extra commas."
            )
            table.faults.append(Fault([*cells, *[""] * (width + 1 - len(cells))], problem))
        else:
            table.rows.append(cells + [""] * (width - len(cells)))
            table.lines.append(line)
    if short := [line for line in table.lines if widths.get(line, width) < width]:
        table.warn(
            "rows",
            f"{len(short)} rows, from row {short[0]}, have fewer cells than the "
            "header. Their last columns are taken as missing.",
        )
