"""A progress bar with the time left: for a terminal, a notebook or a log."""

import html
import sys
import time
from datetime import timedelta
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

_LOG_EVERY = 10.0
_REDRAW_EVERY = 0.2


class Progress:
    """Shows one stage of a run after another, on stderr or in a notebook's output."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._console = Console(stderr=True)
        self._display: Any = None
        self._label, self._total, self._done = "", 0, 0
        self._first: tuple[float, int] | None = None
        self._began = self._drawn = time.monotonic()

    def note(self, text: str) -> None:
        """Print a line above the bar."""
        if self._enabled and isinstance(self._display, Live):
            self._console.print(Text(text))
        elif self._enabled:
            print(text, file=sys.stderr, flush=True)

    def start(self, label: str, total: int) -> None:
        """Begin a stage of ``total`` fits."""
        self._label, self._total, self._done, self._first = label, total, 0, None
        self._began = time.monotonic()
        self._draw()

    def advance(self, fits: int = 0) -> None:
        """Count finished fits. With none, only the clock moves."""
        self._done += fits
        now = time.monotonic()
        if fits and self._first is None:
            self._first = now, self._done
        live = self._display is not None
        if self._total and now - self._drawn > (_REDRAW_EVERY if live else _LOG_EVERY):
            self._draw()

    def close(self) -> None:
        """End the stage, leaving its last state on show."""
        if self._total:
            self._draw()
        if isinstance(self._display, Live):
            self._display.stop()
        self._display, self._total = None, 0

    def _text(self) -> str:
        now = time.monotonic()
        text = f"{self._done:,}/{self._total:,}"
        if self._done == self._total:
            return f"{text} in {now - self._began:.1f} s"
        if self._first is None:
            return f"{text}, time left not yet known"
        # The wait for the first result includes start-up, so it sets the rate only at first.
        since, already = self._first if self._done > 3 * self._first[1] else (self._began, 0)
        left = (now - since) / (self._done - already) * (self._total - self._done)
        return f"{text}, about {timedelta(seconds=round(left))} left"

    def _draw(self) -> None:
        self._drawn = time.monotonic()
        if not self._enabled:
            return
        if self._console.is_jupyter:
            self._draw_in_notebook()
        elif self._console.is_terminal:
            row = Table.grid(padding=(0, 1))
            bar = ProgressBar(self._total, self._done, width=24)
            row.add_row(Text(f"{self._label:<14}"), bar, Text(self._text()))
            if self._display is None:
                self._display = Live(
                    console=self._console, auto_refresh=False, redirect_stdout=False
                )
                self._display.start()
            self._display.update(row, refresh=True)
        else:
            self.note(f"{self._label}: {self._text()}")

    def _draw_in_notebook(self) -> None:
        """Use a plain HTML element, which needs no widget extension."""
        bar = f'<progress max="{self._total}" value="{self._done}"></progress>'
        bundle = {
            "text/html": f"{html.escape(self._label)} {bar} {self._text()}",
            "text/plain": f"{self._label}: {self._text()}",
        }
        if self._display is None:
            self._display = sys.modules["IPython.display"].display(
                bundle, raw=True, display_id=True
            )
        else:
            self._display.update(bundle, raw=True)
