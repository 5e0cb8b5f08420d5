"""What each figure draws from, and how that is made when it is given a cube."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import xarray as xr

from ccda_dask.advice.harvest import advise
from ccda_dask.advice.status_by_year import status_by_year
from ccda_dask.analysis.mass import mass_function
from ccda_dask.analysis.selection import ensemble
from ccda_dask.analysis.tables import risk_tables
from ccda_dask.analysis.validation import cross_validate
from ccda_dask.core.errors import InputError
from ccda_dask.cube.evidence import part_of
from ccda_dask.forecast.catch_options import catch_options
from ccda_dask.plot import style


def is_cube(given: Any) -> bool:
    """Say whether something is a cube of fits, and not a result."""
    return isinstance(given, xr.Dataset) and {"status", "pivot", "candidate"} <= set(
        given.variables
    )


class Source(NamedTuple):
    """A kind of result: what makes it, a variable that marks it, and how a cube gives it."""

    maker: str
    mark: str
    of_cube: Callable[[xr.Dataset], xr.Dataset]

    def __call__(self, given: Any, variable: str, holders: str = "") -> xr.Dataset:
        """Return the result, computed, if it has the variable, which only some ``holders`` do."""
        maker = self.maker + f", for a store of {holders}" * bool(holders)
        if is_cube(given):
            given = self.of_cube(ensemble(given))
            if variable not in given:
                raise InputError(
                    f"This figure needs {variable!r}, which this cube cannot give. It comes from "
                    f"{maker}."
                )
        is_of_kind = isinstance(given, xr.Dataset) and self.mark in given.variables
        return style.checked(given if is_of_kind else None, variable, f"{maker}, or a cube")


def _advised(function: Callable[..., xr.Dataset], cube: xr.Dataset) -> xr.Dataset:
    return function(cube, advise(cube))


FITS = Source("open_fits", "model", partial(part_of, name="fits"))
RETROSPECTIVE = Source(
    "retrospective (ccda retro --store)", "peel", partial(part_of, name="retrospective")
)
LEFT_OUT = Source(
    "leave_out (ccda leave-out --store)", "left_out", partial(part_of, name="left_out")
)
ADVICE = Source("advise", "ofl", advise)
WEIGHTS = Source("decide, average or advise", "weight", advise)
MASS = Source("mass_function", "mass", partial(_advised, mass_function))
RISKS = Source("risk_tables", "ra", partial(_advised, risk_tables))
COURSE = Source("status_by_year", "statistic", partial(_advised, status_by_year))
OPTIONS = Source("catch_options", "label", partial(_advised, catch_options))
VALIDATION = Source("cross_validate", "fold", cross_validate)
