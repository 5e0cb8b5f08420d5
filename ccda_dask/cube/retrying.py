"""Repeating a request that storage has refused only for the moment."""

import errno
import re
import time
from collections.abc import Callable
from typing import Any

_FIRST_WAIT, _LONGEST_WAIT = 0.05, 15.0
# Windows refuses to replace or read a file for as long as another program has it open.
_LOCAL_PATIENCE, _REMOTE_PATIENCE = 3.0, 120.0
_THROTTLED = r"(?i)slow ?down|rate ?limit|request rate|too ?many ?requests|throttl"


def _is_throttled(error: BaseException | None) -> bool:
    if error is None or isinstance(error, FileNotFoundError | FileExistsError):
        return False
    codes = {getattr(error, name, None) for name in ("code", "status", "status_code")}
    is_busy = getattr(error, "errno", None) == errno.EBUSY or bool(codes & {429, 503})
    return is_busy or bool(re.search(_THROTTLED, str(error))) or _is_throttled(error.__cause__)


def retried(is_local: bool, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Make a request that is safe to repeat, waiting twice as long after each refusal."""
    wait, left = _FIRST_WAIT, _LOCAL_PATIENCE if is_local else _REMOTE_PATIENCE
    while True:
        try:
            return request(*arguments, **options)
        except Exception as error:
            may_pass = isinstance(error, PermissionError) if is_local else _is_throttled(error)
            if left <= 0 or not may_pass:
                raise
        time.sleep(wait)
        wait, left = min(2 * wait, _LONGEST_WAIT), left - wait
