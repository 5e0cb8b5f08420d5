"""Ahead-of-time compilation, in float64, without touching the user's JAX settings."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

_OPTIONS: dict[str, Any] = {
    # XLA stops at 256-bit vectors by default, even where the processor has wider ones.
    "xla_cpu_prefer_vector_width": 512,
    # Its library of matrix kernels costs more to call than these small sums take.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # A schedule with less concurrency hands fewer of its microsecond steps between threads.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # These cut the time to compile by a third, and the programs run no slower.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# XLA's older code generator takes half the time, for a program that is up to half as slow again.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False}


_clock = threading.local()


def working_seconds() -> float:
    """Read a clock that stops while this thread compiles, which is no part of a fit's cost."""
    return time.perf_counter() - getattr(_clock, "stopped", 0.0)


@contextmanager
def _off_the_clock() -> Iterator[None]:
    before = working_seconds()
    yield
    _clock.stopped = time.perf_counter() - before


def compiled(function: Callable[..., Any], *example: Any, hot: bool = False) -> Any:
    """Compile ``function`` for arguments like ``example``, with more care if it is ``hot``."""
    options = _OPTIONS if hot else _OPTIONS | _QUICKLY
    with jax.enable_x64(True), _off_the_clock():
        lowered = jax.jit(function).lower(*example)
        with suppress(jax.errors.JaxRuntimeError):
            return lowered.compile(options)
        # XLA's options are no stable interface, and they only buy speed.
        return lowered.compile(
            {name: each for name, each in options.items() if _is_known(name, each)}
        )


def one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Ask XLA to emit a loop of plain arithmetic as one kernel, which runs five times as fast.

    Otherwise it dispatches each operation of each iteration apart. The result cannot be
    differentiated, and a release that ignores the request loses only speed. The function must use
    every array that it is given, or XLA aborts.
    """

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(jax.jit(function)(*arguments))
        first = set_xla_metadata(leaves[0], xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(tree, [first, *leaves[1:]])

    return call


@cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
