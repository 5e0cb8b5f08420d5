"""Warning of the columns that are not used, but may have been meant to be."""

from ccda_dask.core.errors import warn
from ccda_dask.readers.stock import catches, names
from ccda_dask.readers.stock.catches import Catch
from ccda_dask.readers.stock.columns import Column, names_of
from ccda_dask.readers.stock.evidence import Evidence
from ccda_dask.readers.stock.roles import TO_CHOOSE, Roles

_REMEDIES = {
    "catch": f"To add to the catch, list it all with {catches.REMEDY}.",
    "index": TO_CHOOSE,
    "error": "To use an index's own, name it with `index_se` under [data], or with --index-se.",
    "time": "To time an index, call the column `month`, `date` or `timing`.",
}


def _may_be_catch(column: Column, catch: Catch | None) -> bool:
    """Go by the name, or by being another fleet of the long table that gave the catch."""
    fleets = [c.whole for c in catch.columns if not names.is_catch(c.name)] if catch else []
    is_fleet = column.whole is not None and column.whole in fleets
    is_named = names.speaks_of_catch(column.name) or names.is_total(column.name)
    return is_named or (is_fleet and not names.is_index(column.name))


def _is_time(name: str) -> bool:
    """Say whether a name is that of a day or a week, or joins a time to an index."""
    said = names.words(name)
    times = said & {*names.TIMES, "year"}
    if said <= {"doy", "julian", "day", "of", "year", "mon", "week"} and said != {"year"}:
        return bool(said)
    return bool(times and said - times) and names.is_index(" ".join(said - times))


def _resembled(column: Column, roles: Roles, catch: Catch | None) -> str | None:
    claim = roles.claim(column)
    if _is_time(column.name):
        return "time"
    if not column.is_numeric:
        return None
    if claim.kind in ("index", "error"):
        return claim.kind
    is_filed = claim.kind == "catch" and claim.evidence != Evidence.NAME
    return "catch" if is_filed or _may_be_catch(column, catch) else None


def tell_of_unused(roles: Roles, catch: Catch | None) -> None:
    """Warn of each free column that looks like a catch, an index, an error or a time."""
    kinds = {column: _resembled(column, roles, catch) for column in roles.free()}
    for kind, remedy in _REMEDIES.items():
        if columns := [column for column in kinds if kinds[column] == kind]:
            looks, is_not = ("looks", "is") if len(columns) == 1 else ("each look", "are")
            said = f"{names_of(columns)} {looks} like {names.NOUNS[kind]}, but {is_not} not used."
            warn("columns", f"{said} {remedy}")
