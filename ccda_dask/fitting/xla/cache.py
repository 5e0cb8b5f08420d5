"""Compiled programs on disk, in a folder that only this user can write.

An entry runs as code, so it is used only if the user owns it, nobody else can write it or its
folder, and its checksum holds. Any trouble is a miss, which costs time and changes no result.
"""

import hashlib
import os
import pickle
import platform
import sys
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ccda_dask.fitting.xla.libraries import jax, jaxlib

_MEGABYTES = 500
_CHECKSUM = hashlib.sha256().digest_size
# Another process gets this long to finish a program that this one needs too.
_PATIENCE = 120.0
_JAX_SETTINGS = (
    "jax_platforms",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
    "jax_numpy_dtype_promotion",
)
# Read on import, so that it describes the code that is running, whatever is installed later.
_SOURCE = hashlib.sha256(
    b"".join(
        path.read_bytes()
        for folder in ("fitting", "models", "population")
        for path in sorted((Path(__file__).parents[2] / folder).rglob("*.py*"))
        if path.parent.name != "__pycache__"
    )
).hexdigest()


@cache
def processor() -> str:
    """Describe the instructions that this machine has."""
    lines: list[str] = []
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        lines = [line for line in first if line.startswith(("model", "flags", "Features", "CPU "))]
    return repr((platform.machine(), lines or platform.node()))


def _limit() -> float:
    try:
        return 1e6 * float(os.environ.get("CCDA_CACHE_MB", _MEGABYTES))
    except ValueError:
        return 1e6 * _MEGABYTES


def makes_kernels() -> bool:
    """Say whether XLA is asked for single kernels, as it is unless the user switches that off."""
    return os.environ.get("CCDA_ONE_KERNEL", "").strip().lower() not in ("0", "false", "no", "off")


def settings() -> str:
    """Describe the switches that change what a function compiles to."""
    of_jax = [jax.config.values.get(name) for name in _JAX_SETTINGS]
    return repr((os.environ.get("XLA_FLAGS"), of_jax, makes_kernels()))


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def folder() -> Path | None:
    """Return the cache's folder, or None if there is none that can be trusted."""
    if not (os.name == "posix" and _limit() > 0):
        return None
    with suppress(OSError, RuntimeError):
        home = Path(os.environ.get("XDG_CACHE_HOME", ""))
        home = home if home.is_absolute() else Path.home() / ".cache"
        for directory in (home, home / "ccda-dask"):
            directory.mkdir(0o700, parents=True, exist_ok=True)
        return directory if _is_private(directory.stat()) else None
    return None


def _name(key: str) -> str:
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, _SOURCE
    return hashlib.sha256(repr((key, versions, settings(), processor())).encode()).hexdigest()


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _read(path: Path, load: Callable[[Any], Any]) -> Any:
    with suppress(Exception), os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
        if _is_private(os.fstat(file.fileno())):
            checksum, content = file.read(_CHECKSUM), file.read()
            if checksum == _checksum(path, content):
                with suppress(OSError):
                    os.utime(path)
                return load(pickle.loads(zlib.decompress(content)))
    return None


def _write(path: Path, value: Any) -> None:
    content, partial = zlib.compress(pickle.dumps(value), 1), path.with_name(uuid.uuid4().hex)
    try:
        with os.fdopen(os.open(partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            file.write(_checksum(path, content) + content)
        partial.replace(path)
    finally:
        _removed(partial)
    # The entries that were used least recently go first.
    entries = sorted((-(s := p.stat()).st_mtime, s.st_size, p) for p in path.parent.iterdir())
    total = 0
    for _, size, entry in entries:
        if (total := total + size) > _limit():
            _removed(entry)


def _removed(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@contextmanager
def _turn(path: Path, patience: float) -> Iterator[bool]:
    """Wait for any other process that is making this entry, and say whether one still is."""
    import fcntl  # Windows has neither this nor a cache.

    lock, deadline, is_taken = path.with_suffix(".lock"), time.monotonic() + patience, False
    with ExitStack() as stack:
        with suppress(OSError):
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o600)
            stack.callback(os.close, descriptor)
            while True:
                with suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    stack.callback(_removed, lock)
                    break
                if is_taken := time.monotonic() >= deadline:
                    break
                time.sleep(0.02)
        yield is_taken


def kept(
    key: str,
    make: Callable[[], Any],
    dump: Callable[[Any], Any] = lambda value: value,
    load: Callable[[Any], Any] = lambda value: value,
    *,
    wait: bool = True,
) -> Any:
    """Return the entry of ``key``, or else make it, keep it and return it as it will be loaded.

    If another process is making it, wait for that, or else return None.
    """

    def made(path: Path | None) -> Any:
        value = make()
        with suppress(Exception):
            saved = dump(value)
            value = load(saved)
            if path is not None:
                _write(path, saved)
        return value

    if (directory := folder()) is None:
        return made(None)
    path = directory / _name(key)
    if (entry := _read(path, load)) is not None:
        return entry
    with _turn(path, _PATIENCE * wait) as is_taken:
        if is_taken and not wait:
            return None
        return made(path) if (entry := _read(path, load)) is None else entry
