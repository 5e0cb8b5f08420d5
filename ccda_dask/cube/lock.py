"""One writer at a time."""

import hashlib
import json
import os
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psutil

from ccda_dask.core.errors import InputError, StoreRefusedError
from ccda_dask.core.files import TEMPORARY
from ccda_dask.cube.location import Location

LOCK = "ccda.lock"


def _process_space() -> str:
    """Tell apart containers that share a host name but cannot see each other's processes."""
    with suppress(OSError):
        return str(Path("/proc/self/ns/pid").readlink())
    return ""


def holder(location: Location) -> dict[str, Any] | None:
    """Return what the lock says about its writer: None if there is no lock, {} if unreadable."""
    content = location.read(LOCK)
    if content is None:
        return None
    try:
        return dict(json.loads(content))
    except (TypeError, ValueError):
        return {}


def is_dead(writer: dict[str, Any]) -> bool:
    """Say whether a lock's writer is known to have gone, which only its own host can know."""
    if (writer.get("host"), writer.get("space")) != (socket.gethostname(), _process_space()):
        return False
    try:
        process = psutil.Process(writer["pid"])
        # A process that began after the lock was taken has only inherited the number.
        reused = process.create_time() > writer["started"] + 60
        return reused or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
    except psutil.AccessDenied:
        return False


def describe(writer: dict[str, Any]) -> str:
    """Name a lock's writer."""
    pid, host, since = (writer.get(key, "unknown") for key in ("pid", "host", "since"))
    return f"process {pid} on host {host} (since {since})"


def _take_over(location: Location, dead: dict[str, Any], mine: dict[str, Any]) -> None:
    """Replace a dead writer's lock, unless another run that saw it too is doing so, or has."""
    claim = hashlib.sha256(json.dumps(dead).encode()).hexdigest()[:32] + TEMPORARY
    try:
        location.create(claim, b"claimed")
    except FileExistsError:
        return
    try:
        if holder(location) == dead:
            location.write({LOCK: json.dumps(mine).encode()})
    finally:
        location.remove(claim)


@contextmanager
def locked(location: Location) -> Iterator[str]:
    """Hold the store's lock, and yield the token that each write is checked against."""
    token = uuid.uuid4().hex
    mine = {
        "token": token,
        "host": socket.gethostname(),
        "space": _process_space(),
        "pid": os.getpid(),
        "started": psutil.Process().create_time(),
        "since": datetime.now(UTC).isoformat(timespec="seconds"),
    }
    with location.reaching():
        writer = holder(location)
        if writer and is_dead(writer):
            _take_over(location, writer, mine)
            writer = holder(location)
        if writer is None:
            with suppress(FileExistsError):
                location.create(LOCK, json.dumps(mine).encode())
            writer = holder(location)
    if writer != mine:
        raise StoreRefusedError(
            f"{location} is locked: {describe(writer or {})} is writing to it. Wait for that run "
            f"to end. If it is no longer running, clear the lock with: ccda unlock {location}"
        )
    try:
        yield token
    finally:
        with location.reaching():
            if holder(location) == mine:
                location.remove(LOCK)
                if location.is_local and not location.entries():
                    with suppress(OSError):
                        Path(location.url).rmdir()


def clear(location: Location) -> dict[str, Any] | None:
    """Remove the lock, whoever holds it, and return what it said."""
    with location.reaching():
        writer = holder(location)
        if writer is None and not location.entries():
            raise InputError(f"There is no store at {location}. Check the path.")
        if writer is not None:
            location.remove(LOCK)
    return writer
