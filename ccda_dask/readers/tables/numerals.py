"""Reading numbers as people in different countries write them."""

import re
import unicodedata
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "..", "-", "--", "–", "—"}  # noqa: RUF001
_SPACING = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")  # noqa: RUF001


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    d, g = re.escape(decimal), re.escape(group)
    grouped = rf"[1-9]\d{{0,2}}(?:{g}\d{{3}})+|[1-9]\d?(?:{g}\d\d)+{g}\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{grouped})(?:{d}\d*)?|(?:\d+{d}?\d*|{d}\d+)(?:[eE][+-]?\d+)?)", re.A
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidy(cell: str) -> str:
    """Remove what never changes a number: padding, grouping by spaces, a spreadsheet's quoting."""
    if cell.isascii() and " " not in cell and "'" not in cell and "=" not in cell:
        return cell
    # Full-width digits become plain ones, but a footnote mark must not become a digit.
    text = "".join(
        c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
    )
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{ZERO WIDTH SPACE}", "").strip()
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text.removeprefix("'")
    return _SPACING.sub("", text)


def is_missing(cell: str) -> bool:
    """Say whether a tidied cell stands for no value."""
    return cell.lower() in _MISSING


def decimal_marks(cell: str) -> str:
    """Return the decimal marks under which a tidied cell is a number: none, one or both."""
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Say whether a cell can be read as a number."""
    return bool(decimal_marks(tidy(cell)))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks that some tidied cell, such as 15,9, cannot be read without."""
    return {marks for cell in cells if len(marks := decimal_marks(cell)) == 1}


def value(cell: str, decimal: str) -> float:
    """Read a tidied cell that is a number under this decimal mark."""
    return float(cell.replace("," if decimal == "." else ".", "").replace(",", "."))
