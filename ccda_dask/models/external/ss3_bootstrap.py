"""Putting what Stock Synthesis draws, or expects, in the place of a data file's observations."""

from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from ccda_dask.models.external import ss3_data
from ccda_dask.models.external.ss3_data import CATCH, INDEX, KINDS, SIZE_FREQUENCIES, DataFile, Row

# SS3 writes these whole, and a drawn recapture need not have an observed one.
REDRAWN_WHOLE = (CATCH, SIZE_FREQUENCIES, "tag counts", "tag recaptures", "morph compositions")
_MOST_FISH_DRAWN = 50_000


def _paired(kind: str, given: DataFile, written: DataFile) -> Iterator[Row]:
    partners = defaultdict[Row, deque[Row]](deque)
    for row in written[kind]:
        partners[ss3_data.identity(kind, row)].append(row)
    for row in given[kind]:
        if row[0] > 0 and (unpaired := partners[ss3_data.identity(kind, row)]):
            yield ss3_data.with_values(kind, row, unpaired.popleft())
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


def size_frequency_fault(
    given: DataFile, bootstrap: DataFile, version: tuple[int, ...] | None
) -> str:
    """Say what this version of SS3 does wrong with the size frequencies in use, if anything.

    A program that states no version is judged by what it drew.
    """
    # A row is its method, year, month, fleet, sex, partition and sample size, and then its bins.
    pairs = [
        (row, drawn)
        for row, drawn in zip(given[SIZE_FREQUENCIES], bootstrap[SIZE_FREQUENCIES], strict=True)
        if row[1] >= given.years[0] and row[3] > 0
    ]
    if not pairs:
        return ""
    if version is None:
        program = "This build of Stock Synthesis, like versions 3.30.20 to 3.30.24,"
        is_copied = all(np.allclose(drawn, row, rtol=1e-4) for row, drawn in pairs)
        is_missized = any(
            abs(sum(drawn[7:]) - min(row[6], _MOST_FISH_DRAWN)) >= 1 for row, drawn in pairs
        )
    else:
        program = f"Stock Synthesis {'.'.join(map(str, version))}"
        is_copied = (3, 30, 20) <= version < (3, 30, 22, 1)
        is_missized = (3, 30, 22, 1) <= version < (3, 30, 24, 1)
    if is_copied:
        return f"{program} does not redraw size frequencies in its bootstrap"
    if is_missized:
        return f"{program} draws size frequencies at a wrong sample size in its bootstrap"
    return ""
