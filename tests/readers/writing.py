"""Writing the tables that the tests read, and pasting the flags that a refusal prints."""

import io
import re
import shlex

import openpyxl


def lines(*rows):
    return "\n".join(rows) + "\n"


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for at, rows in enumerate(sheets):
        sheet = book.create_sheet(f"S{at}")
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def csv(columns, delimiter=","):
    """Write a mapping of names to cells. None is a blank, and a single value fills its column."""
    length = max(len(each) for each in columns.values() if isinstance(each, list))
    cells = [each if isinstance(each, list) else [each] * length for each in columns.values()]
    rows = [list(columns), *zip(*cells, strict=True)]
    return lines(*(delimiter.join("" if c is None else str(c) for c in row) for row in rows))


def offered(message):
    """Return each set of flags that a message offers, as a shell would split it."""
    return [shlex.split(flags) for flags in re.findall(r"(?m), add (--.*)$", message)]
