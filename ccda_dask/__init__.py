"""Cross-conditional decision analysis of stock assessment ensembles, on Dask."""

import sys

import lazy_loader

from ccda_dask.core.former_paths import FormerPaths

sys.meta_path.append(FormerPaths())
del sys, FormerPaths

# The public names are in __init__.pyi. Each is imported on first use, so that analysing a store
# never loads JAX.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name not in ("plot", "__version__")]
