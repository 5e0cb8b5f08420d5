"""Getting models and work to workers that may not have the user's files, or this package."""

import sys
import threading
import zlib
from collections.abc import Callable
from typing import Any

import cloudpickle

from ccda_dask.core.errors import InputError
from ccda_dask.models.contract import Model
from ccda_dask.models.fingerprint import is_users_module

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


def sealed(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[[bytes], Any], bytes]:
    """Return a task's function and argument, which need only the standard library to unpickle.

    Dask shuts down a worker that cannot import what a task names, and the client then waits for
    ever. Here the import happens inside the task, and the outcome is (result, error, traceback).
    No exception reaches Dask, which would log the arguments, and with them storage options.
    """

    def unseal(payload: bytes) -> tuple[Any, str, str]:
        import pickle
        import traceback
        import zlib

        try:
            call, values = pickle.loads(zlib.decompress(payload))
            return call(*values), "", ""
        except Exception as error:
            ours = any(kind.__name__ == "CcdaError" for kind in type(error).__mro__)
            return None, type(error).__name__, str(error) if ours else traceback.format_exc()

    return unseal, zlib.compress(cloudpickle.dumps((function, arguments)), 1)
