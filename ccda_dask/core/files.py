"""Writing local files so that a full disk or an interruption leaves the earlier ones whole."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path

TEMPORARY = ".partial"


@contextmanager
def staged(target: Path, content: bytes) -> Iterator[Path]:
    """Yield a new file beside ``target`` that holds the content. It goes unless it is renamed."""
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f"{uuid.uuid4().hex}{TEMPORARY}")
    try:
        temporary.write_bytes(content)
        yield temporary
    finally:
        temporary.unlink(missing_ok=True)


def replace_files(contents: Mapping[Path, bytes]) -> None:
    """Write a user's files. None is replaced until all are written; links and modes are kept."""
    with ExitStack() as stack:
        renames = []
        for path, content in contents.items():
            if path.exists() and not path.is_file():
                path.write_bytes(content)  # A device or a pipe has nothing to lose.
                continue
            target = Path(os.path.realpath(path))
            temporary = stack.enter_context(staged(target, content))
            # Network and quota-bound disks may report that they are full only now.
            with temporary.open("r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                if not os.access(target, os.W_OK):
                    raise PermissionError(errno.EACCES, f"{path.name} is read-only")
                shutil.copymode(target, temporary)
            renames.append((temporary, target))
        for temporary, target in renames:
            temporary.replace(target)
