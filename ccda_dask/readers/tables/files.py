"""Getting text, or a worksheet's cells, out of a user's file."""

import codecs
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from ccda_dask.core.errors import InputError, listing, suggestion, warn
from ccda_dask.readers.tables.numerals import is_number

MOST_BYTES = 256 * 2**20
MOST_ROWS = 2_000_000
MOST_COLUMNS = 2_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def too_large(path: Path, what: str) -> InputError:
    """Word the refusal of a file past a size limit."""
    return InputError(
        f"{path} has more than {what}, the limit for a table. Keep only what is needed."
    )


def read_bytes(path: Path) -> bytes:
    """Return a file's contents, or say why they cannot be had."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise too_large(path, f"{MOST_BYTES >> 20} MB")
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except FileNotFoundError as error:
        alike = path.parent.glob(f"*{path.suffix}") if path.suffix else ()
        near = [file.name for file in alike][:20]
        hint = suggestion(path.name, near) if near else "Check the path."
        raise InputError(f"{path} does not exist. {hint}") from error
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Name a readable file.") from error
    if len(content) > MOST_BYTES:
        raise too_large(path, f"{MOST_BYTES >> 20} MB")
    return content


def is_workbook(content: bytes) -> bool:
    """Tell a workbook by its contents, whatever its name."""
    return content.startswith(b"PK\x03\x04")


def decoded(path: Path, content: bytes, encoding: str | None = None) -> str:
    """Return a file's text, with plain line ends."""
    if content.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or as CSV.")
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    head = content[:200]
    if encoding is None and head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(f"{encoding!r} is not an encoding. Try 'utf-8' or 'cp1252'.") from error
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is not valid {encoding}. Save it again as UTF-8.") from error
        text = content.decode("cp1252", errors="replace")
        # Code pages agree on digits, so a wrong guess can spoil a name but never a number.
        if "\0" not in text:
            warn(
                "encoding",
                f"{path} is not UTF-8, and was read as Windows-1252. If its names look wrong, "
                "save it as UTF-8, or set `encoding` under [data].",
            )
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text table or a workbook. Save it as CSV or .xlsx.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def worksheet(path: Path, content: bytes, sheet: str | None) -> list[list[str]]:
    """Return a worksheet's cells as text. Numbers are written so that none can be misread."""
    import openpyxl  # It takes a quarter of a second, which only a workbook should cost.

    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > MOST_BYTES:
            raise too_large(path, f"{MOST_BYTES >> 20} MB when unpacked")
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=cached)
                for cached in (True, False)
            )
            for page in (*values.worksheets, *formulas.worksheets):
                page.reset_dimensions()
            name = _chosen_sheet(path, values, sheet)
            rows = zip(values[name].iter_rows(), formulas[name].iter_rows(), strict=True)
            return [[_cell(path, *pair) for pair in zip(*row, strict=True)] for row in rows]
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or as CSV."
        ) from error


def _chosen_sheet(path: Path, workbook: Any, sheet: str | None) -> str:
    filled = [
        sheet.title
        for sheet in workbook.worksheets
        # A sheet without a number holds only notes.
        if any(is_number(str(value)) for row in sheet.values for value in row)
    ]
    if sheet is not None and sheet in filled:
        return sheet
    if sheet is None and len(filled) <= 1:
        return (filled or workbook.sheetnames)[0]
    problem = "several sheets" if sheet is None else f"no sheet {sheet!r}"
    raise InputError(
        f'{path} has {problem}. Choose one of {listing(filled)}, as in "{path.name}#{filled[0]}".'
    )


def _cell(path: Path, cell: Any, source: Any) -> str:
    value = cell.value
    if value is None and source.data_type == "f" and cell.data_type != "str":
        raise InputError(
            f"{path}, cell {source.coordinate}: its formula has no saved value. "
            "Open the workbook in a spreadsheet program, and save it."
        )
    if isinstance(value, float):
        # A trailing zero keeps 1.234 from being taken for a thousand and more.
        text = repr(value).removesuffix(".0")
        return text + "0" if len(text.partition(".")[2]) == 3 and "e" not in text else text
    return "" if value is None else str(value)
