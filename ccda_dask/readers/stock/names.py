"""What the name of a column, of a series in a long table, or of a file says that it holds."""

import re
from collections.abc import Collection
from functools import lru_cache
from pathlib import PurePath

from ccda_dask.readers.tables.table import bare, folded

# The columns of a long table that name its series, the most telling first. Catches add up over
# fleets and areas unasked, but another label may tell estimates of the same catch apart.
_KINDS = (
    "variable", "slot", "qname", "cname", "tsid", "quantity", "parameter", "type", "label",
    "series", "name", "survey", "index", "category", "unit",
)  # fmt: skip
_FLEETS = (
    "fleet", "fishery", "gear", "metier", "sector", "country", "flag", "area", "region", "division",
    "subarea", "zone", "sex",
)  # fmt: skip
LABELS = (*_KINDS, *_FLEETS)
VALUES = ("value", "values", "data", "obs", "observation", "tsvalue")
# Rows that differ in one of these are never added up.
STOCKS = (
    "stock", "stock name", "stock id", "stock code", "fishstock", "fish stock", "stockkeylabel",
    "species", "assessment", "assessment year", "assessmentyear", "scenario", "run", "iter",
)  # fmt: skip
TIMES = ("timing", "date", "time", "month", "quarter", "qtr", "season", "seas")
# spict's lists, as R writes them: obsI2 is observed at timeI2.
SPICT = re.compile(r"obs ?([cie])(\d*| .*)")
SPICT_TIMES = {f"time{kind}{at}" for kind in "cie" for at in ("", "1", " 1")}

_LOWER = {"lower", "lo", "low", "lwr", "lcl", "lci"}
_UPPER = {"upper", "hi", "high", "upr", "ucl", "uci"}
_PERCENTILE = re.compile(r"(?<![\d.])(?:(2[.,]5|5|10)|(97[.,]5|95|90)) ?%\W*$")
_ABBREVIATED = re.compile(r"(?<![a-z])(?:(l)|(u))(?:80|90|95)$")
_WHOLE = {"catch", "catches", "yield", "removals"}
_PART = {"landings", "landing", "landed"}
_SCRAPS = {"discards", "discard", "discarded", "bycatch", "ibc", "bms"}
_USUAL_CATCH = re.compile(
    r"(catch|catches|landings?|yield|removals|total catch)( (t|mt|kg|tonnes))?|obs ?c"
)
_USUAL_INDEX = re.compile(
    r"(((cpue|survey|abundance|biomass) )?(index|cpue|lpue|survey)|obs ?i)( ?\d+)?"
)
_INDEX = {"index", "indices", "cpue", "lpue", "survey", "abundance"}
_NO_BIOMASS = {"recruitment", "rec", "nao", "sst", "temperature", "price", "q", "date", "year"}
_ERRORS = {
    "se",
    "sd",
    "cv",
    "err",
    "error",
    "stderr",
    "stdev",
    "pse",
    "rse",
    "logse",
    "logsd",
    "stdevfac",
}
_VARIANCE = {"var", "variance"}
_EFFORT = {"effort", "eff", "esfuerzo", "esforço", "esforco", "sforzo", "aufwand"}
_COUNTS = {*_EFFORT, "records", "n", "samples", "hauls", "tows", "hooks", "days", "id"}
_EFFORT_UNITS = {
    "hours", "hrs", "trips", "boats", "vessels", "sets", "pots", "traps", "fishers", "kw", "kwdays",
    "grt", "gt", "hp", "stations", "nobs", "count", "das",
}  # fmt: skip
_UNRELATED = {
    "temperature", "temp", "sst", "nao", "amo", "pdo", "enso", "salinity", "oxygen", "chl", "rain",
    "rainfall", "wind", "depth", "lat", "latitude", "lon", "longitude", "price", "cost", "revenue",
    "usd", "eur", "fuel", "quota", "tac", "code", "key", "version", "recruitment", "recruits",
    "fbar", "mortality", "mort", "unnamed",
}  # fmt: skip
_ASSESSED = {"recruitment", "recruits", "rec", "r", "f", "fbar", "fishing pressure", "harvest rate"}
_ESTIMATES = {"est", "estimate", "estimated", "fit", "mean", "median", "biomass", "density"}
_UNITS = {"t", "mt", "kt", "kg", "tonnes", "tons", "metric", "total", "relative", "rel", "value"}
# Seasons, places, gears and programmes, by which surveys are named.
_SURVEY_WORDS = {
    "spring", "summer", "fall", "autumn", "winter", "north", "south", "east", "west", "northern",
    "southern", "eastern", "western", "inshore", "offshore", "coastal", "shelf", "slope", "bank",
    "early", "late", "trawl", "longline", "gillnet", "seine", "ll", "ps", "bb", "acoustic", "egg",
    "eggs", "larval", "aerial", "research", "logbook", "observer", "commercial", "standardised",
    "standardized", "std", "nominal", "ibts", "bts", "bits", "medits", "evhoe", "nefsc", "afsc",
    "nwfsc", "nmfs", "dfo", "idx", "ind", "fleet", "series", "ssb", "tsb", "stock",
}  # fmt: skip
_FILES = {
    "index": r"cpue|lpue|index|indices|survey|abund|biomass|catch ?rate|per unit|\b(idx|ind)\b",
    "effort": rf"effort|\b({'|'.join(sorted(_EFFORT))}|days|hours|hooks|trips|boats|vessels)\b",
    "catch": r"(?<!by)catch|landing|yield|removal|captur",
}
NOUNS = {
    "catch": "a catch", "index": "an index", "effort": "effort", "error": "an error",
    "time": "a time", "stock size": "an estimate of biomass",
}  # fmt: skip
_NO_WEIGHT = {
    "per", "rate", "ratio", "percent", "pct", "share", "pressure", "num", "number", "numbers", "wt",
    "age", "tac", "quota", "limit", "target", "advice", "agreed", "predicted", "cumulative",
    "value", "price", "usd", "eur", "lbs", "effort", "cpue", "lpue", "index",
}  # fmt: skip
# From the best stand-in for an index to the worst.
STOCK_SIZES = (
    {"stocksize"}, {"stock", "size"}, {"ssb"}, {"spawning", "biomass"}, {"tbiomass"}, {"tsb"},
    {"biomass"},
)  # fmt: skip


