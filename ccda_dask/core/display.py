"""Paragraphs and tables that show as text in a terminal, and as HTML in a notebook."""

import html
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

from rich.cells import cell_len

_GAP = "  "
# A notebook would take the text between two dollar signs for mathematics.
_NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def printable(text: object) -> str:
    """Escape the control characters in a user's text, which a terminal would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda m: repr(m.group())[1:-1], str(text))


def _element(tag: str, text: str, style: str) -> str:
    return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'


def _heading(title: str) -> str:
    return _element("div", title, "font-weight: bold; margin-top: 1em")


class Paragraph:
    """A title, and the lines under it."""

    def __init__(self, title: str, lines: Iterable[str] = ()) -> None:
        self.title = printable(title)
        self.lines = list(map(printable, lines))

    def as_text(self, width: float = math.inf) -> str:
        """Return the text. Its lines are left for the terminal to wrap."""
        return "\n".join([self.title, *(_GAP + line for line in self.lines)])

    def as_html(self) -> str:
        """Return the HTML, with all text escaped."""
        lines = (_element("div", line, "margin: 0.2em 0 0 1em") for line in self.lines)
        return _heading(self.title) + "".join(lines)


class Table:
    """A titled table whose first ``labels`` columns are text, and whose others are figures."""

    def __init__(
        self, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1
    ) -> None:
        self.title, self.labels = printable(title), labels
        self.cells = [
            [printable(cell).replace("\n", " ") for cell in row] for row in (header, *rows)
        ]

    def as_text(self, width: float = math.inf) -> str:
        """Return the text. Columns beyond ``width`` continue below, with the labels repeated."""
        widths = [max(map(cell_len, column)) for column in zip(*self.cells, strict=True)]
        labels = range(self.labels)
        panels: list[list[int]] = [[]]
        for at in range(self.labels, len(widths)):
            needed = sum(widths[column] + len(_GAP) for column in (*labels, *panels[-1], at))
            if panels[-1] and needed > width:
                panels.append([])
            panels[-1].append(at)
        lines = [self.title]
        for panel in panels:
            for row in self.cells:
                pads = {at: " " * (widths[at] - cell_len(row[at])) for at in (*labels, *panel)}
                cells = (
                    row[at] + pad if at in labels else pad + row[at] for at, pad in pads.items()
                )
                lines.append((_GAP + _GAP.join(cells)).rstrip())
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return the HTML, with all text escaped."""
        header, *rows = self.cells
        head, body = self._row("th", header), "".join(self._row("td", row) for row in rows)
        return (
            f'{_heading(self.title)}<table style="margin: 0.2em 0 0 1em">'
            f"<thead>{head}</thead><tbody>{body}</tbody></table>"
        )

    def _row(self, tag: str, row: Sequence[str]) -> str:
        cells = (
            _element(tag, cell, f"text-align: {'left' if at < self.labels else 'right'}")
            for at, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"


class Summary:
    """Paragraphs and tables, in order. ``print`` gives their text, and a notebook their HTML."""

    def __init__(self, parts: Iterable[Paragraph | Table]) -> None:
        self.parts = list(parts)

    def as_text(self, width: float = math.inf) -> str:
        """Return the text, with the tables kept within ``width`` characters."""
        return "\n\n".join(part.as_text(width) for part in self.parts)

    def as_html(self) -> str:
        """Return a fragment of HTML, with all text escaped."""
        parts = "".join(part.as_html() for part in self.parts)
        return f'<div class="{_NOT_MATHEMATICS}">{parts}</div>'

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
