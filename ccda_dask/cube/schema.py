"""The cube's variables, each declared once. The store's layout and its docs derive from these."""

import re
from dataclasses import dataclass, field
from typing import Any

from ccda_dask.core.errors import InputError, listing
from ccda_dask.core.rules import CURRENT
from ccda_dask.core.status import Status

FORMAT_VERSION = CURRENT.format_version
DIMS = ("pivot", "candidate", "replicate")


@dataclass(frozen=True)
class Variable:
    """An array of the store. ``dtype`` is a NumPy name, or ``str`` for variable-length text."""

    name: str
    dims: tuple[str, ...]
    dtype: str
    meaning: str
    extra: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def attrs(self) -> dict[str, Any]:
        """The CF attributes."""
        return {"long_name": self.meaning, **self.extra}

    @property
    def fill(self) -> Any:
        """The value of a cell that holds nothing."""
        return {"float64": float("nan"), "str": ""}.get(self.dtype, 0)


STATUS = Variable(
    "status",
    DIMS,
    "int8",
    "how the fit ended",
    {
        "flag_values": [int(status) for status in Status],
        "flag_meanings": " ".join(status.label for status in Status),
    },
)
DIAGNOSTICS = (
    Variable("nll", DIMS, "float64", "negative log-likelihood"),
    Variable("max_gradient", DIMS, "float64", "largest absolute gradient"),
    Variable("min_eigenvalue", DIMS, "float64", "smallest eigenvalue of the Hessian"),
)
MESSAGE = Variable("log/message", DIMS, "str", "what a failed fit said")
COORDINATES = (
    Variable("pivot", ("pivot",), "str", "the model that simulated the data"),
    Variable("candidate", ("candidate",), "str", "the model that was fitted"),
    Variable("replicate", ("replicate",), "int64", "the simulated data set, counted from 0"),
)
BASE = (
    Variable("base_nll", ("pivot",), "float64", "negative log-likelihood of the base fit"),
    Variable("base_max_gradient", ("pivot",), "float64", "largest gradient of the base fit"),
    Variable("base_min_eigenvalue", ("pivot",), "float64", "smallest eigenvalue of the base fit"),
    Variable("base_message", ("pivot",), "str", "what the base fit said"),
    Variable("n_parameters", ("pivot",), "int64", "parameters estimated; 0 if not known"),
    Variable("n_observations", ("pivot",), "int64", "observations fitted; 0 if not known"),
    Variable("fitted_data", ("pivot",), "str", "fingerprint of the observations fitted"),
    Variable(
        "p", ("pivot",), "float64", "the study's probability of the model; NaN if it has none"
    ),
)
EFFECTIVE_PARAMETERS = Variable(
    "base_effective_parameters",
    ("pivot",),
    "float64",
    "parameters that the data decide; NaN without priors or penalties",
)
FITTED = {
    name: Variable(f"fitted/{name}", ("pivot", "year", *more), "float64", meaning)
    for name, more, meaning in (
        ("predicted", ["index"], "the median of each index"),
        ("expected", ["index"], "that median, from earlier years alone in a state-space model"),
        ("log_sd", ["index"], "the log-scale standard deviation of each index around that"),
        ("biomass", [], "biomass, or spawning biomass where ages are modelled"),
        ("biomass_log_sd", [], "the standard error of its logarithm"),
        ("b_bmsy", [], "that biomass over its level at MSY"),
        ("f_fmsy", [], "the rate of fishing over its level at MSY"),
        ("selectivity", ["age"], "the fishery's selectivity"),
        ("b_blim", [], "that biomass over the user's Blim"),
        ("fbar", [], "the mean fishing mortality of the stated ages, up to the last catch"),
        ("fbar_log_sd", [], "the standard error of its logarithm"),
        ("recruitment", [], "the number of the youngest age"),
        ("recruitment_log_sd", [], "the standard error of its logarithm"),
        ("catch", [], "the weight that the estimated fishing takes from the estimated stock"),
        ("predicted_at_age", ["fleet", "age"], "the median of each number or share at age"),
        ("residual_at_age", ["fleet", "age"], "its standardised residual"),
        ("level_residual", ["fleet"], "the log residual that a survey's ages share, a step ahead"),
        ("level_log_sd", ["fleet"], "the standard deviation of that"),
    )
} | {
    f"curve_{name}": Variable(f"fitted/curve_{name}", ("pivot", "point"), "float64", meaning)
    for name, meaning in (
        ("biomass", "spawning biomass, along the stock-recruit curve"),
        ("recruitment", "the curve's median recruitment"),
    )
}
NEXT_FITTED = {
    f"next_{name}": Variable(
        f"fitted/next_{name}", ("pivot", "index"), "float64", f"{name}, after the last catch"
    )
    for name in ("predicted", "expected", "log_sd")
}
GROUPS = ("observed", "simulated", "parameters", "fitted", "log")
RESERVED = {
    *(variable.name for variable in (STATUS, *DIAGNOSTICS, *COORDINATES, *BASE)),
    *GROUPS,
    "message",
    "year",
    "age",
}


def axis_of(name: str) -> str:
    """Name the dimension of a quantity that has several values for each fit."""
    return "age" if name.endswith("_at_age") else "year"


def estimate(name: str, *, series: bool = False) -> Variable:
    """Declare the bootstrap estimates of a quantity."""
    return Variable(name, DIMS + (axis_of(name),) * series, "float64", f"estimates of {name}")


def base_estimate(name: str, *, series: bool = False) -> Variable:
    """Declare the estimates of a quantity from the observed data."""
    dims = ("pivot",) + (axis_of(name),) * series
    return Variable(f"base_{name}", dims, "float64", f"estimate of {name} from the observed data")


def base_error(name: str) -> Variable:
    """Declare the standard errors of a quantity's base estimates."""
    return Variable(
        f"base_{name}_se", ("pivot",), "float64", f"standard error of the base estimate of {name}"
    )


def check_quantity_names(names: Any) -> None:
    """Refuse names that cannot be variables of the cube, and folders of its store."""
    seen: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str) or not re.fullmatch(r"[^\W_][\w.%+-]*(?<!\.)", name):
            raise InputError(
                f"{name!r} cannot name a quantity. Use letters, digits and underscores."
            )
        folded = name.lower()
        if folded in RESERVED or folded.startswith("base_") or folded == "zarr.json":
            raise InputError(
                f"{name!r} cannot name a quantity, since the cube uses {listing(sorted(RESERVED))} "
                "and names that start with 'base_'. Rename it."
            )
        if seen.setdefault(folded, name) != name:
            raise InputError(
                f"The quantities {seen[folded]!r} and {name!r} differ only in case, which some "
                "file systems ignore. Rename one."
            )
