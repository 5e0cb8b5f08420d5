"""Ahead-of-time compilation, in float64, without touching the user's JAX settings."""

import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache, lru_cache
from typing import Any

from ccda_dask.fitting.xla.cache import kept, makes_kernels, settings
from ccda_dask.fitting.xla.libraries import jax, serialize_executable, xla_metadata
from ccda_dask.fitting.xla.tracing import (
    Identity,
    forms_of,
    lock,
    lowered_with_digest,
    tracing_at,
    uses_jaxs_cache,
)

_OPTIONS: dict[str, Any] = {
    # XLA stops at 256-bit vectors by default, even where the processor has wider ones.
    "xla_cpu_prefer_vector_width": 512,
    # Its library of matrix kernels costs more to call than these small sums take.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The matrices are too small to share among threads.
    "xla_cpu_multi_thread_eigen": False,
    # A schedule with less concurrency hands fewer of its microsecond steps between threads.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # These cut the time to compile by a third, and the programs run no slower.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# XLA's older code generator takes half the time, for a program that is up to half as slow again.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False}
_PROGRAMS_KEPT = 256

_clock = threading.local()
compilations: deque[float] = deque(maxlen=10_000)
"""When this process has had to compile."""


def working_seconds() -> float:
    """Read a clock that stops while this thread compiles, which is no part of a fit's cost."""
    return time.perf_counter() - getattr(_clock, "stopped", 0.0)


@contextmanager
def _off_the_clock() -> Iterator[None]:
    before = working_seconds()
    yield
    _clock.stopped = time.perf_counter() - before


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    compilations.append(time.time())
    with suppress(jax.errors.JaxRuntimeError):
        return lowered.compile(options)
    # XLA's options are no stable interface, and they only buy speed.
    return lowered.compile(dict(item for item in options.items() if _is_known(*item)))


def _loaded(parts: Any) -> Any:
    code, arguments, results = parts
    return serialize_executable.deserialize_and_load(
        code, arguments, results, execution_devices=jax.devices()[:1]
    )


def _kept(key: Any, make: Callable[[], Any], wait: bool) -> Any:
    """Return the program that is kept under ``key``, or else make it, keep it and return a copy.

    A new program may hold the user's own arrays, and would change with them.
    """
    if uses_jaxs_cache():
        return make()
    return kept(repr(key), make, serialize_executable.serialize, _loaded, wait=wait)


def compiled(
    function: Callable[..., Any],
    *example: Any,
    hot: bool = False,
    identity: Identity | None = None,
    name: str = "",
    wait: bool = True,
) -> Any:
    """Compile ``function`` for arguments like ``example``, with more care if it is ``hot``.

    The program is kept on disk: under a stated ``identity`` and its ``name``, or else under the
    digest of its own trace. ``wait`` is that of `kept`.
    """
    options = _OPTIONS if hot else _OPTIONS | _QUICKLY
    with _off_the_clock(), tracing_at(identity.moment if identity else None):
        if identity and identity.is_stated:
            key = identity, name, options, forms_of(example)
            return _kept(key, lambda: _compile(jax.jit(function).lower(*example), options), wait)
        lowered, digest = lowered_with_digest(function, *example)
        if digest is None:
            return _compile(lowered, options)
        return _kept((digest, options), lambda: _compile(lowered, options), wait)


@lru_cache(_PROGRAMS_KEPT)
def _shared(*identity: Any) -> dict[str, Any]:
    """Return the executables by name, of all the code that computes alike."""
    return {}


class Executables:
    """Some functions by name, each compiled for its first arguments.

    Those of one ``identity`` that are put to the same ``form`` of use share what is compiled, and
    so are of one ``kind``. Each compiles what is lacking from its own code, since another's may
    have changed since it was identified.
    """

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        hot: Collection[str],
        identity: Identity | None,
        form: str = "",
    ) -> None:
        self._functions, self._hot, self._identity, self._form = functions, hot, identity, form
        self._ready: dict[str, Any] = {}
        if identity is not None:
            self._ready = _shared(identity.digest or identity.moment, settings(), form)
        self.kind = id(self._ready)

    def prepare(self, examples: Mapping[str, tuple[Any, ...]]) -> None:
        """Compile for these arguments, sharing the work with any process that wants the same."""
        with lock:
            for wait, name in itertools.product((False, True), examples):
                if self._ready.get(name) is None:
                    self._ready[name] = compiled(
                        self._functions[name],
                        *examples[name],
                        hot=name in self._hot,
                        identity=self._identity,
                        name=f"{self._form} {name}",
                        wait=wait,
                    )

    @staticmethod
    def on_device(arrays: Any) -> Any:
        """Copy arrays once, for many calls."""
        with jax.enable_x64(True):
            return jax.device_put(arrays)

    def __call__(self, name: str, *arguments: Any) -> Any:
        """Call one of the functions, in float64."""
        if self._ready.get(name) is None:
            self.prepare({name: arguments})
        with jax.enable_x64(True):
            return self._ready[name](*arguments)


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to emit a loop of plain arithmetic as one kernel, which runs five times as fast.

    Otherwise it dispatches each operation of each iteration apart. The result cannot be
    differentiated, and a release that ignores the request loses only speed. The function must use
    every array that it is given, or XLA aborts. ``CCDA_ONE_KERNEL=0`` leaves the request out.
    """

    def call(*arguments: Any) -> Any:
        results = jax.jit(function)(*arguments)
        if not makes_kernels():
            return results
        leaves, tree = jax.tree.flatten(results)
        first = xla_metadata.set_xla_metadata(
            leaves[0], xla_cpu_small_call="true", inlineable="false"
        )
        return jax.tree.unflatten(tree, [first, *leaves[1:]])

    return call


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