@lru_cache(maxsize=1 << 14)
def words(name: str) -> frozenset[str]:
    """Return a name's words. In CPUE (kg/1000 hooks), those in brackets are only a unit."""
    if re.search(r"[(\[].*(/|\bper\b)", name.lower()):
        name = re.sub(r"[(\[].*", "", name)
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", name)
    return frozenset(re.findall(r"[^\W\d]+|\d+", folded(parted)))


def label_of(name: str) -> str | None:
    """Return which of `LABELS` a heading is, as GearCode and Fleet_name are."""
    for rest in ({bare(name)}, words(name) - {"name", "code", "id", "un", "catch"}):
        if len(rest) == 1 and (label := next(iter(rest))) in LABELS:
            return label
    return None


def is_fleet(name: str) -> bool:
    """Say whether a heading is that of fleets, areas or seasons, whose catches add up."""
    return label_of(name) in _FLEETS or bare(name) in ("season", "seas")


def is_place(name: str) -> bool:
    """Say whether a heading is that of areas, which may be the strata of one survey."""
    return label_of(name) in ("area", "region", "division", "subarea", "zone")


def side(name: str) -> int:
    """Return -1 for the name of a lower bound, 1 for that of an upper one, and otherwise 0."""
    if said := words(name) & (_LOWER | _UPPER):
        return -1 if said & _LOWER else 1
    match = _PERCENTILE.search(name) or _ABBREVIATED.search(name.lower())
    return 0 if match is None else -1 if match[1] else 1


def is_bound(name: str) -> bool:
    """Say whether a name is that of one end of an interval."""
    return bool(side(name))


def is_variance(name: str) -> bool:
    """Say whether a name is that of a variance."""
    return bool(words(name) & _VARIANCE)


@lru_cache(maxsize=1 << 14)
def is_error(name: str) -> bool:
    """Say whether a name is that of a standard error, a CV, a variance or a bound."""
    return bool(words(name) & _ERRORS) or is_variance(name) or is_bound(name)


