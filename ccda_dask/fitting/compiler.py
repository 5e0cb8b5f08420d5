"""Ahead-of-time compilation, in float64, without touching the user's JAX settings."""

from collections.abc import Callable
from typing import Any

import jax

# XLA stops at 256-bit vectors by default, even where the processor has wider ones.
_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}


def compiled(function: Callable[..., Any], *example: Any) -> Any:
    """Compile ``function`` for arguments with the shapes and types of ``example``."""
    with jax.enable_x64(True):
        lowered = jax.jit(function).lower(*example)
        try:
            return lowered.compile(_OPTIONS)
        except jax.errors.JaxRuntimeError:
            # XLA's options are no stable interface, and this one only buys speed.
            return lowered.compile()
