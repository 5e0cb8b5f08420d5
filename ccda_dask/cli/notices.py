"""Warnings and errors, on stderr."""

import shutil
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from ccda_dask.core.display import printable
from ccda_dask.core.errors import CcdaWarning


def tell(*messages: str) -> None:
    """Print to stderr, wrapped for a terminal but not for a log."""
    lines = printable("\n".join(messages)).splitlines()
    if sys.stderr.isatty():
        width = min(shutil.get_terminal_size().columns - 1, 100)
        options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
        # Flags that end a line are there to be pasted, so they are never broken.
        parts = (line.partition(", add --") for line in lines)
        lines = [
            textwrap.fill(words, width, subsequent_indent="  ", **options) + mark + flags
            for words, mark, flags in parts
        ]
    print(*(f"{line}\n" for line in lines), sep="", end="", file=sys.stderr, flush=True)


class Notices:
    """The package's warnings during a command, each printed once and kept for the JSON.

    ``about`` says whom they are about, as in " for 'cod'".
    """

    def __init__(self, about: str = "") -> None:
        self._about = about
        self._codes: dict[str, str] = {}
        self._printed = 0
        self._holding = False

    def as_json(self) -> dict[str, list[str]]:
        """Return the warnings and their codes."""
        return {"warnings": list(self._codes), "warning_codes": list(self._codes.values())}

    def _print_new(self) -> None:
        for message in list(self._codes)[self._printed :]:
            tell(f"Warning{self._about}: {message}")
        self._printed = len(self._codes)

    @contextmanager
    def caught(self) -> Iterator[Self]:
        """Take the package's warnings, and leave others to Python."""
        with warnings.catch_warnings(action="always", category=CcdaWarning):
            usual = warnings.showwarning

            def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
                if not issubclass(category, CcdaWarning):
                    usual(message, category, *rest, **more)
                elif str(message) not in self._codes:
                    self._codes[str(message)] = getattr(message, "code", "other")
                    if not self._holding:
                        self._print_new()

            warnings.showwarning = show  # type: ignore[assignment]
            yield self

    @contextmanager
    def held(self) -> Iterator[None]:
        """Print warnings only afterwards, so that they follow the results that they are about."""
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
            sys.stdout.flush()
            self._print_new()
