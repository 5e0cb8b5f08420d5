"""Ending the process on Ctrl-C or a full device with one line, and no traceback."""

import logging
import os
import signal
import sys
import threading
from contextlib import suppress
from types import FrameType
from typing import Any

INTERRUPTED = 130
# A batch system ends a job with SIGTERM, which should keep as much as Ctrl-C does.
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_AGAIN_AFTER = 0.05

interrupted = threading.Event()
"""Set at Ctrl-C. Libraries turn a KeyboardInterrupt into other errors, so its type cannot tell."""


def _interrupt(_number: int, _frame: FrameType | None) -> None:
    interrupted.set()
    # What fails from here on, in any thread, fails because it was cut short.
    logging.disable()
    threading.excepthook = lambda _: None
    raise KeyboardInterrupt


def _unraisable(event: Any) -> None:
    """Repeat an interrupt that came during garbage collection, where Python would drop it."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        timer = threading.Timer(_AGAIN_AFTER, signal.raise_signal, [signal.SIGINT])
        timer.daemon = True
        timer.start()
    elif not interrupted.is_set():
        sys.__unraisablehook__(event)


def listen_for_interrupts() -> None:
    """Take over Ctrl-C, unless the process was started to ignore it."""
    for number in _SIGNALS:
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _interrupt)
    sys.unraisablehook = _unraisable


def prepare_to_exit() -> None:
    """Keep Python's own last steps from printing a traceback."""
    for number in _SIGNALS:
        if signal.getsignal(number) == _interrupt:
            signal.signal(number, lambda *_: os._exit(INTERRUPTED))
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, ValueError):
            try:
                stream.flush()
            except OSError:
                # What a full device would not take is dropped, or Python would try once more.
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
