"""Digests of data, settings and code that are the same in every process."""

import dataclasses
import hashlib
import inspect
import os
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ccda_dask.models.contract import PROMISE_ATTRIBUTE, promise_of

_PACKAGE = __name__.partition(".")[0]
# These may change between runs, as on another machine. The base fit shows if that matters.
_NO_PART_OF_A_MODEL = ("name", "timeout", "executable")
_BOOKKEEPING = {
    "__module__", "__qualname__", "__doc__", "__dict__", "__weakref__", "__annotations__",
    "__firstlineno__", "__static_attributes__", "__slotnames__", "__dataclass_fields__",
    "__dataclass_params__", "__abstractmethods__", "_abc_impl", "__annotate_func__",
    "__annotations_cache__", "__repr__", "__parameters__", "__orig_bases__", PROMISE_ATTRIBUTE,
}  # fmt: skip


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]
    folders += [*site.getsitepackages(), site.getusersitepackages()]
    return tuple(f"{Path(folder)}{os.sep}" for folder in folders)


def is_users_module(name: str) -> bool:
    """Say whether a module is a notebook, a script or a local file, not an installed library."""
    if name == "__main__" or name not in sys.modules:
        return True
    file = vars(sys.modules[name]).get("__file__") if inspect.ismodule(sys.modules[name]) else None
    if name.partition(".")[0] == _PACKAGE or not isinstance(file, str):
        return False
    return file.endswith(".py") and not file.startswith(_library_folders())


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if inspect.iscode(constant))
    return set(code.co_names).union(*inner)


class _Walk:
    """Reduces a value to the bytes that matter, following a user's code into what it calls."""

    def __init__(self, package: str = "") -> None:
        self._package = package
        self._seen: dict[int, Any] = {}

    def _is_followed(self, module: Any) -> bool:
        name = str(module)
        return is_users_module(name) or name.partition(".")[0] == self._package != _PACKAGE

    def digest(self, value: Any) -> str:
        digest = hashlib.sha256()
        for part in self._parts(value):
            digest.update(b"%d:%b" % (len(part), part))
        return digest.hexdigest()[:16]

    def _parts(self, value: Any) -> Iterator[bytes]:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, int | float | complex | str | bytes | Path):
            yield repr(value).encode()
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            numbers = np.where(np.isnan(value), np.nan, value + 0.0).astype("<f8")
            yield from (repr(value.shape).encode(), numbers.tobytes())
        elif isinstance(value, set | frozenset):
            yield repr(sorted(_Walk(self._package).digest(item) for item in value)).encode()
        elif isinstance(value, tuple) or id(value) not in self._seen:
            # Only the path to here is remembered: sharing an object must not change a digest.
            self._seen[id(value)] = value
            yield b"("
            for part in self._contents(value):
                yield from self._parts(part)
            yield b")"
            if not (inspect.isfunction(value) or inspect.isclass(value)):
                self._seen.pop(id(value), None)

    def _contents(self, value: Any) -> list[Any]:
        if isinstance(value, list | tuple):
            return list(value)
        if isinstance(value, np.ndarray):
            return [value.shape, *value.ravel().tolist()]
        if isinstance(value, Mapping):
            return sorted(value.items(), key=lambda item: repr(item[0]))
        if inspect.iscode(value):
            return [value.co_code, value.co_names, value.co_consts]
        if inspect.ismodule(value):
            return [value.__name__]
        if inspect.isclass(value) or inspect.isfunction(value):
            if not self._is_followed(value.__module__):
                return [value.__qualname__, getattr(value, "__wrapped__", None)]
            if inspect.isfunction(value):
                return self._function(value)
            left_out = {*_BOOKKEEPING, *_NO_PART_OF_A_MODEL}
            members = {key: item for key, item in vars(value).items() if key not in left_out}
            return [value.__bases__, members]
        if isinstance(value, property):
            return [value.fget]
        if hasattr(value, "__wrapped__"):
            return [value.__wrapped__]
        if hasattr(value, "to_dict") and hasattr(value, "index"):
            return [value.to_dict()]
        try:
            state = value.__reduce_ex__(4)
        except Exception:
            return [type(value)]
        return [type(value), state if isinstance(state, str) else state[1:3]]

    def _function(self, function: types.FunctionType) -> list[Any]:
        code, names = function.__code__, _names(function.__code__)
        used = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if cell != types.CellType():
                used[name] = cell.cell_contents
        for name, module in list(used.items()):
            if inspect.ismodule(module) and self._is_followed(module.__name__):
                used[name] = {key: item for key, item in vars(module).items() if key in names}
        constants = [None if item is function.__doc__ else item for item in code.co_consts]
        defaults = function.__defaults__, function.__kwdefaults__
        return [code.co_code, code.co_names, constants, defaults, used]


def digest(value: Any) -> str:
    """Return a short digest of a value. Arrays with equal numbers match, whatever their type."""
    return _Walk().digest(value)


def _settings(model: Any) -> dict[str, Any]:
    state = object.__getstate__(model)
    parts = state if isinstance(state, tuple) else (state,)
    settings = {name: value for part in parts for name, value in (part or {}).items()}
    if dataclasses.is_dataclass(model):
        # Leaving out defaults lets a later release add a setting without changing old models.
        for field in dataclasses.fields(model):
            if digest(settings.get(field.name)) == digest(field.default):
                settings.pop(field.name, None)
    return {name: value for name, value in settings.items() if name not in _NO_PART_OF_A_MODEL}


def _walk_of(kind: type) -> _Walk:
    """Follow a class into its own package too, unless that is this one."""
    return _Walk(kind.__module__.partition(".")[0])


def code_digest(kind: type) -> str:
    """Return a digest of a class, and of any function that has replaced one of its bases'."""
    members = (member for base in kind.__mro__ for member in vars(base).values())
    return _walk_of(kind).digest([kind, *filter(inspect.isfunction, members)])


def fingerprint(model: Any) -> dict[str, Any]:
    """Return a model's class name, a digest of each setting, and its version or its code's digest.

    Only digests are kept, since a setting may be a secret. Code is digested as bytecode, so
    comments and layout do not count, but the version of Python does.
    """
    kind, promise = type(model), promise_of(model)
    version = promise.version if promise else None
    return {
        "type": kind.__name__,
        "settings": {name: digest(value) for name, value in _settings(model).items()},
        "code": _walk_of(kind).digest(kind) if version is None else version,
    }
