"""Putting what Stock Synthesis draws, or expects, in the place of a data file's observations."""

from collections import defaultdict, deque
from collections.abc import Iterator

from ccda_dask.models.external import ss3_data
from ccda_dask.models.external.ss3_data import CATCH, INDEX, KINDS, DataFile, Row

# SS3 writes these whole, and a drawn recapture need not have an observed one.
REDRAWN_WHOLE = (CATCH, "size frequencies", "tag counts", "tag recaptures", "morph compositions")


def _paired(kind: str, given: DataFile, written: DataFile) -> Iterator[Row]:
    partners = defaultdict[Row, deque[Row]](deque)
    for row in written[kind]:
        partners[ss3_data.identity(kind, row)].append(row)
    for row in given[kind]:
        if row[0] > 0 and (found := partners[ss3_data.identity(kind, row)]):
            yield ss3_data.with_values(kind, row, found.popleft())
        elif row[0] in given.years and row[2] > 0:
            raise ValueError(f"it lacks the {kind} of fleet {row[2]:g} in {row[0]:g}")
        else:
            yield row


def in_place_of(given: DataFile, written: DataFile) -> DataFile:
    """Return the ``given`` data, with the observations of a file that SS3 has ``written``.

    SS3 writes fleet by fleet, drops rows with a negative year, and gives a composition its size
    after variance adjustment and any Dirichlet-multinomial shrinkage, which a refit would apply
    again. So rows are paired by what they observe, and everything else stays as it was given.
    """
    paired = {kind: tuple(_paired(kind, given, written)) for kind in KINDS}
    return given.changed({name: written[name] for name in REDRAWN_WHOLE} | paired)


def usable_bootstrap(given: DataFile, bootstrap: DataFile) -> DataFile:
    """As `in_place_of`, but raise ValueError for an index that SS3 could not draw."""
    drawn = in_place_of(given, bootstrap)
    errors = {row[0]: row[2] for row in given["index errors"]}
    for fleet, rows in drawn.used(INDEX).items():
        # For an error type that it cannot draw from, SS3 writes one constant in every year.
        values = {row[3] for row in rows}
        if len(values) == 1 and (len(rows) > 2 or not any(values) or errors.get(fleet) == 1):
            raise ValueError(
                f"it did not redraw the index of fleet {fleet}. Give that index error type 0 or -1"
            )
    return drawn
