"""The lines of a Lowestoft file or of a configuration, as numbers that remember their place."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from ccda_dask.core.errors import InputError, warn
from ccda_dask.readers.tables import files, numerals

# The marks of R code in a comment, which SAM would run.
_CODE = re.compile(r"#.*?(@|<-)")
# A spreadsheet's error, such as #REF!, is a cell and starts no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")
_THOUSANDS = r'(?<![^ \t;"])-?\d{{1,3}}([{}\u00a0\u2009\u202f]\d{{3}})+([.,]\d*)?(?![^ \t;"])'
_FORTRAN = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")


@dataclass(frozen=True)
class Line:
    """A line that is not blank, without any comment. ``decimal`` is the file's decimal mark."""

    path: Path
    number: int
    text: str
    decimal: str = "."

    def error(self, problem: str) -> InputError:
        """Word a problem with this line."""
        return InputError(f"{self.path}, line {self.number}: {problem}")

    @property
    def cells(self) -> list[str]:
        """The words of the line. A comma parts them unless it is the decimal mark."""
        marks = r"[\s;]+" if self.decimal == "," else r"[\s;,]+"
        words = (word.strip("\"'") for word in re.split(marks, self.text))
        return [_FORTRAN.sub("e", numerals.tidy(word)) for word in words if word]

    @property
    def is_numeric(self) -> bool:
        """Whether the line starts with two numbers, and so is no name."""
        cells = self.cells[:2]
        return len(cells) == 2 and all(map(self._is_value, cells))

    @property
    def has_gap(self) -> bool:
        """Whether a spreadsheet's cell was left empty between two others."""
        return bool(re.search(r"[^\s;,] *([\t;,]) *\1[\s;,]*[^\s;,]", self.text))

    def _is_value(self, cell: str) -> bool:
        if self.decimal == "," and "." in cell.strip("."):
            return False
        return numerals.is_missing(cell) or self.decimal in numerals.decimal_marks(cell)

    def values(self, count: int, what: str) -> list[float]:
        """Return the first ``count`` numbers, with NaN for NA. Any further cells are surplus."""
        cells = self.cells[:count]
        marked = re.search(_THOUSANDS.format("," * (self.decimal == ".")), self.text)
        if marked and marked[0] != self.text:
            raise self.error(f"{marked[0]!r} may have marks of thousands. Write it without them.")
        if wrong := [cell for cell in cells if not self._is_value(cell)]:
            mark = " with this file's decimal comma" * (self.decimal == ",")
            raise self.error(
                f"expected {what}, but {wrong[0]!r} is not a number{mark}. Correct it."
            )
        if len(cells) < count:
            raise self.error(
                f"expected {what}, which is {count} numbers, but there are {len(cells)}. "
                "Write NA for any that is missing."
            )
        values = [
            math.nan if numerals.is_missing(cell) else numerals.value(cell, self.decimal)
            for cell in cells
        ]
        if any(map(math.isinf, values)):
            raise self.error(f"expected {what}, but a number is too large. Correct it.")
        return values

    def whole_numbers(self, count: int, what: str) -> list[int]:
        """Return the first ``count`` numbers, which must be whole."""
        values = self.values(count, what)
        if not all(value.is_integer() for value in values):
            raise self.error(f"expected {what} as whole numbers, but found {self.text!r}.")
        return list(map(int, values))


def _decimal_mark(texts: list[str]) -> str:
    """Take commas for decimal marks where they stand within words that something else parts."""
    rows = [re.split(r"[\s;]+", text.replace('"', "").strip(" \t;")) for text in texts]
    words = [word for row in rows for word in row if re.fullmatch(r"[-+\d.,eE]+", word)]
    is_parted = any(len(row) > 1 and all(map(numerals.is_number, row)) for row in rows)
    has_commas = any(re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", word) for word in words)
    return "," if is_parted and has_commas else "."


def read_lines(path: Path, titles: int = 0) -> list[Line]:
    """Return the lines after the first few, which are free text. No comment is ever evaluated."""
    rows = files.decoded(path, files.read_bytes(path)).split("\n")
    if titles and (coded := [at for at, row in enumerate(rows, 1) if _CODE.search(row)]):
        warn(
            "rows",
            f"{path.name}, line {coded[0]}: this comment may hold R code, which SAM would run. "
            "It is not run here. Write what it would change into the file, and give any weights "
            "under [data] in a study file.",
        )
    texts = {at: _COMMENT.sub("", row).strip() for at, row in enumerate(rows, 1) if at > titles}
    texts = {at: text for at, text in texts.items() if text.strip('\t ;,"')}
    decimal = _decimal_mark(list(texts.values()))
    lines = [Line(path, at, text, decimal) for at, text in texts.items()]
    marked = [line for line in lines if line.is_numeric and "," in line.text]
    cells = (cell for line in marked for cell in line.cells if "," in cell)
    if decimal == "," and marked and "," not in numerals.proven_marks(cells):
        raise marked[0].error(
            "a comma here may mark thousands or decimals. Write the numbers without thousands "
            "marks, and with a decimal point."
        )
    return lines


def check_aligned(rows: list[Line], columns: int) -> None:
    """Refuse a row whose numbers have slipped out of these columns, and tell of any beyond them."""
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if row.has_gap and len(row.cells) < usual:
            raise row.error("a cell is empty, so the ages are in doubt. Write NA there.")
    if longer := [row for row in rows if any(map(numerals.is_number, row.cells[columns:]))]:
        first, others = longer[0], len(longer) - 1
        which = f"this row and {others} more have" if others else "this row has"
        warn(
            "columns",
            f"{first.path.name}, line {first.number}: {which} numbers beyond the {columns} that "
            "the header asks for. They are left out, as in SAM. If they are data, correct the "
            "header or the rows.",
        )
