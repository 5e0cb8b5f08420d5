"""What the name of a column, or of a series in a long table, says that it holds."""

import re
from functools import lru_cache

from ccda_dask.readers.table import bare, folded

# The columns of a long table that name its series, the most telling first.
LABELS = (
    "variable", "slot", "qname", "cname", "quantity", "parameter", "type", "label", "series",
    "name", "survey", "survey name", "index", "index name", "fleet name", "fleet", "fishery",
    "gear", "metier", "sector", "category", "catch category", "country", "flag", "area", "region",
    "division", "subarea", "zone", "unit", "sex",
)  # fmt: skip
VALUES = ("value", "values", "data", "obs", "observation")
# Rows that differ in one of these are never added up.
STOCKS = (
    "stock", "stock name", "stock id", "stock code", "fishstock", "fish stock", "stockkeylabel",
    "species", "assessment", "assessment year", "assessmentyear", "scenario", "run", "iter",
)  # fmt: skip
TIMES = ("timing", "date", "time", "month", "quarter", "qtr", "season", "seas")
# spict's lists, as R writes them: obsI2 is observed at timeI2.
SPICT = re.compile(r"obs ?([cie])( ?\d*)")
SPICT_TIMES = {f"time{kind}{at}" for kind in "cie" for at in ("", "1", " 1")}
LOWER, UPPER = (
    {"lower", "lo", "low", "lwr", "lcl", "lci"},
    {"upper", "hi", "high", "upr", "ucl", "uci"},
)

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
_ERRORS = {"se", "sd", "cv", "err", "error", "stderr", "stdev", "logse", "logsd", "stdevfac"}
_VARIANCE = {"var", "variance"}
_COUNTS = {"effort", "records", "n", "samples", "hauls", "tows", "hooks", "days", "id"}
_NO_WEIGHT = {
    "per", "rate", "ratio", "percent", "pct", "share", "f", "pressure", "n", "numbers", "wt", "tac",
    "advice", "agreed", "predicted", "value", "price", "effort", "cpue", "lpue", "index",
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


def is_bound(name: str) -> bool:
    """Say whether a name is that of one end of an interval."""
    return bool(words(name) & (LOWER | UPPER))


def is_variance(name: str) -> bool:
    """Say whether a name is that of a variance."""
    return bool(words(name) & _VARIANCE)


def is_error(name: str) -> bool:
    """Say whether a name is that of a standard error, a CV, a variance or a bound."""
    return bool(words(name) & _ERRORS) or is_variance(name) or is_bound(name)


def is_time(name: str) -> bool:
    """Say whether a name is that of a time within the year."""
    return bool(words(name) & {*TIMES})


def is_effort(name: str) -> bool:
    """Say whether a name is that of fishing effort."""
    is_spicts = (match := SPICT.fullmatch(bare(name))) and match[1] == "e"
    said = words(name)
    return bool(is_spicts or "effort" in said) and not (is_error(name) or said & {"per", "catch"})


def is_usual_catch(name: str) -> bool:
    """Say whether a name is one of the plain ones for a catch."""
    return bool(_USUAL_CATCH.fullmatch(bare(name))) and not is_error(name)


def speaks_of_catch(name: str) -> bool:
    """Say whether a name has a word for catches, landings or discards."""
    return is_usual_catch(name) or bool(words(name) & (_WHOLE | _PART | _SCRAPS))


def is_catch(name: str) -> bool:
    """Say whether a name may be that of the catch, or of a part of it."""
    is_other = is_error(name) or is_time(name) or words(name) & _NO_WEIGHT or "%" in name
    return is_usual_catch(name) or (speaks_of_catch(name) and not is_other)


def is_whole_catch(name: str) -> bool:
    """Say whether a name claims all that was caught, as landings and discards do not."""
    return is_catch(name) and not words(name) & (_PART | _SCRAPS)


def is_scrap(name: str) -> bool:
    """Say whether a name is that of discards or the like, which are never the whole catch."""
    return bool(words(name) & _SCRAPS) and not words(name) & _WHOLE


def is_total(name: str) -> bool:
    """Say whether a name is only that of a sum."""
    return bare(name) in {"total", "totals", "all", "sum", "annual", "all fleets", "all gears"}


def may_be_index(name: str) -> bool:
    """Say whether a name speaks of no error, effort or time."""
    said = words(name)
    is_other = said & (_ERRORS | _VARIANCE | _COUNTS | {"lower", "upper", "lo", "hi"})
    is_period = said & {"month", "season"} or bare(name) in TIMES or "timing" in said
    return not (is_other or is_period or is_effort(name))


def is_usual_index(name: str) -> bool:
    """Say whether a name is one of the plain ones for an index."""
    return bool(_USUAL_INDEX.fullmatch(bare(name))) and may_be_index(name) and not is_bound(name)


def is_index(name: str) -> bool:
    """Say whether a name has a word for an index, and none for anything else."""
    if "per" in words(name) and {"catch", "effort"} <= words(name):
        return not is_error(name)
    is_other = not may_be_index(name) or is_bound(name) or "date" in words(name)
    return is_usual_index(name) or (bool(words(name) & _INDEX) and not is_other)


def stock_size_rank(name: str) -> int | None:
    """Return the place among `STOCK_SIZES` of an assessment's estimate of biomass, if it is one."""
    if not may_be_index(name) or is_bound(name) or speaks_of_catch(name):
        return None
    return next((at for at, each in enumerate(STOCK_SIZES) if each <= words(name)), None)
