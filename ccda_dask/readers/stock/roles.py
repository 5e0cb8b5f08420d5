"""Deciding each column's role: by the user's flags, and else by the best of the claims."""

from collections.abc import Iterable, Sequence

import numpy as np

from ccda_dask.core.errors import InputError, warn
from ccda_dask.readers.stock import catches, names
from ccda_dask.readers.stock.catches import Catch
from ccda_dask.readers.stock.columns import (
    Column,
    ambiguous,
    lacking,
    matching,
    named,
    names_of,
    spelled,
)
from ccda_dask.readers.stock.evidence import UNKNOWN, Claims, Evidence, Role
from ccda_dask.readers.stock.intervals import is_level
from ccda_dask.readers.stock.keys import DataSpec
from ccda_dask.readers.stock.remedies import choices, flag
from ccda_dask.readers.tables.numerals import is_missing
from ccda_dask.readers.tables.table import Table, folded

_MOST_OFFERED = 6
TO_CHOOSE = "To choose, set `indices` under [data], or use --indices."


class Roles:
    """The columns of a stock's tables, and the role that each has been given, with its reason."""

    def __init__(self, columns: Sequence[Column], spec: DataSpec) -> None:
        self.columns, self._spec = columns, spec
        self._given: dict[tuple[Table, str], Role] = {}
        self._revised: dict[Column, Role] = {}
        self._caught_in: set[Table] | None = None
        self._claims = Claims(self.free(), spec.index_se is not None)

    def give(self, columns: Iterable[Column], role: Role) -> None:
        """Record the role of some columns, unless they have one."""
        for column in columns:
            self._given.setdefault((column.table, column.name), role)
            self._given.setdefault((column.table, column.heading), role)

    def free(self) -> list[Column]:
        """Return the columns that have no role yet, and do not mark the rows."""
        measured = [column for column in self.columns if column.name not in column.sheet.keys]
        return [column for column in measured if (column.table, column.name) not in self._given]

    def claim(self, column: Column) -> Role:
        """Return what a free column says that it is."""
        return self._revised.get(column) or self._claims.of(column, self._caught_in)

    def _claiming(self, kind: str) -> dict[Column, Role]:
        claims = {column: self.claim(column) for column in self.free()}
        return {column: role for column, role in claims.items() if role.kind == kind}

    def _grant(self, columns: Sequence[Column]) -> list[Column]:
        for column in columns:
            self.give([column], self.claim(column))
        return list(columns)

    def flagged(self, kind: str, key: str, wanted: Sequence[str]) -> list[Column]:
        """Return the columns that a flag names, and give them their role."""
        chosen = [self._named(kind, key, wanted, name) for name in wanted]
        self.give(chosen, Role(kind, Evidence.FLAG, f"`{key}` names it"))
        return chosen

    def _named(self, kind: str, key: str, wanted: Sequence[str], name: str) -> Column:
        """Of the files that have a name, take the one that is named for this kind, or is left."""
        matches = matching(self.columns, name.strip())
        if not len({match.table for match in matches}) == len(matches) > 1:
            return named(self.columns, name.strip())
        matches = [c for c in matches if (c.table, c.name) not in self._given] or matches
        for said in (kind, None):
            if len(own := [c for c in matches if names.of_file(c.table.source) == said]) == 1:
                return own[0]

        def offer(column: Column) -> tuple[str, str]:
            spellings = (spelled(column, self.columns) if n == name else n for n in wanted)
            return f"it is {column.place}", flag(key, spellings)

        raise ambiguous(matches, repr(name), choices(*map(offer, matches)))

    def _flag(self, key: str, columns: Sequence[Column]) -> str:
        return flag(key, [spelled(column, self.columns) for column in columns])

    def _offers(self, key: str, noun: str, columns: Sequence[Column]) -> list[tuple[str, str]]:
        return [(f"{c.name!r} is {noun}", self._flag(key, [c])) for c in columns[:_MOST_OFFERED]]

    def _as_catch(self, columns: Sequence[Column]) -> str:
        parts = [c for c in columns if not names.is_margin(c.name)]
        together = (f"{names_of(parts)} add up to the catch", self._flag("catch", parts))
        return choices(*[together] * (len(parts) > 1), *self._offers("catch", "the catch", columns))

    def _as_index(self, columns: Sequence[Column]) -> str:
        measures = [column for column in columns if not names.is_count(column.name)]
        together = (f"{names_of(measures)} are all indices", self._flag("indices", measures))
        return choices(
            *[together] * (len(measures) > 1),
            *self._offers("indices", "the index", measures),
            *self._offers("effort", "fishing effort", columns),
        )

    def catch(self, reserved: Iterable[str], *, required: bool) -> Catch | None:
        """Return the catch, if there is one. Other flags have ``reserved`` some names."""
        catch: Catch | None
        if given := self._spec.catch:
            if isinstance(given, str):
                given = [given] if matching(self.columns, given) else given.split(",")
            catch = catches.total_of(self.flagged("catch", "catch", given), self._spec.last_year)
        else:
            taken = {c for name in reserved for c in self._reserved(name)}
            free = [c for c in self.free() if c not in taken or names.is_usual_catch(c.name)]
            if (catch := self._best_catch(free)) is None and required:
                raise self._no_catch(free)
        if catch is not None and not given:
            own, reason = self.claim(catch.columns[0]), "it is a total, alone in its file"
            if catch.parts:
                reason = f"it is the total of {names_of(catch.parts)}"
            is_own = own.kind == "catch" and not catch.parts
            self.give(catch.columns, own if is_own else Role("catch", Evidence.HINT, reason))
            reason = f"it adds up to {catch.columns[0].name!r} with the others"
            self.give(catch.parts, Role("part of the catch", Evidence.HINT, reason))
        self._caught_in = {column.table for column in catch.columns} if catch else set()
        return catch

    def _reserved(self, name: str) -> list[Column]:
        matches = matching(self.columns, name)
        others = [column for column in matches if names.of_file(column.table.source) != "catch"]
        return others or matches

    def _best_catch(self, free: Sequence[Column]) -> Catch | None:
        claims, last = {column: self.claim(column) for column in free}, self._spec.last_year
        stated = [c for c, role in claims.items() if role.kind == "catch"]
        by_name = [c for c in stated if claims[c].evidence <= Evidence.NAME]
        sums = [c for c in free if names.is_total(c.name) and c.is_numeric]
        sums = [c for c in sums if claims[c].kind in ("catch", "unknown", "other")]
        sums = [c for c in sums if names.of_file(c.table.source) in ("catch", None)]
        if by_name:
            beside = [total for total in sums if any(total.table is c.table for c in by_name)]
            return catches.among(by_name, beside, last, self._as_catch)
        for total in sorted(sums, key=lambda column: claims[column].evidence):
            beside = [c for c in free if c.table is total.table and c.is_numeric and c is not total]
            # JABBA's catch files are a year and a total. Beside others, it must prove itself.
            if not beside and (total in stated or len(sums) == 1):
                return catches.total_of([total], last)
            fleets = [
                c for c in beside if names.may_be_index(c.name) and not names.is_index(c.name)
            ]
            if len(fleets) > 1 and (catch := catches.total_among([total, *fleets], [total], last)):
                return catch
        if len(stated) != 1:
            return None
        reason = claims[stated[0]].reason
        stated[0].table.warn(
            "columns", f"{stated[0].name!r} is taken for the catch, since {reason}."
        )
        return catches.total_of(stated, last)

    def _no_catch(self, free: Sequence[Column]) -> InputError:
        claims = {column: self.claim(column) for column in free}
        maybe = [column for column, role in claims.items() if role.kind == "catch"]
        maybe = maybe or [column for column, role in claims.items() if role == UNKNOWN]
        series = [column for column in free if column.whole is not None]
        known = f"The series are {names_of(series[:50])}. " if series else ""
        remedy = self._as_catch(maybe) if maybe else "Name it so, or give its name with --catch."
        return lacking(self._tables(), "catch column", known + remedy)

    def _tables(self) -> list[Table]:
        return list(dict.fromkeys(column.table for column in self.columns))

    def _of_this_stock(self, claims: dict[Column, Role]) -> dict[Column, Role]:
        """Drop the namesakes of catches that were passed over, as with a column for each stock."""
        passed = {folded(c.name) for c in self.free() if c.table in (self._caught_in or ())}
        for column, role in list(claims.items()):
            is_apart = column.table not in (self._caught_in or ())
            if is_apart and role.evidence > Evidence.NAME and folded(column.name) in passed:
                reason = "the catch of that name is not used"
                self._revised[column] = Role("other", Evidence.FILE, reason)
                del claims[column]
        return claims

    def indices(self, *, has_effort: bool, required: bool) -> list[Column]:
        """Return the indices that no flag names.

        First come those with a plain name; then all others with a claim; and last an assessment's
        biomass. Beside effort that the user named, a hint or a biomass is not enough.
        """
        claims = self._claiming("index")
        usual = [column for column in claims if names.is_usual_index(column.name)]
        if usual and all(column.whole is None for column in usual):
            return self._grant(usual)
        claims = self._of_this_stock(claims)
        if has_effort:
            claims = {c: role for c, role in claims.items() if role.evidence < Evidence.HINT}
        chosen = self._without_doubt(claims, has_effort, required)
        for table in () if set(chosen) <= set(usual) else self._tables():
            if own := [column for column in chosen if column.table is table]:
                taken = "are taken for indices" if own[1:] else "is taken for an index"
                reasons = " or ".join(dict.fromkeys(claims[column].reason for column in own))
                warn(
                    "columns",
                    f"{names_of(own)} of {table.source} {taken} of abundance, since "
                    f"{'for each, ' * bool(own[1:])}{reasons}. {TO_CHOOSE}",
                )
        return self._grant(chosen if chosen or has_effort else self._stock_size())

    def _without_doubt(
        self, claims: dict[Column, Role], has_effort: bool, required: bool
    ) -> list[Column]:
        """Return the indices of each file, or refuse one that may have more or fewer.

        Where no index is ``required``, the columns in doubt are only left out.
        """
        unknown, chosen = {} if has_effort else self._of_this_stock(self._claiming("unknown")), []
        for table in self._tables():
            own = [column for column in claims if column.table is table]
            doubtful = [column for column in unknown if column.table is table]
            estimates = [column for column in own if names.is_estimate(column.name)]
            if table in (self._caught_in or {table}):
                doubtful = []
            elif estimates:
                # The file is one survey's, and its other columns describe that.
                own = [column for column in own if claims[column].evidence <= Evidence.NAME]
                doubtful = own * (sum(not names.is_index(c.name) for c in estimates) > 1)
            elif len(own) > 1:
                weak = (column for column in own if claims[column].evidence > Evidence.NAME)
                doubtful += [c for c in weak if not self._claims.is_one_of_several(c, own)]
            if doubtful:
                doubt = f"nothing says whether to take {names_of(doubtful)} for an index."
                if required:
                    remedy = self._as_index(list(dict.fromkeys([*own, *doubtful])))
                    raise InputError(f"{table.source}, row {table.header_line}: {doubt} {remedy}")
                table.warn("columns", f"{doubt} Models are given it only if a key names it.")
            chosen += [column for column in own if column not in doubtful]
        return chosen

    def _stock_size(self) -> list[Column]:
        ranks = {c: names.stock_size_rank(c.name) or 0 for c in self._claiming("stock size")}
        best = [column for column, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            raise ambiguous(best, "the index", choices(*self._offers("indices", "the index", best)))
        if best:
            warn(
                "columns",
                f"{best[0].table.source} has no survey, so {best[0].name!r} is taken for the "
                "index. If it is an assessment's estimate, it was itself fitted to these catches: "
                "this advice is then no independent check of that assessment, and its intervals "
                f"are too narrow. {TO_CHOOSE}",
            )
            self.give(best, self.claim(best[0])._replace(kind="index"))
        return best

    def efforts(self) -> list[Column]:
        """Return the columns of effort that no flag names, by their own names or their file's."""
        claims = self._of_this_stock(self._claiming("effort"))
        chosen = [column for column, role in claims.items() if role.evidence <= Evidence.NAME]
        if not chosen and len(chosen := list(claims)) == 1:
            reason = claims[chosen[0]].reason
            chosen[0].table.warn(
                "columns", f"{chosen[0].name!r} is taken for effort, since {reason}."
            )
        return self._grant(chosen)

    def as_effort(self, columns: Sequence[Column]) -> str:
        """Word the flags that choose one of several columns of effort."""
        return choices(*self._offers("effort", "the effort that took the whole catch", columns))

    def no_index(self) -> InputError:
        """Word the lack of an index, with the flags that would make one of what is there."""
        for column in self.free():
            is_named = names.is_index(column.name) or names.is_effort(column.name)
            if is_named and not column.is_numeric:
                cells = np.array(column.sheet.text(column.heading))[column.rows]
                column.refuse(
                    ~np.array(list(map(is_missing, cells))), "this is not a number. Correct it."
                )
                return InputError(
                    f"{column.table.source}: column {column.name!r} is empty. Give its values."
                )
        maybe = [*self._claiming("unknown"), *self._claiming("count")]
        remedy = 'Name it "index", "cpue" or "effort", or give its name with --indices or --effort.'
        return lacking(self._tables(), "index column", self._as_index(maybe) if maybe else remedy)

    def listed(self) -> list[tuple[Column, Role]]:
        """Return every column with its role, in the order of the files."""
        pairs = []
        for column in self.columns:
            if (role := self._given.get((column.table, column.name))) is None:
                role = (
                    self._of_key(column)
                    if column.name in column.sheet.keys
                    else self._unused(column)
                )
            pairs.append((column, role))
        return pairs

    def _unused(self, column: Column) -> Role:
        kind, evidence, reason = self.claim(column)
        if kind not in ("other", "count", "unknown"):
            reason = f"it may be {names.NOUNS[kind]}, but was not chosen"
        return Role("not used", evidence, reason)

    def _of_key(self, column: Column) -> Role:
        spec, name = self._spec, column.name
        for kind, key, wanted in (
            ("year", "year", filter(None, [spec.year])),
            ("stock", "where", spec.where),
            ("label", "sum_over", spec.sum_over),
        ):
            if any(matching([column], text) for text in wanted):
                reason = "its rows are chosen by it" if key == "where" else f"`{key}` names it"
                return Role(kind, Evidence.FLAG, reason)
        if name in column.labels:
            return Role("label", Evidence.NAME, "it tells the rows of a year apart")
        kind = "year" if name == column.sheet.year else "level" if is_level(name) else "time"
        return Role(kind, Evidence.NAME, "its name says so")
