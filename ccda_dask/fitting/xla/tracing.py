"""Telling whether two traces of a user's code are the same program."""

import hashlib
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ccda_dask.fitting.xla.libraries import jax

lock = threading.RLock()
"""Held while tracing or compiling."""


class Identity(NamedTuple):
    """A model's code at one ``moment``, and a ``digest`` of what it computes, if there is one.

    The digest is that of a trace, unless it ``is_stated`` by the model. Programs are then found on
    disk under it, without a trace.
    """

    digest: str | None
    moment: str
    is_stated: bool = False
    one_kernel: bool = False


@cache
def _context() -> Any:
    return jax.make_user_context()


@contextmanager
def tracing_at(moment: str | None = None) -> Iterator[str]:
    """Trace in float64, using nothing that JAX traced at another moment. By default it is new.

    JAX keeps its trace of a jitted helper, or of the body of a scan, whatever values they read.
    """
    moment = moment or uuid.uuid4().hex
    with lock, _context()(moment), jax.enable_x64(True):
        yield moment


def uses_jaxs_cache() -> bool:
    """Say whether JAX keeps programs on disk itself. What it loads cannot be saved or copied."""
    return bool(jax.config.values.get("jax_compilation_cache_dir"))


def _constants(part: Any) -> Iterator[Any]:
    """Yield the constants of a jaxpr, and of all those inside it."""
    if isinstance(part, tuple | list):
        for member in part:
            yield from _constants(member)
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        jaxpr = getattr(part, "jaxpr", part)
        operands = [operand for equation in jaxpr.eqns for operand in equation.invars]
        yield from (atom.val for atom in (*operands, *jaxpr.outvars) if hasattr(atom, "val"))
        for equation in jaxpr.eqns:
            yield from _constants(list(equation.params.values()))


def forms_of(arrays: Any) -> str:
    """Word the shapes and types of some nested arrays."""
    return str(jax.tree.map(lambda array: f"{np.shape(array)}{array.dtype}", arrays))


def lowered_with_digest(function: Callable[..., Any], *example: Any) -> tuple[Any, str | None]:
    """Lower a function, and digest all that it computes. In any doubt there is no digest."""
    # Were unused arguments left out, the text would not say which the others are.
    traced = jax.jit(function, keep_unused=True).trace(*example)
    lowered = traced.lower()
    text = lowered.as_text()
    # A call back into Python does not say what it calls.
    if "callback" in text or uses_jaxs_cache():
        return lowered, None
    digest = hashlib.sha256(f"{forms_of(example)}{lowered.out_tree}{text}".encode())
    # Newer releases of JAX leave large constants out of the text.
    for constant in _constants(traced.jaxpr):
        try:
            array = np.asarray(constant)
        except (TypeError, ValueError):
            return lowered, None
        if array.dtype.hasobject:
            return lowered, None
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return lowered, digest.hexdigest()


def with_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the derivative in the first argument, which a rule or `stop_gradient` can alter."""

    def both(first: Any, *rest: Any) -> Any:
        values, pull_back = jax.vjp(lambda point: function(point, *rest), first)
        return values, pull_back(values)

    return both
