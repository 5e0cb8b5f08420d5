"""Cross-conditional decision analysis of stock assessment ensembles, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ccda_dask.analysis.methods import decide as decide
    from ccda_dask.compute.runner import run as run
    from ccda_dask.cube.reading import open_cube as open_cube
    from ccda_dask.errors import CcdaError as CcdaError
    from ccda_dask.errors import CcdaWarning as CcdaWarning
    from ccda_dask.errors import InputError as InputError
    from ccda_dask.errors import RunError as RunError
    from ccda_dask.fitting.terms import Normal as Normal
    from ccda_dask.models.beverton_holt import BevertonHolt as BevertonHolt
    from ccda_dask.models.contract import Fit as Fit
    from ccda_dask.models.contract import Model as Model
    from ccda_dask.models.likelihood import LikelihoodModel as LikelihoodModel
    from ccda_dask.models.parameters import Parameter as Parameter
    from ccda_dask.models.production import Fox as Fox
    from ccda_dask.models.production import PellaTomlinson as PellaTomlinson
    from ccda_dask.models.production import Schaefer as Schaefer
    from ccda_dask.status import Status as Status
    from ccda_dask.study.loading import load_study as load_study

# Each name is imported on first use, so that analysing a store never loads JAX.
_MODULES = {
    "BevertonHolt": "models.beverton_holt",
    "CcdaError": "errors",
    "CcdaWarning": "errors",
    "Fit": "models.contract",
    "Fox": "models.production",
    "InputError": "errors",
    "LikelihoodModel": "models.likelihood",
    "Model": "models.contract",
    "Normal": "fitting.terms",
    "Parameter": "models.parameters",
    "PellaTomlinson": "models.production",
    "RunError": "errors",
    "Schaefer": "models.production",
    "Status": "status",
    "decide": "analysis.methods",
    "load_study": "study.loading",
    "open_cube": "cube.reading",
    "run": "compute.runner",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
