"""Studies of a folder of Lowestoft files: their keys, and the default ensemble by age."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ccda_dask.core.errors import collected, warn
from ccda_dask.readers.lowestoft.config import read_sam_config
from ccda_dask.readers.lowestoft.folder import read_folder
from ccda_dask.readers.lowestoft.names import CONFIG
from ccda_dask.readers.stock.arrays import Reading
from ccda_dask.readers.stock.keys import Spec
from ccda_dask.study.spec import checked

TYPE = "state-space-age"
# The thesis's sigma of spawning biomass among the assessments of one stock is 0.403.
_MODEL_ERROR = 0.4
_LOW_M, _HIGH_M = 0.8, 1.25
# The data can choose between two processes, but not among levels of natural mortality.
_GROUPS = {("base", "other-process"): 0.6, ("low-m",): 0.2, ("high-m",): 0.2}
# Beyond this many, the Monte Carlo error of the OFL is a trifle beside the model error.
_REPLICATES = 128
# A curve ties together as many years as the recruits are old, at the square of that in time.
_OLDEST_ON_A_CURVE = 2


class LowestoftSpec(Spec):
    """``[data]``, for a folder of Lowestoft files."""

    lowestoft: str
    weights: dict[str, str] = {}


class _Document(Spec):
    data: LowestoftSpec


def folder_of(
    document: Mapping[str, Any], home: Path, source: str
) -> tuple[Mapping[str, Any], Reading]:
    """Return a study without its Lowestoft folder, and what is read from that, if it names one."""
    keys = document.get("data")
    if not (isinstance(keys, Mapping) and "lowestoft" in keys):
        return document, Reading({}, [])
    spec = checked(_Document, {"data": keys}, source).data
    weights = {fleet: home / name for fleet, name in spec.weights.items()}
    rest = {name: table for name, table in document.items() if name != "data"}
    with collected() as notices:
        data, summary = read_folder(home / spec.lowestoft, weights)
    for notice in notices:
        warn(notice.code, str(notice))
    return rest, Reading(data, summary, assumptions=notices)


def default_by_age(
    folder: Path, first_age: int, references: Mapping[str, float]
) -> tuple[dict[str, Any], list[str]]:
    """Return the study of a folder, with paths from that folder, and lines that describe it.

    docs/state-space-age.md gives the reasons.
    """
    has_config = os.path.lexists(folder / CONFIG)
    own = read_sam_config(folder / CONFIG) if has_config else {}
    curve = "beverton-holt" if first_age <= _OLDEST_ON_A_CURVE else "constant"
    is_walk = own.get("recruitment", "random-walk") == "random-walk"
    other: dict[str, Any] = {
        "recruitment": curve if is_walk else "random-walk",
        "f_correlation": "equal" if own.get("f_correlation", "ar1") == "ar1" else "ar1",
    }
    other |= {"recruitment_breaks": []} if own.get("recruitment_breaks") else {}
    models = [
        {"name": "base"},
        {"name": "low-m", "m_multiplier": _LOW_M},
        {"name": "high-m", "m_multiplier": _HIGH_M},
        {"name": "other-process", **other},
    ]
    groups = [{"p": p, "models": list(names)} for names, p in _GROUPS.items()]
    document = {
        "data": {"lowestoft": "."},
        "model_defaults": {
            "type": TYPE,
            **({"config": CONFIG} if has_config else {}),
            **references,
        },
        "models": models,
        "run": {
            "replicates": _REPLICATES,
            "drop_failed": True,
            "series": ["ssb_series", "fbar_series"],
        },
        "analysis": {"model_error": _MODEL_ERROR, "cap": "max_abc", "p": groups},
    }
    setup = (
        f"as {CONFIG} sets it up" if has_config else f"with the usual keys, for want of a {CONFIG}"
    )
    return document, [
        f"Models: 'base' is the state-space model {setup}. 'low-m' and 'high-m' have {_LOW_M:g} "
        f"and {_HIGH_M:g} times its natural mortality. 'other-process' has {other['recruitment']} "
        f"recruitment, and {other['f_correlation']} correlations among the changes in F.",
        f"The model error is {_MODEL_ERROR:g} unless you set another. That is the log-sd of "
        "spawning biomass among assessments of one stock, in Privitera-Johnson's thesis (2019).",
    ]
