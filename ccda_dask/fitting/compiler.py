"""Ahead-of-time compilation, in float64, without touching the user's JAX settings."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

_OPTIONS: dict[str, Any] = {
    # XLA stops at 256-bit vectors by default, even where the processor has wider ones.
    "xla_cpu_prefer_vector_width": 512,
    # These cut the time to compile by a third, and the programs run no slower.
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
# XLA's older code generator takes half the time, for a program that is up to half as slow again.
_QUICKLY = {"xla_cpu_use_fusion_emitters": False}


def compiled(function: Callable[..., Any], *example: Any, hot: bool = False) -> Any:
    """Compile ``function`` for arguments like ``example``, with more care if it is ``hot``."""
    with jax.enable_x64(True):
        lowered = jax.jit(function).lower(*example)
        # XLA's options are no stable interface, and they only buy speed.
        for options in (_OPTIONS | _QUICKLY, _OPTIONS)[hot:]:
            with suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
        return lowered.compile()
