"""Cross-conditional decision analysis of stock assessment ensembles, on Dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ccda_dask.advice.averaged_inputs import compare_max_abc as compare_max_abc
    from ccda_dask.advice.buffers import p_star_buffer as p_star_buffer
    from ccda_dask.advice.decision_table import decision_table as decision_table
    from ccda_dask.advice.harvest import advise as advise
    from ccda_dask.advice.implied import implied_ra as implied_ra
    from ccda_dask.advice.projection import project as project
    from ccda_dask.advice.sigma import historical_sigma as historical_sigma
    from ccda_dask.advice.sigma import projection_sigma as projection_sigma
    from ccda_dask.advice.trust import replicates_needed as replicates_needed
    from ccda_dask.analysis.mass import mass_function as mass_function
    from ccda_dask.analysis.methods import average as average
    from ccda_dask.analysis.methods import decide as decide
    from ccda_dask.analysis.sweep import quantity_sweep as quantity_sweep
    from ccda_dask.analysis.tables import risk_tables as risk_tables
    from ccda_dask.analysis.validation import cross_validate as cross_validate
    from ccda_dask.assessment import Assessment as Assessment
    from ccda_dask.compute.runner import run as run
    from ccda_dask.cube.importing import from_estimates as from_estimates
    from ccda_dask.cube.reading import open_cube as open_cube
    from ccda_dask.cube.reading import open_fits as open_fits
    from ccda_dask.errors import CcdaError as CcdaError
    from ccda_dask.errors import CcdaWarning as CcdaWarning
    from ccda_dask.errors import InputError as InputError
    from ccda_dask.errors import RunError as RunError
    from ccda_dask.experiments.checking import check_model as check_model
    from ccda_dask.experiments.evaluation import evaluate as evaluate
    from ccda_dask.experiments.precision import run_to_precision as run_to_precision
    from ccda_dask.experiments.retrospective import retrospective as retrospective
    from ccda_dask.fitting.terms import Normal as Normal
    from ccda_dask.models.age.model import CatchAtAge as CatchAtAge
    from ccda_dask.models.beverton_holt import BevertonHolt as BevertonHolt
    from ccda_dask.models.contract import Fit as Fit
    from ccda_dask.models.contract import Model as Model
    from ccda_dask.models.distributions import InverseGaussian as InverseGaussian
    from ccda_dask.models.distributions import Lognormal as Lognormal
    from ccda_dask.models.external.command import Command as Command
    from ccda_dask.models.external.ss3 import StockSynthesis as StockSynthesis
    from ccda_dask.models.likelihood import LikelihoodModel as LikelihoodModel
    from ccda_dask.models.parameters import Parameter as Parameter
    from ccda_dask.models.production import Fox as Fox
    from ccda_dask.models.production import PellaTomlinson as PellaTomlinson
    from ccda_dask.models.production import Schaefer as Schaefer
    from ccda_dask.models.recruitment import BevertonHoltMsy as BevertonHoltMsy
    from ccda_dask.models.recruitment import Ricker as Ricker
    from ccda_dask.report.export import export_tables as export_tables
    from ccda_dask.report.page import write_report as write_report
    from ccda_dask.status import Status as Status
    from ccda_dask.study.assessments import read_assessments as read_assessments
    from ccda_dask.study.loading import load_study as load_study
    from ccda_dask.study.series import read_series as read_series

# Each name is imported on first use, so that analysing a store never loads JAX.
_MODULES = {
    "Assessment": "assessment",
    "BevertonHolt": "models.beverton_holt",
    "BevertonHoltMsy": "models.recruitment",
    "CatchAtAge": "models.age.model",
    "CcdaError": "errors",
    "CcdaWarning": "errors",
    "Command": "models.external.command",
    "Fit": "models.contract",
    "Fox": "models.production",
    "InputError": "errors",
    "InverseGaussian": "models.distributions",
    "LikelihoodModel": "models.likelihood",
    "Lognormal": "models.distributions",
    "Model": "models.contract",
    "Normal": "fitting.terms",
    "Parameter": "models.parameters",
    "PellaTomlinson": "models.production",
    "Ricker": "models.recruitment",
    "RunError": "errors",
    "Schaefer": "models.production",
    "Status": "status",
    "StockSynthesis": "models.external.ss3",
    "advise": "advice.harvest",
    "average": "analysis.methods",
    "check_model": "experiments.checking",
    "compare_max_abc": "advice.averaged_inputs",
    "cross_validate": "analysis.validation",
    "decide": "analysis.methods",
    "decision_table": "advice.decision_table",
    "evaluate": "experiments.evaluation",
    "export_tables": "report.export",
    "from_estimates": "cube.importing",
    "historical_sigma": "advice.sigma",
    "implied_ra": "advice.implied",
    "load_study": "study.loading",
    "mass_function": "analysis.mass",
    "open_cube": "cube.reading",
    "open_fits": "cube.reading",
    "p_star_buffer": "advice.buffers",
    "project": "advice.projection",
    "projection_sigma": "advice.sigma",
    "quantity_sweep": "analysis.sweep",
    "read_assessments": "study.assessments",
    "read_series": "study.series",
    "replicates_needed": "advice.trust",
    "retrospective": "experiments.retrospective",
    "risk_tables": "analysis.tables",
    "run": "compute.runner",
    "run_to_precision": "experiments.precision",
    "write_report": "report.page",
}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "plot", "__version__"]
