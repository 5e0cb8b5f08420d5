"""What a worker runs before it trusts its Python or its packages. It travels as source text.

Bytecode from another version of Python kills a worker, and Dask shuts down one that cannot import
what a task names. So this uses only the standard library, and opens a task inside the task.
"""

import pickle
import platform
import traceback
import zlib
from contextlib import suppress
from importlib import metadata
from typing import Any


def package_versions(names: list[str]) -> dict[str, str]:
    """Return the version of Python, and of each of these that is installed."""
    found = {"python": platform.python_version()}
    for name in names:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def unseal(python: str, parts: list[bytes]) -> tuple[Any, str, str]:
    """Make a pickled call, and return its result, or else the kind and the words of its error.

    No exception reaches Dask, which would log the arguments, and with them storage options.
    """
    if (mine := platform.python_version()).split(".")[:2] != python.split(".")[:2]:
        words = f"python is {python} here but {mine} on a worker"
        return None, "InputError", f"The workers do not match: {words}. Use the same on both."
    try:
        call, *values = (pickle.loads(zlib.decompress(each)) for each in parts)
        return call(*values), "", ""
    except Exception as error:
        ours = any(kind.__name__ == "CcdaError" for kind in type(error).__mro__)
        return None, type(error).__name__, str(error) if ours else traceback.format_exc()
