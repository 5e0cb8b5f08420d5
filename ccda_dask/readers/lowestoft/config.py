"""The configuration that SAM saves, as the keys of a state-space model by age."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ccda_dask.core.errors import InputError, suggestion
from ccda_dask.readers.lowestoft.lines import Line, read_lines

_F_CORRELATIONS = ("independent", "equal", "ar1")
_RECRUITMENTS = ("random-walk", "ricker", "beverton-holt", "constant")
# The settings that the model lacks: the values that switch each off, and what it would ask for.
_LACKING = {
    "obsLikelihoodFlag": (["LN"], "a likelihood other than the lognormal"),
    "keyBiomassTreat": (["-1", "0", "NA"], "an index of something other than spawning biomass"),
    "obsCorStruct": (["ID", "AR"], "unstructured correlations of the observations"),
    "predVarObsLink": (["-1", "NA"], "a variance that depends on the prediction"),
    "fracMixF": (["0"], "heavy tails in the changes of F"),
    "fracMixN": (["0"], "heavy tails in the numbers at age"),
    "fracMixObs": (["0"], "heavy tails in the observations"),
    "stockWeightModel": (["0"], "random stock weights"),
    "catchWeightModel": (["0"], "random catch weights"),
    "matureModel": (["0"], "random maturity"),
    "mortalityModel": (["0"], "random natural mortality"),
    "keyXtraSd": ([], "further variances for chosen observations"),
    "keyVarLogP": ([], "components of the stock"),
    "logNMeanAssumption": (["0"], "a bias correction of the numbers at age"),
    "initState": (["0"], "a distribution for the first year's states"),
}
# These have no effect while those above are off, and the recruitment is of a kind that we have.
_IDLE = (
    *("keyStockWeightMean", "keyStockWeightObsVar", "keyCatchWeightMean", "keyCatchWeightObsVar"),
    *("keyMatureMean", "keyMortalityMean", "keyMortalityObsVar", "hockeyStickCurve"),
)
_NEEDED = ("minAge", "maxAge", "keyLogFsta", "keyLogFpar", "keyVarF", "keyVarLogN", "keyVarObs")
_OPTIONAL = (
    *("maxAgePlusGroup", "corFlag", "keyQpow", "keyCorObs", "stockRecruitmentModelCode"),
    *("noScaledYears", "keyScaledYears", "keyParScaledYA", "fbarRange", "fixVarToWeight"),
    "constRecBreaks",
)


@dataclass(frozen=True)
class _Setting:
    """The line that names a setting, and those of its values."""

    name: str
    heading: Line
    lines: list[Line]

    def error(self, problem: str) -> InputError:
        return self.heading.error(f"{self.name} {problem}")

    def lacking(self, what: str) -> InputError:
        return self.error(
            f"asks for {what}, which this model does not have. Switch that off, knowing that the "
            "fit will then differ from SAM's."
        )

    @property
    def words(self) -> list[str]:
        return [cell for line in self.lines for cell in line.cells]

    def keys(self, count: int | None = None) -> list[int]:
        """Return all the whole numbers, with -1 for NA, and check how many there are."""
        keys = []
        for line in self.lines:
            for value in line.values(len(line.cells), f"the values of {self.name}"):
                if not (np.isnan(value) or value.is_integer()):
                    raise line.error(f"{self.name} takes whole numbers, not {value:g}.")
                keys.append(int(value) if value >= 0 else -1)
        if count not in (None, len(keys)):
            raise self.error(f"needs {count} values, but has {len(keys)}.")
        return keys

    def rows(self, columns: int, count: int | None = None) -> list[list[int]]:
        for line in (line for line in self.lines if len(line.cells) != columns):
            raise line.error(f"a row of {self.name} needs {columns} values, not {len(line.cells)}.")
        if count not in (None, len(self.lines)) or not (self.lines or count == 0):
            raise self.error(f"needs {count or 'some'} rows, but has {len(self.lines)}.")
        return np.reshape(self.keys(), (-1, columns)).tolist()

    def choice(self, names: tuple[str, ...], what: str) -> str:
        (code,) = self.keys(1)
        if not 0 <= code < len(names):
            raise self.lacking(f"{what} of code {self.words[0]}")
        return names[code]

    def switches(self, counts: tuple[int, ...]) -> list[bool]:
        keys = self.keys()
        if len(keys) not in counts or set(keys) - {0, 1}:
            raise self.error("needs a 0 or a 1: either once, or for each fleet.")
        return list(map(bool, keys))


def _settings(path: Path) -> dict[str, _Setting]:
    settings: dict[str, _Setting] = {}
    known, current = (*_NEEDED, *_OPTIONAL, *_LACKING, *_IDLE), None
    for line in read_lines(path):
        if line.text.startswith("$"):
            name, *values = line.text[1:].strip(";,").split(maxsplit=1) or [""]
            if name not in known:
                nearest = suggestion(name, known).partition("The choices")[0]
                raise line.error(f"this model has no setting {name!r}. {nearest}Remove it.")
            if name in settings:
                raise line.error(f"{name} is also set at line {settings[name].heading.number}.")
            current = settings[name] = _Setting(name, line, [])
            current.lines.extend(Line(path, line.number, text) for text in values)
        elif current is None:
            raise line.error("expected the name of one of SAM's settings, such as $minAge.")
        else:
            current.lines.append(line)
    if absent := [name for name in _NEEDED if name not in settings]:
        raise InputError(f"{path} does not set ${absent[0]}. Save it again with SAM's saveConf.")
    for name, (off, what) in _LACKING.items():
        words = settings[name].words if name in settings else []
        if {word.removesuffix(".0") for word in words} - set(off):
            raise settings[name].lacking(what)
    return settings


def _correlations(settings: dict[str, _Setting], fleets: int, ages: int) -> list[list[int]]:
    """Return the keys between ages, which count only in a fleet whose structure is AR."""
    structure = settings.get("obsCorStruct")
    kinds = structure.words if structure else ["ID"] * fleets
    if structure and len(kinds) != fleets:
        raise structure.error(f"needs a value for each of the {fleets} fleets.")
    if structure is None or "AR" not in kinds:
        return [[-1] * (ages - 1)] * fleets
    if "keyCorObs" not in settings:
        raise structure.error("has a fleet that is AR, so set $keyCorObs too.")
    table, variances = settings["keyCorObs"], settings["keyVarObs"].rows(ages)
    rows = table.rows(ages - 1, fleets)
    for kind, row, line, observed in zip(kinds, rows, table.lines, variances, strict=True):
        gaps = zip(line.cells, observed, observed[1:], strict=False)
        if kind == "AR" and any(cell == "NA" and min(pair) >= 0 for cell, *pair in gaps):
            raise line.error("this fleet is AR, so it needs a key between each two of its ages.")
        row[:] = row if kind == "AR" else [-1] * len(row)
    return rows


def read_sam_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read SAM's ``model.cfg``, as the keyword arguments of `StateSpaceAge`.

    A setting that the model does not have is refused by name, unless it is switched off.
    """
    settings = _settings(Path(path))
    (youngest,), (oldest,) = settings["minAge"].keys(1), settings["maxAge"].keys(1)
    if not 0 <= youngest < oldest:
        raise settings["maxAge"].error("must be above minAge, and that 0 or more.")
    ages = oldest - youngest + 1
    f_keys = settings["keyLogFsta"].rows(ages)
    if np.max(f_keys[1:], initial=-1) >= 0:
        raise settings["keyLogFsta"].lacking("several catch fleets")
    fleets = len(f_keys)
    keys: dict[str, Any] = {
        "ages": [youngest, oldest],
        "f_keys": f_keys[0],
        "f_variance_keys": settings["keyVarF"].rows(ages, fleets)[0],
        "n_variance_keys": settings["keyVarLogN"].keys(ages),
        "catchability_keys": settings["keyLogFpar"].rows(ages, fleets)[1:],
        "variance_keys": settings["keyVarObs"].rows(ages, fleets),
        "correlation_keys": _correlations(settings, fleets, ages),
    }
    readers: dict[str, tuple[str, Any]] = {
        "maxAgePlusGroup": ("plus_groups", lambda given: given.switches((1, fleets))),
        "fixVarToWeight": ("weights_are_variances", lambda given: given.switches((1, fleets))),
        "corFlag": ("f_correlation", lambda given: given.choice(_F_CORRELATIONS, "correlations")),
        "keyQpow": ("power_keys", lambda given: given.rows(ages, fleets)[1:]),
        "fbarRange": ("fbar_ages", lambda given: given.keys(2)),
        "stockRecruitmentModelCode": (
            "recruitment",
            lambda given: given.choice(_RECRUITMENTS, "recruitment"),
        ),
    }
    keys |= {key: read(settings[name]) for name, (key, read) in readers.items() if name in settings}
    if keys.get("recruitment") == "constant" and (breaks := settings.get("constRecBreaks")):
        keys["recruitment_breaks"] = breaks.keys()
    if (scaling := settings.get("noScaledYears")) and (count := scaling.keys(1)[0]) > 0:
        if not settings.keys() >= {"keyScaledYears", "keyParScaledYA"}:
            raise scaling.error("is above 0, so set $keyScaledYears and $keyParScaledYA too.")
        keys["scaled_years"] = settings["keyScaledYears"].keys(count)
        keys["scale_keys"] = settings["keyParScaledYA"].rows(ages, count)
    return keys