def is_time(name: str) -> bool:
    """Say whether a name is that of a time within the year."""
    return bool(words(name) & {*TIMES})


def is_period(name: str) -> bool:
    """Say whether a name is that of a time, and not of something that was seen then."""
    return bool(words(name) & {"month", "season", "timing"}) or bare(name) in TIMES


def is_effort(name: str) -> bool:
    """Say whether a name is that of fishing effort."""
    is_spicts = (match := SPICT.fullmatch(bare(name))) and match[1] == "e"
    said = words(name)
    is_other = is_error(name) or said & {"per", "catch", "cpue", "lpue"}
    return bool(is_spicts or said & _EFFORT) and not is_other


def _has_rate_unit(name: str) -> bool:
    return bool(re.search(r"[(\[].*(/|\bper\b)(?! ?(y|yr|year|a|annum)\b)", name.lower()))


def is_usual_catch(name: str) -> bool:
    """Say whether a name is one of the plain ones for a catch."""
    return bool(_USUAL_CATCH.fullmatch(bare(name))) and not (is_error(name) or _has_rate_unit(name))


def speaks_of_catch(name: str) -> bool:
    """Say whether a name has a word for catches, landings or discards, or for where some went."""
    others = {"recreational", "commercial", "unallocated", "unreported", "iuu"}
    said = words(name) & (_WHOLE | _PART | _SCRAPS | others)
    return is_usual_catch(name) or (bool(said) and not words(name) & _INDEX)


def is_catch(name: str) -> bool:
    """Say whether a name may be that of the catch, or of a part of it."""
    said = words(name)
    # FLR has catch.n for numbers, and F_landings is a mortality.
    is_other = bool(said & _NO_WEIGHT or re.search(r"%|\.n$|^f(bar)?[\W_]", name.lower()))
    is_other = is_other or is_error(name) or is_time(name) or _has_rate_unit(name)
    return is_usual_catch(name) or (bool(said & (_WHOLE | _PART | _SCRAPS)) and not is_other)


def is_whole_catch(name: str) -> bool:
    """Say whether a name claims all that was caught, as landings and discards do not."""
    return is_catch(name) and not words(name) & (_PART | _SCRAPS)


def is_scrap(name: str) -> bool:
    """Say whether a name is that of discards or the like, which are never the whole catch."""
    return bool(words(name) & _SCRAPS) and not words(name) & _WHOLE


def is_total(name: str) -> bool:
    """Say whether a name is only that of a sum."""
    return bare(name) in {"total", "totals", "all", "sum", "annual", "all fleets", "all gears"}


def is_margin(label: str) -> bool:
    """Say whether a row's label is that of a sum of other rows."""
    totals = {"total", "totals", "tot", "subtotal", "all", "sum", "combined", "annual", "year"}
    is_whole = is_usual_catch(label) and is_whole_catch(label)
    return is_whole or bool(words(label) & totals and not words(label) & {"other", "others"})


def are_shares(labels: Collection[str]) -> bool:
    """Say whether labels are those of one catch's parts: landings and discards, or the sexes."""
    if {folded(label) for label in labels} <= {"f", "m", "u", "female", "male", "females", "males"}:
        return True
    landed = [label for label in labels if not is_scrap(label)]
    return len(landed) <= 1 and all(words(label) & _PART for label in landed)


def may_be_index(name: str) -> bool:
    """Say whether a name speaks of no error, effort or time."""
    said = words(name)
    is_other = said & (_ERRORS | _VARIANCE | _COUNTS | {"lower", "upper", "lo", "hi"})
    return not (is_other or is_period(name) or is_effort(name))


def is_usual_index(name: str) -> bool:
    """Say whether a name is one of the plain ones for an index."""
    return bool(_USUAL_INDEX.fullmatch(bare(name))) and may_be_index(name) and not is_bound(name)


def is_index(name: str) -> bool:
    """Say whether a name has a word for an index, and none for anything else."""
    if "per" in words(name) and {"catch", "effort"} <= words(name):
        return not is_error(name)
    is_other = not may_be_index(name) or is_bound(name) or words(name) & _NO_BIOMASS
    return is_usual_index(name) or (bool(words(name) & _INDEX) and not is_other)


