"""Reading an assessment from the Report.sso of Stock Synthesis 3.24 or 3.30."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ccda_dask.core.arrays import Array
from ccda_dask.core.errors import InputError, warn
from ccda_dask.core.status import MAX_GRADIENT
from ccda_dask.population.assessment import Assessment
from ccda_dask.readers.tables import files

_VERSION_3_24 = {"gender": "sex", "year": "yr", "mat_bio": "mat_f_wtatage", "submorph": "platoon"}
_AGREEMENT = 0.01


def is_report(text: str) -> bool:
    """Tell a Stock Synthesis output by its first line."""
    return bool(re.match(r"\s*(#V3\.\d\d|SS-V3\.\d\d)", text))


class _Report:
    """The report's tables, as text with lower-case headings."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.text = files.decoded(path, files.read_bytes(path))
        if not re.match(r"\s*#V3\.(24|30)", self.text):
            raise self.error("is not a Report.sso of Stock Synthesis 3.24 or 3.30.")

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path} {problem}")

    def unhandled(self, what: str) -> InputError:
        return self.error(f"is of {what}, which cannot be projected. Give a plain table instead.")

    def table(self, title: str, first_heading: str) -> pd.DataFrame:
        """Return a section's rows. One that no blank line follows was cut short."""
        preamble = rf"(?im)^{title}(?:_with\S+)?(?: .*)?\n(?:.*\n){{0,8}}?"
        section = rf"({first_heading} .*\n(?:[ \t]*\S.*\n)*)\s*\n\s*\S"
        sections = re.findall(preamble + section, self.text)
        if not sections:
            raise self.error(
                f"has no whole {title} table. It is truncated, or was written without detailed "
                "output. Run Stock Synthesis to the end, with detailed output set to 1."
            )
        header, *lines = (line.split() for line in sections[-1].splitlines())
        names = [_VERSION_3_24.get(name, name) for name in map(str.lower, header)]
        rows = [(line + [""] * len(names))[: len(names)] for line in lines]
        return pd.DataFrame(rows, columns=names)

    def setting(self, name: str, default: float) -> float:
        match = re.search(rf"(?m)^{name}:? +([\d.]+(?:e[+-]?\d+)?)", self.text)
        return float(match[1]) if match else default


def _by_year(rows: pd.DataFrame, years: Array, sexes: list[str], ages: list[str]) -> Array:
    """Return values on (year, sex, age). A year that is not listed is as the one before."""
    rows = rows.assign(yr=rows["yr"].astype(int)).drop_duplicates(["yr", "sex"], keep="last")
    planes = []
    for sex in sexes:
        values = rows[rows["sex"] == sex].set_index("yr")[ages].astype(float).sort_index()
        planes.append(values.reindex(years, method="ffill" if len(values) > 1 else "nearest"))
    return np.stack(planes, axis=1)


def _refuse_structure(report: _Report, numbers: pd.DataFrame, series: pd.DataFrame) -> None:
    for column, what in ("seas", "seasonal model"), ("area", "multi-area model"):
        if max(series[column].nunique(), numbers[column].nunique()) > 1:
            raise report.unhandled(f"a {what}")
    if numbers["morph"].nunique() > numbers["sex"].nunique():
        raise report.unhandled("a model with several growth patterns, platoons or settlements")
    if any(str(name).startswith("hrate:") for name in series):
        raise report.unhandled("a model with Pope's approximation (F method 1)")


def _fleet(selex: pd.DataFrame, fleet: str, f: Array, grid: Any) -> list[Array]:
    """Return a fleet's deadly F, and for each death the weight landed and the weight killed."""
    mine = selex[selex["fleet"] == fleet]

    def factor(name: str) -> Array | None:
        rows = mine[mine["factor"] == name]
        return _by_year(rows, *grid) if len(rows) else None

    def share(part: str, whole: str) -> Any:
        # The report gives these for the forecast alone.
        top, bottom = factor(part), factor(whole)
        return 1.0 if top is None or bottom is None else top / np.where(bottom > 0, bottom, 1)

    selected, weight = (_by_year(mine[mine["factor"] == n], *grid) for n in ("Asel2", "bodywt"))
    caught, dead = f[:, None, None] * selected, factor("Fdead")
    dead = caught * share("dead_nums", "sel_nums") if dead is None else dead
    per_death = caught * weight / np.where(dead > 0, dead, 1)
    return [dead, *(per_death * share(part, "sel*wt") for part in ("sel*ret*wt", "dead*wt"))]


