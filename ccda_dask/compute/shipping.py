"""Getting models and work to workers that may not have the user's files, or this package."""

import inspect
import platform
import sys
import threading
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import cloudpickle

from ccda_dask.compute import envelope
from ccda_dask.core.errors import InputError
from ccda_dask.models.contract import Model
from ccda_dask.models.fingerprint import is_users_module

_ENVELOPE = inspect.getsource(envelope)
_registry_lock = threading.Lock()


def pack_model(model: Model) -> bytes:
    """Pickle a model, without a fit, and the code that it uses from notebooks and local files."""
    with _registry_lock:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = [
            module
            for name, module in list(sys.modules.items())
            if name not in already and getattr(module, "__name__", None) == name
            if is_users_module(name)
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps((model, None))
        except Exception:
            pass  # Its module holds something like a lock. Workers may be able to import it.
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps((model, None))
    except Exception as error:
        raise InputError(
            f"Model {model.name!r} cannot be sent to the workers ({error}). Open files, "
            "connections and locks inside fit and simulate, and do not keep them on the model."
        ) from error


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
