"""When a model's program can be used again, and when its code must be traced to find out."""

import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from contextvars import ContextVar
from typing import Any

from ccda_dask.core.rules import holding
from ccda_dask.fitting.xla.cache import kept, settings
from ccda_dask.fitting.xla.tracing import Identity, lowered_with_digest, tracing_at
from ccda_dask.models.contract import Data
from ccda_dask.models.fingerprint import code_digest, digest
from ccda_dask.models.pickling import pickled
from ccda_dask.models.terms.specification import Specification

_NAMES_KEPT = 256
_known: dict[tuple[Any, ...], Any] = {}
_run: ContextVar[str | None] = ContextVar("run", default=None)
_is_refit = ContextVar("is_refit", default=False)


def during_run(token: str) -> AbstractContextManager[None]:
    """Trace a user's model once for this run, or the one that it is in, unless its pickle changes.

    What no pickle holds, such as a file that the model reads, is taken to last for the run.
    """
    return holding(_run, _run.get() or token)


def refitting(is_refit: bool) -> AbstractContextManager[None]:
    """Outside a run, let a refit use the latest trace of a model whose pickle is unchanged."""
    return holding(_is_refit, is_refit)


def _once(name: tuple[Any, ...] | None, make: Callable[[], Any], *, anew: bool = False) -> Any:
    if name is None:
        return make()
    if anew or (made := _known.get(name)) is None:
        if len(_known) >= _NAMES_KEPT:
            _known.clear()
        made = _known[name] = make()
    return made


def _code_of(specification: Specification) -> str:
    kind, run = type(specification.source), _run.get()
    return _once((run, kind), lambda: code_digest(kind), anew=run is None)


def _name_of(specification: Specification, form: Any) -> tuple[Any, ...] | None:
    """Name a model as it is now, as far as that can be done without a trace."""
    parts = specification.source, specification.equations, form
    with suppress(Exception):
        # A pickle only names the code of an installed package.
        return _run.get(), _code_of(specification), hashlib.sha256(pickled(parts)).digest()
    if _run.get() is not None:
        with suppress(Exception):
            return _run.get(), hashlib.sha256(pickled(parts, takes_modules=False)).digest()
    return None


def _key_of(specification: Specification, constants: Data) -> str:
    if specification.key is not None:
        return digest(specification.key)
    source = specification.source
    others = [f for f in specification.equations if getattr(f, "__self__", None) is not source]
    return digest([specification.name, object.__getstate__(source), others, constants])


def identified(
    specification: Specification,
    form: Any,
    constants: Data,
    outline: Callable[[], Any],
    whole: Callable[[Any], tuple[Any, ...]],
) -> tuple[Any, Identity]:
    """Return ``outline()``, and the identity under which the model's compiled code is found.

    ``form`` has the shapes of the program's arguments, and ``constants`` the data compiled into it.
    A self-contained model is known by those, its code and its key. Any other may read anything, and
    only a trace shows what it computes now: ``whole(outline())`` gives a function of all of it,
    then that function's arguments.
    """
    if (promise := specification.promise) is not None:
        code = _code_of(specification)
        key = repr((code, promise, _key_of(specification, constants), form))
        with tracing_at(code):
            outlined = _once((key, settings()), lambda: kept(key, outline))
        return outlined, Identity(key, code, is_stated=True, one_kernel=promise.one_kernel)

    def trace() -> tuple[Any, Identity]:
        with tracing_at() as moment:
            outlined = outline()
            traced = lowered_with_digest(*whole(outlined))[1]
        return outlined, Identity(traced and f"{traced} {outlined}", moment)

    anew = _run.get() is None and not _is_refit.get()
    return _once(_name_of(specification, (form, constants)), trace, anew=anew)
