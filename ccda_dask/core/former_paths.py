"""The paths at which released modules once were. Old pickles and programs import by them."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "ccda_dask."
# The modules that went from one folder to another. One that was renamed has "old:new".
_MOVES = {
    ("", "core."): "errors probabilities seeds status",
    ("", "population."): "assessment equilibrium",
    ("advice.", "advice."): "implied:implied_ra trust:warnings",
    ("advice.", "forecast."): "catch_options",
    ("advice.", "pstar."): "buffers comparable:matching_units projection sigma",
    ("analysis.", "analysis."): "chances:model_probabilities sweep:weights_by_quantity",
    ("cli.", "cli."): "retro:reruns",
    ("experiments.", "experiments.papers."): "order_means selectivity true_states",
    ("fitting.", "fitting.laplace."): "band marginal",
    ("fitting.", "fitting.solvers."): "derivatives large newton posterior program quasi_newton "
    "search",
    ("fitting.", "fitting.xla."): "cache compiler libraries logarithm",
    ("models.", "compute."): "history",
    ("models.", "models.bases."): "built_in likelihood state_space surveys",
    ("models.", "models.biomass."): "beverton_holt production recruitment stock",
    ("models.", "models.engine."): "base_fit batch binding padding prior_effects programs "
    "redrawing state_binding state_equations",
    ("models.", "models.terms."): "parameters",
    ("readers.", "readers.tables."): "aspic files numerals sections table table_layout times",
    ("study.", "readers."): "estimates series ss3_report",
    ("study.", "readers.stock."): "at_age catches columns index_errors indices names sheet "
    "stock:arrays totals",
    ("study.", "readers.tables."): "files numerals table",
}
MOVED = {
    _PREFIX + old + name.partition(":")[0]: _PREFIX + new + name.rpartition(":")[2]
    for (old, new), names in _MOVES.items()
    for name in names.split()
}


class FormerPaths:
    """A finder for `sys.meta_path`, which gives the very module that has moved, and no copy."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        """Claim a former path."""
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave Python to make the placeholder."""

    def exec_module(self, placeholder: ModuleType) -> None:
        """Put the module in its placeholder's stead."""
        sys.modules[placeholder.__name__] = import_module(MOVED[placeholder.__name__])
