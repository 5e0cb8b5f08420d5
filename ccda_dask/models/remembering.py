"""When a model's program can be used again, and when its code must be traced to find out."""

import hashlib
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from typing import Any

from ccda_dask.fitting.cache import kept, settings
from ccda_dask.fitting.tracing import Traced, lowered_with_digest, tracing_at
from ccda_dask.models.contract import is_built_in
from ccda_dask.models.fingerprint import fingerprint, is_users_module
from ccda_dask.models.pickling import pickled

_PROGRAMS_KEPT = 256
_PACKAGE = __name__.partition(".")[0]
_known: dict[tuple[Any, ...], Any] = {}
_run: ContextVar[str | None] = ContextVar("run", default=None)
_is_refit = ContextVar("is_refit", default=False)


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    before = variable.set(value)
    try:
        yield
    finally:
        variable.reset(before)


def during_run(token: str) -> AbstractContextManager[None]:
    """Trace a user's model once for this run, or the one that it is in, unless its pickle changes.

    What no pickle holds, such as a file that the model reads, is taken to last for the run.
    """
    return _holding(_run, _run.get() or token)


def refitting(is_refit: bool) -> AbstractContextManager[None]:
    """Outside a run, let a refit use the latest trace of a model whose pickle is unchanged."""
    return _holding(_is_refit, is_refit)


def _once(name: tuple[Any, ...] | None, make: Callable[[], Any], *, anew: bool = False) -> Any:
    if name is None:
        return make()
    if anew or (made := _known.get(name)) is None:
        if len(_known) >= _PROGRAMS_KEPT:
            _known.clear()
        made = _known[name] = make()
    return made


def _name_of(model: Any, state: Any) -> tuple[Any, ...] | None:
    """Name a model as it is now, as far as that can be done without a trace."""
    with suppress(Exception):
        # A pickle only names the code of an installed package.
        code = "" if is_users_module(type(model).__module__) else fingerprint(model)["code"]
        return _run.get(), code, hashlib.sha256(pickled((model, state))).digest()
    if _run.get() is not None:
        with suppress(Exception):
            content = pickled((model, state), takes_modules=False)
            return _run.get(), hashlib.sha256(content).digest()
    return None


def remembered(
    model: Any,
    state: Any,
    look: Callable[[], Any],
    whole: Callable[[Any], tuple[Any, ...]],
    build: Callable[[Any, str | Traced], Any],
) -> Any:
    """Return ``build(look(), key)``, with a key under which its compiled code is found again.

    ``state`` is what the program depends on besides the model's code. If it is text and the model
    is as this package wrote it, that is the key. Other code may read anything, and only a trace
    shows what it computes now: ``whole(look())`` gives a function of all of it, then its arguments.
    """
    kind = type(model)
    methods = [
        member
        for base in kind.__mro__
        for member in vars(base).values()
        if inspect.isfunction(member)
    ]
    homes = {method.__module__.partition(".")[0] for method in methods}
    if isinstance(state, str) and is_built_in(model) and homes <= {_PACKAGE, "abc", "dataclasses"}:
        key = f"{kind.__qualname__} {state}"
        return _once((kind, *methods, key, settings()), lambda: build(kept(key, look), key))

    def trace() -> tuple[Any, Traced]:
        with tracing_at() as moment:
            outline = look()
            digest = lowered_with_digest(*whole(outline))[1]
        return outline, Traced(digest and f"{digest} {outline}", moment)

    anew = _run.get() is None and not _is_refit.get()
    return build(*_once(_name_of(model, state), trace, anew=anew))
