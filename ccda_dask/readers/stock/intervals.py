"""The level of an index's interval, as its table states it."""

import re
from collections.abc import Sequence
from statistics import NormalDist

from ccda_dask.readers.stock import names
from ccda_dask.readers.stock.columns import Column
from ccda_dask.readers.stock.remedies import choices
from ccda_dask.readers.tables.numerals import is_missing
from ccda_dask.readers.tables.table import bare

_HEADING = re.compile(
    r"(conf(idence)?(interval|limit|bound)?|(credible)?interval|ci|cl)s?"
    r"(def(inition)?|level|type|coverage|percent|pct|prob(ability)?)|conf(idence)?(intervals?)?|ci"
    r"|level|coverage"
)
_DEVIATIONS = re.compile(
    r"(?<![a-z])(s\.?[de]\.?|std|stdev|sigma)s?(?![a-z])|st\w*\.? ?(err|dev)", re.I
)


def numbers_in(text: str) -> list[float]:
    """Return the numbers within a name or a cell."""
    return [float(number.replace(",", ".")) for number in re.findall(r"\d+(?:[.,]\d+)?", text)]


def is_level(heading: str) -> bool:
    """Say whether a column may define the interval, as ICES's ConfidenceIntervalDefinition does."""
    return bool(_HEADING.fullmatch(bare(heading).replace(" ", ""))) and not names.is_bound(heading)


def _between(low: float, high: float) -> float | None:
    """Return the level that two ends show: each the level itself, or each a percentile."""
    for whole in (1, 100, 1000):
        if low == high and 0.5 <= high / whole < 1 and high != 1:
            return high / whole
        if abs(low + high - whole) < 1e-9 and high > 3 * low:
            return round((high - low) / whole, 6)
    return None


def _stated(cell: str) -> float | None:
    """Read a level such as 90%, 0.9, 5th to 95th, or 2*sd."""
    numbers = numbers_in(cell)
    if _DEVIATIONS.search(cell) and "%" not in cell:
        count = numbers[0] if numbers else 1.0
        return 2 * NormalDist().cdf(count) - 1 if len(numbers) < 2 and 0 < count < 4 else None
    percents = [float(n.replace(",", ".")) for n in re.findall(r"(\d+(?:[.,]\d+)?) ?%", cell)]
    return next(filter(None, (_between(min(n), max(n)) for n in (numbers, percents) if n)), None)


def level_of(bounds: Sequence[Column]) -> float | None:
    """Return the level in names such as lo90, or in a column that defines it, if any does."""
    if all(numbers := [numbers_in(bound.name) for bound in bounds]) and (
        level := _between(*sorted(listed[-1] for listed in numbers))
    ):
        return level
    sheet = bounds[0].sheet
    for heading in filter(is_level, sheet.table.names):
        cells = {sheet.text(heading)[row]: row for row in sheet.rows[::-1]}
        levels = {cell: _stated(cell) for cell in cells if not is_missing(cell)}
        if not levels or (
            bare(heading) in ("level", "coverage", "ci") and not any(levels.values())
        ):
            continue
        if len(stated := set(levels.values())) > 1 or not (level := stated.pop()):
            cell = next((cell for cell in levels if not levels[cell]), next(iter(levels)))
            offers = [(f"they span {n}%", f"--interval {n}%") for n in (95, 90)]
            problem = f"{cell!r} does not give the one level of the bounds. {choices(*offers)}"
            raise sheet.table.error(cells[cell], heading, problem)
        sheet.keys.add(heading)
        return level
    return None
