"""Deciding which assessments of a stock measure the same thing in the same units."""

import re

import numpy as np
import pandas as pd

from ccda_dask.core.errors import listing, warn

_POWERS = {"thousand": 1e3, "million": 1e6, "billion": 1e9, "trillion": 1e12}
_TONNES = re.compile(r"\b(metric tons?|tonnes?|mt|t)\b")
_COUNTS = re.compile(r"\b(number|eggs?|larvae|pups?)\b")
# Assessments differ by a few times. At fifty times the units differ, whatever the label says.
DOUBTFUL, _APART = np.log(8), np.log(50)


def _unit(label: str) -> tuple[str, float]:
    """Return a name for a unit, and what takes its values to the unit of that name."""
    text = label.lower().replace(",", "")
    scale = np.prod([power for word, power in _POWERS.items() if word in text])
    scale *= np.prod([float(each) for each in re.findall(r"\bx ?(\d+(?:\.\d+)?)", text)])
    plain = re.sub(rf"({'|'.join(_POWERS)})s?|\bof\b|\bx ?[\d.]+", "", text).strip()
    if _TONNES.fullmatch(plain) and scale > 0:
        return "tonnes", float(scale)
    # The multipliers of eggs are often misreported, so they are matched but never converted.
    return f"units of {scale:g}" if _COUNTS.fullmatch(plain) else text.strip(), 1.0


def _quantity(description: str, unit: str) -> str:
    """Return one name for the many wordings of a quantity."""
    text = " ".join(re.sub(r"[^\w+]+", " ", description.lower()).split())
    if age := re.search(r"\bage (\d+) ?\+", text):
        late = re.search(r"mid year|(sem|season) 2", text)
        return (
            f"{'mid-year ' * bool(late)}{'spawning ' * ('spawn' in text)}biomass of age {age[1]}+"
        )
    if "depletion" not in text and re.search(
        r"spawning|\bmature|reproductive|\beggs\b|\bssb\b", text
    ):
        both = " of both sexes" * bool(re.search(r"\bmales?\b|both sex|sexes", text))
        return f"spawning {'biomass' if unit == 'tonnes' else 'output'}{both}"
    return re.sub(r"\b(mean|median|mcmc|mpd)\b", "", text).strip()


def _levels(logs: pd.DataFrame) -> pd.Series:
    """Return each assessment's usual log ratio to the others, by median polish."""
    shared = logs[logs.count(axis=1) > 1]
    levels = pd.Series(0.0, logs.columns)
    for _ in range(4 if len(shared) else 0):
        levels = shared.sub((shared - levels).median(axis=1), axis=0).median().fillna(0)
    return levels.sort_values()


def comparable_sets(stock: str, rows: pd.DataFrame) -> list[pd.DataFrame]:
    """Return one stock's log values on (year, assessment), a frame for each comparable set."""
    labels = rows[["description", "units"]].drop_duplicates()
    units = [_unit(each) for each in labels["units"]]
    labels["scale"] = [scale for _, scale in units]
    labels["kind"] = [
        " in ".join(filter(None, [_quantity(description, unit), unit]))
        for description, (unit, _) in zip(labels["description"], units, strict=True)
    ]
    rows = rows.merge(labels)
    rows["log"] = np.log(rows["value"] * rows["scale"])
    sets, notes = [], []
    for kind, part in rows.groupby("kind", sort=False):
        logs = part.pivot(index="year", columns="assessment", values="log")
        if len(wordings := (part["description"] + ", " + part["units"]).unique()) > 1:
            notes.append(f"{listing(wordings)} are all taken for {kind}.")
        levels = _levels(logs)
        gaps = levels.diff()
        for name, gap in gaps[gaps > DOUBTFUL].items():
            notes.append(
                f"Assessment {name!r} is {np.exp(gap):,.0f} times the next lower one, so "
                + ("they are not compared." if gap > _APART else "check their units.")
            )
        sets += [logs[each.index] for _, each in levels.groupby((gaps > _APART).cumsum())]
    if len(sets) > 1:
        groups = "; ".join(listing(each.columns) for each in sets)
        notes.append(
            f"Units or quantities differ, so comparisons stay within these sets: {groups}."
        )
    if notes:
        warn("units", f"{stock}: {' '.join(notes)}")
    return sets
