"""The errors and warnings that users are meant to read, and helpers to word them."""

import difflib
import inspect
import itertools
import numbers
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class CcdaError(Exception):
    """A problem whose message names the cause and the remedy."""


class InputError(CcdaError, ValueError):
    """A file, option or model that cannot be used as given. The command exits with 2."""


class StoreRefusedError(InputError):
    """A store that is busy, or was run under other settings. Its own fits are still good."""


class RunError(CcdaError, RuntimeError):
    """Valid input that gave no result. The command exits with 1."""


class ClusterError(RunError):
    """A cluster that has gone, so that no other work would get a result either."""


class CcdaWarning(UserWarning):
    """Something that a reader of the advice should know. Its ``code`` never changes."""

    def __init__(self, message: str = "", code: str = "other") -> None:
        super().__init__(message)
        self.code = code


listener: ContextVar[Callable[[CcdaWarning], None] | None] = ContextVar("listener", default=None)
"""What takes this thread's warnings in Python's place, whose own way serves only one thread."""


def users_level() -> int:
    """Return the ``stacklevel``, from this function's caller, of the line that called the package.

    That is the outermost such line, since the package's own calls also pass through libraries.
    """
    frame, level, outermost = inspect.currentframe(), 0, 0
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] == "ccda_dask":
            outermost = level
        frame, level = frame.f_back, level + 1
    return outermost + 1


def warn(code: str, message: str) -> None:
    """Issue a `CcdaWarning` that points at the user's line."""
    if (listen := listener.get()) is None:
        warnings.warn(CcdaWarning(message, code), stacklevel=users_level())
    else:
        listen(CcdaWarning(message, code))


@contextmanager
def collected() -> Iterator[list[CcdaWarning]]:
    """Gather this thread's warnings in a list, and issue none of them."""
    gathered: list[CcdaWarning] = []
    token = listener.set(gathered.append)
    try:
        yield gathered
    finally:
        listener.reset(token)


def listing(names: Iterable[object]) -> str:
    """Quote names and join them with commas."""
    return ", ".join(repr(str(name)) for name in names) or "none"


def years_in_words(years: Iterable[float]) -> str:
    """Word sorted years, with each run of them as a range."""
    groups = itertools.groupby(enumerate(years), key=lambda pair: pair[1] - pair[0])
    runs = ([year for _, year in group] for _, group in groups)
    return ", ".join(f"{run[0]:g} to {run[-1]:g}" if run[1:] else f"{run[0]:g}" for run in runs)


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence with the nearest known name, if one is near, and the full choice."""
    choices = {str(choice).lower(): str(choice) for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    guess = f"Did you mean {choices[nearest[0]]!r}? " if nearest else ""
    return f"{guess}The choices are {listing(choices.values())}."


def check_known(names: Iterable[object], known: Collection[object], lack: str) -> None:
    """Refuse a name that is not known. ``lack`` begins the sentence: "The study has no model"."""
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"{lack} {unknown[0]!r}. {suggestion(unknown[0], known)}")


def whole_number(name: str, value: Any, least: int) -> int:
    """Return an option as an int, or say what it must be."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of {least} or more, but is {value!r}.")
    if int(value) >= 2**63:
        raise InputError(f"{name} must be below 2**63, but is {value}.")
    return int(value)
