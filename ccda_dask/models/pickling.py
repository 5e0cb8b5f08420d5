"""Pickles that hold a user's code, and all that it reads, as they are now."""

import functools
import inspect
import io
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import cloudpickle

from ccda_dask.models.fingerprint import is_users_module

_registry_lock = threading.RLock()
_CACHED_FUNCTION = type(functools.cache(int))


def _with_cache(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    return functools.lru_cache(**options)(function)


def _is_copy(value: Any) -> bool:
    """Say whether this is a module that came by value, whose name may stand for another here."""
    if not inspect.ismodule(value) or value is sys.modules.get(value.__name__):
        return False
    return not any(value is module for module in list(sys.modules.values()))


def _is_found_by_name(function: Any) -> bool:
    return getattr(sys.modules.get(function.__module__), function.__qualname__, None) is function


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: io.BytesIO, undo: ExitStack, takes_modules: bool) -> None:
        super().__init__(file)
        self._undo, self._takes_modules = undo, takes_modules

    def _is_taken(self, name: str) -> bool:
        return self._takes_modules and is_users_module(name)

    def _register(self, name: str) -> None:
        module = sys.modules.get(name)
        is_registered = name in cloudpickle.list_registry_pickle_by_value()
        if inspect.ismodule(module) and module.__name__ == name and not is_registered:
            cloudpickle.register_pickle_by_value(module)
            self._undo.callback(cloudpickle.unregister_pickle_by_value, module)

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, _CACHED_FUNCTION) and (
            self._is_taken(value.__module__) or not _is_found_by_name(value)
        ):
            return _with_cache, (value.__wrapped__, value.cache_parameters())
        if inspect.ismodule(value) or inspect.isclass(value) or inspect.isfunction(value):
            home = value.__name__ if inspect.ismodule(value) else value.__module__
            if self._is_taken(home) or _is_copy(value):
                self._register(home)
        reduced = super().reducer_override(value)
        if isinstance(reduced, tuple) and reduced[0].__name__.startswith("_make_skeleton_"):
            # Given a class's tracking id, loading overwrites the methods of any earlier copy of
            # the class, or of the user's own, and with them the values that they read.
            make, (*arguments, _, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced


def pickled(value: Any, *, takes_modules: bool = True) -> bytes:
    """Pickle a value, so that loading it makes classes of its own, and changes no others.

    Unless it ``takes_modules``, what can be imported from the user's files is only named.
    """
    with _registry_lock, ExitStack() as undo, io.BytesIO() as file:
        _Pickler(file, undo, takes_modules).dump(value)
        return file.getvalue()