def _assessment(report: _Report, stock: str, name: str) -> Assessment:
    series = report.table("TIME_SERIES", "Area")
    numbers = report.table("NUMBERS_AT_AGE", "Area")
    _refuse_structure(report, numbers, series)
    selex = report.table("AGE_SELEX", "Factor")
    biology = report.table("Biology_at_age_in_endyr", "Seas")
    parameters = report.table("PARAMETERS", "Num").set_index("label")
    if "SR_BH_steep" not in parameters.index:
        raise report.unhandled("a model whose recruitment is not the standard Beverton-Holt")
    if "Herm_Infl_age" in parameters.index:
        raise report.unhandled("a model with sex change")

    gradient = report.setting("Convergence_Level", 0)
    if gradient > MAX_GRADIENT or "not positive def" in report.text[:5000]:
        warn(
            "assessment",
            f"{report.path} has a large gradient or a failed Hessian, so its fit may not have "
            f"converged.",
        )
    if pd.to_numeric(parameters["value"].filter(regex="^SR_regime")).any():
        warn(
            "assessment",
            f"{report.path} has a shift in its recruitment regime, which projections leave out.",
        )

    numbers, history = numbers[numbers["beg/mid"] == "B"], series[series["era"] == "TIME"]
    years, ages = history["yr"].to_numpy(int), [c for c in numbers.columns if str(c).isdecimal()]
    sexes = sorted(numbers["sex"].unique())
    grid = years, sexes, ages
    r0 = numbers[numbers["era"] == "VIRG"]["0"].astype(float).sum()
    if not r0 > 0:
        raise report.unhandled("a model whose recruits settle after the start of their year")

    def final(column: str) -> Array:
        values = np.stack([biology[biology["sex"] == sex][column].to_numpy(float) for sex in sexes])
        return np.tile(values, (years.size, 1, 1))

    yearly = re.search(r"(?m)^Natural_Mortality report.*\n.*\nArea ", report.text)
    females = np.array([sex == "1" for sex in sexes])[:, None]
    fecund = _by_year(selex[selex["factor"] == "Fecund"], years, ["1"], ages)
    is_empirical = report.setting(r"Empirical_wt_at_age\(0,1\)", 0)
    has_weights = not is_empirical and "mat_f_wtatage" in biology and final("mat_f_wtatage").any()
    if not has_weights:
        warn(
            "assessment",
            f"{report.path} gives no weights of mature fish, so its spawning output stands for its "
            "spawning biomass. Check that it is a weight, and not a number of eggs.",
        )
    fleets = [str(name).removeprefix("f:_") for name in history if str(name).startswith("f:_")]
    by_fleet = (_fleet(selex, n, history[f"f:_{n}"].to_numpy(float), grid) for n in fleets)
    dead, landed, killed = zip(*by_fleet, strict=True)
    errors = parameters["parm_stdev"].filter(regex=r"(RecrDev|ForeRecr)_\d+$")
    errors = pd.to_numeric(errors, errors="coerce").set_axis([int(n[-4:]) for n in errors.index])
    assessment = Assessment(
        stock,
        name,
        years,
        np.array(ages, int),
        _by_year(numbers[numbers["era"] == "TIME"], *grid),
        _by_year(report.table("Natural_Mortality", "Area"), *grid) if yearly else final("m"),
        fecund * females,
        (final("mat_f_wtatage") if has_weights else fecund) * females,
        np.stack(dead, axis=1),
        np.stack(landed, axis=1),
        r0,
        float(parameters["value"]["SR_BH_steep"]),
        float(parameters["value"]["SR_sigmaR"]),
        float(series[series["era"] == "VIRG"]["spawnbio"].iloc[0]),
        errors.where(errors > 0).groupby(level=0).first().reindex(years).to_numpy(float),
        (report.setting("Spawn_month", 1) - 1) / 12,
        dead_weight=np.stack(killed, axis=1),
    )
    reported = history["spawnbio"].to_numpy(float)
    for label in parameters.index[parameters.index.str.startswith("FracFemale")][: 2 - len(sexes)]:
        # A model of one sex may count only the female share of its spawners.
        share = float(parameters["value"][label])
        if np.isclose(share * _output(assessment, -1), reported[-1], rtol=_AGREEMENT):
            shared = {n: share * getattr(assessment, n) for n in ("fecundity", "mature_weight")}
            assessment = replace(assessment, **shared)
    landings, deaths = (
        history[[f"{column}(b):_{fleet}" for fleet in fleets]].to_numpy(float).sum(axis=1)
        for column in ("retain", "dead")
    )
    return _verified(report, assessment, reported, landings, deaths)


def _output(assessment: Assessment, at: int) -> float:
    return assessment.schedule(at).spawning_biomass(1.0, assessment.numbers[at]).sum()


def _verified(
    report: _Report, assessment: Assessment, output: Array, landings: Array, deaths: Array
) -> Assessment:
    """Check what was read against the report's own spawning output, catches and survivors."""
    doubts = {}
    for at, year in enumerate(assessment.years):
        numbers = assessment.numbers[at]
        landed = assessment.schedule(at, "landings").catch(1.0, numbers).sum()
        killed = assessment.schedule(at, "deaths").catch(1.0, numbers).sum()
        pairs = {
            "spawning output": (_output(assessment, at), output[at]),
            "landings": (landed, landings[at]),
            "dead catch": (killed, deaths[at]),
        }
        if year < assessment.years[-1]:
            older = assessment.numbers[at + 1, :, 1:].sum()
            pairs["survivors"] = assessment.survivors(at).sum(), older
        for what, (ours, theirs) in pairs.items():
            if abs(ours - theirs) > _AGREEMENT * theirs + 1e-6 * landings.max():
                doubts[int(year)] = (
                    f"its tables by age give {ours:.5g} for the {what} of {year}, where its "
                    f"report has {theirs:.5g}. Retention or mortality may vary with time."
                )
    if assessment.years[-1] in doubts and len(doubts) > assessment.years.size / 2:
        raise report.unhandled(f"a model with other dynamics ({doubts[assessment.years[-1]]})")
    return replace(assessment, doubts=doubts)


def read_report(path: Path, stock: str, name: str) -> Assessment:
    """Read a model of one season, one area and one growth pattern."""
    report = _Report(path)
    try:
        return _assessment(report, stock, name)
    except InputError:
        raise
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise report.error(
            f"has a table that cannot be read ({type(error).__name__}: {error}). Its version may "
            "lay it out otherwise, or it may have been edited. Run a recent Stock Synthesis on it."
        ) from error