def stock_size_rank(name: str) -> int | None:
    """Return the place among `STOCK_SIZES` of an assessment's estimate of biomass, if it is one."""
    if not may_be_index(name) or is_bound(name) or speaks_of_catch(name):
        return None
    return next((at for at, needed in enumerate(STOCK_SIZES) if needed <= words(name)), None)


def is_stock_size(name: str) -> bool:
    """Say whether a name is that of an estimate of biomass, with no word of a survey."""
    return stock_size_rank(name) is not None and not is_index(name)


def is_telling(name: str) -> bool:
    """Say whether a name is that of a catch, an index or effort."""
    return is_catch(name) or is_index(name) or is_effort(name)


def is_rate(name: str) -> bool:
    """Say whether a name is that of one thing for each unit of another, as kg/tow is."""
    is_worded = bool(re.search(r"[a-z] ?/ ?\w", name.lower()) or words(name) & {"per", "rate"})
    return _has_rate_unit(name) or (is_worded and not words(name) & {"y", "yr", "year", "annum"})


def is_count(name: str) -> bool:
    """Say whether a name is that of a number of samples, or of a unit of effort."""
    is_compound = any(word.endswith(("days", "hours", "hooks", "trips")) for word in words(name))
    return bool(is_compound or words(name) & (_COUNTS | _EFFORT_UNITS)) and not is_rate(name)


def is_assessed(name: str) -> bool:
    """Say whether a name is that of something which only an assessment estimates."""
    return bare(name) in _ASSESSED or bool(words(name) & {"recruitment", "fbar"})


def is_unrelated(name: str) -> bool:
    """Say whether a name is that of something which measures neither the stock nor the catch."""
    is_label = is_fleet(name) or bare(name) in ("unit", "units", "type", "stratum", "strata")
    is_biology = bare(name) in ("age", "length", "m", "q")
    return bool(words(name) & _UNRELATED) or is_label or is_biology or is_assessed(name)


def is_logarithm(name: str) -> bool:
    """Say whether a name is that of a logarithm."""
    return bool(words(name) & {"log", "ln"}) and not words(name) & {"book", "normal", "delta"}


def is_estimate(name: str) -> bool:
    """Say whether a name is only that of an estimate or a measure, as Estimate_t is."""
    said, measures = words(bare(name)), _ESTIMATES | {"abundance"}
    return bool(said & measures) and said <= measures | _UNITS


def suggests_survey(name: str, year: str) -> bool:
    """Say whether a name is like a survey's, as NEFSC_fall and JPN_LL1 are.

    Capitals are an acronym, unless the heading of the ``year`` is in capitals too.
    """
    is_acronym = bool(re.search("[A-Z]{2}", name)) and not year.isupper()
    is_numbered = bool(re.fullmatch(r"[isuq] ?\d*", bare(name)))
    is_worded = bool(words(name) & (_SURVEY_WORDS | _ESTIMATES | _INDEX)) or is_rate(name)
    return (is_acronym or is_numbered or is_worded) and not is_total(name)


def stem_of(source: str) -> str:
    """Return a file's name without its folder and its ending, or the name of its sheet."""
    file, _, sheet = PurePath(source).name.partition("#")
    return sheet if sheet and PurePath(file).suffix else PurePath(source).stem


@lru_cache(maxsize=1 << 10)
def of_file(source: str) -> str | None:
    """Return what a file's name says that it holds, if that is one thing."""
    stem = stem_of(source)
    text = folded(re.sub(r"(?<=[a-z])(?=[A-Z\d])", " ", stem))
    text = re.sub(r"catch (per (unit )?(of )?effort|rates?)", "cpue", text)
    kinds = {kind for kind, pattern in _FILES.items() if re.search(pattern, text)}
    if words(stem) & _ERRORS and kinds <= {"index"}:
        return "error"
    if not kinds and words(stem) & (_UNRELATED | {"environment", "covariates"}) - {
        "temp",
        "version",
    }:
        return "other"
    return kinds.pop() if len(kinds) == 1 else None
