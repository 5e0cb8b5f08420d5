"""Running a program once, in a fresh folder, under a time limit."""

import math
import os
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from ccda_dask.core.errors import InputError
from ccda_dask.core.status import Status
from ccda_dask.models.contract import Fit

DEFAULT_TIMEOUT = 3600.0
LOG = "console.log"
_LOG_KEPT = 6000


def kill_tree(pid: int) -> None:
    """Kill a process and all its descendants."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        for member in [*process.children(recursive=True), process]:
            with suppress(psutil.NoSuchProcess):
                member.kill()


def tail(path: Path) -> str:
    """Return the end of a text file, or nothing if there is no such file."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _LOG_KEPT, 0))
        return file.read().decode(errors="replace").strip()
    return ""


class Ended(NamedTuple):
    """A finished run. ``code`` is its exit status, or None if it was stopped at ``limit``."""

    folder: Path
    code: int | None
    limit: float

    def failed(self, cause: str, status: Status = Status.ERROR) -> Fit:
        """Return a failed fit that keeps the end of the log."""
        log = tail(self.folder / LOG)
        return Fit({}, status=status, message=f"{cause} Its log ends:\n{log}" if log else cause)

    def failure(self) -> Fit | None:
        """Return a failed fit, unless the program ended by itself with exit status 0."""
        if self.code is None:
            return self.failed(f"The program was stopped after {self.limit:g} s.", Status.TIMEOUT)
        if self.code < 0:
            return self.failed(f"The program was killed by signal {-self.code}.", Status.CRASHED)
        return self.failed(f"The program's exit status was {self.code}.") if self.code else None


@contextmanager
def running(arguments: Sequence[str], files: Mapping[str, bytes], limit: float) -> Iterator[Ended]:
    """Write ``files`` to a new folder, run a program there without a shell, and then delete it."""
    with tempfile.TemporaryDirectory(prefix="ccda-", ignore_cleanup_errors=True) as name:
        folder = Path(name)
        for relative, content in files.items():
            (folder / relative).parent.mkdir(parents=True, exist_ok=True)
            (folder / relative).write_bytes(content)
            (folder / relative).chmod(0o700)
        program, *rest = arguments
        if Path(program).as_posix() in files:
            program = str(folder / program)
        with (folder / LOG).open("wb") as log:
            try:
                process = subprocess.Popen(
                    [program, *rest],
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=subprocess.STDOUT,
                    start_new_session=True,
                )
            except OSError as error:
                raise InputError(
                    f"Cannot start {arguments[0]!r}: {error.strerror}. Install it on every worker, "
                    "and put it on the PATH or give its full path."
                ) from error
        code = None
        try:
            with suppress(subprocess.TimeoutExpired):
                code = process.wait(None if math.isinf(limit) else limit)
        finally:
            if code is None:
                kill_tree(process.pid)
            # The group also holds processes whose parents have gone.
            with suppress(AttributeError, OSError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        yield Ended(folder, code, limit)
