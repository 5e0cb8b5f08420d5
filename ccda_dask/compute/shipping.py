"""Getting models and work to workers that may not have the user's files, or this package."""

import inspect
import platform
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import cloudpickle

from ccda_dask.compute import envelope
from ccda_dask.core.errors import InputError, warn
from ccda_dask.models.contract import Model
from ccda_dask.models.pickling import pickled

_ENVELOPE = inspect.getsource(envelope)


def pack_model(model: Model) -> bytes:
    """Pickle a model, without a fit, and the code that it uses from notebooks and local files."""
    try:
        return pickled((model, None))
    except Exception as error:
        obstacle = str(error)  # Its module holds something like a lock. Workers may import it.
    try:
        packed = pickled((model, None), takes_modules=False)
    except Exception as error:
        raise InputError(
            f"Model {model.name!r} cannot be sent to the workers ({error}). Open files, "
            "connections and locks inside fit and simulate, and do not keep them on the model."
        ) from error
    warn(
        "imported_by_workers",
        f"The code of model {model.name!r} cannot be sent to the workers ({obstacle}). They import "
        "their own copy, which lacks any change made since it was imported. Open files, "
        "connections and locks inside fit and simulate, and not at the top of a module.",
    )
    return packed


def as_text(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Return a call of a function of `envelope` that holds no bytecode, and needs no package."""
    call = f"exec(source, names := {{}}) or names[{function.__name__!r}](*arguments)"
    return partial(eval, call, {"source": _ENVELOPE, "arguments": arguments})


class Packed(bytes):
    """An argument of many tasks, pickled once for them all."""

    @classmethod
    def of(cls, value: Any) -> "Packed":
        """Pickle and compress."""
        return cls(zlib.compress(cloudpickle.dumps(value), 1))


def sealed(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    """Return a task that any worker can unpickle. Its outcome is that of `envelope.unseal`."""
    parts = (
        each if isinstance(each, Packed) else Packed.of(each) for each in (function, *arguments)
    )
    return as_text(envelope.unseal, platform.python_version(), list(map(bytes, parts)))
