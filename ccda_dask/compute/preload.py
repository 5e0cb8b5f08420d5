"""Tunes a worker process for fitting. Local workers import it; give it to others as a preload.

It changes process-wide settings, so nothing else in the package imports it.
"""

import gc
import os

# One compute thread, as Dask arranges for BLAS. JAX reads this when it first computes.
os.environ.setdefault("PJRT_NPROC", "1")
# The child in which plain models run takes the setting below from here.
os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")

import distributed.nanny  # noqa: F401

import ccda_dask.compute.tasks  # noqa: F401
from ccda_dask.fitting.xla.libraries import has_jax, jax

if has_jax():
    # A call can take a fraction of a millisecond, so handing it to another thread costs a quarter.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
# The garbage collector need not search the libraries' millions of objects again and again.
gc.freeze()
