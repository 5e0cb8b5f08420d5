"""JAX, imported at its first use.

A client that only describes models is spared a second, and all that needs no JAX runs without it.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ccda_dask.core.errors import InputError


def _missing() -> InputError:
    return InputError(
        "Likelihood models, the built-in stock models among them, are fitted with JAX, which is "
        "not installed here. Install it (pip install jax). It has no build for Intel Macs: "
        "there, fit on Linux workers with --scheduler. Analysis, reports and other models need "
        "no JAX."
    )


def has_jax() -> bool:
    """Say whether JAX is installed, without importing it."""
    return all(find_spec(name) is not None for name in ("jax", "jaxlib"))


class _OnDemand:
    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__version__":
            raise AttributeError(name)
        if not has_jax():
            raise _missing()
        setattr(self, name, value := getattr(import_module(self._module), name))
        return value


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
    import jaxlib
    from jax.experimental import serialize_executable, xla_metadata
    from jax.scipy import stats
else:
    jax, jaxlib, jnp, stats = map(_OnDemand, ("jax", "jaxlib", "jax.numpy", "jax.scipy.stats"))
    serialize_executable = _OnDemand("jax.experimental.serialize_executable")
    xla_metadata = _OnDemand("jax.experimental.xla_metadata")

__all__ = ["has_jax", "jax", "jaxlib", "jnp", "serialize_executable", "stats", "xla_metadata"]
