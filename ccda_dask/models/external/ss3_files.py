"""Reading and editing the text files of Stock Synthesis 3.30."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import zip_longest
from typing import NamedTuple

_TERMINATOR = "-9999"


def tokens(text: str) -> Iterator[tuple[int, str]]:
    """Yield each value that SS3 would read, with its line number."""
    for number, line in enumerate(text.splitlines(), 1):
        for token in line.partition("#")[0].split():
            yield number, token


def _as_number(token: str) -> float | str:
    try:
        return float(token)
    except ValueError:
        return token


def _values(text: str) -> list[tuple[int, float | str]]:
    values = [(line, _as_number(token)) for line, token in tokens(text)]
    return values[:-1] if values and values[-1][1] == "ENDDATA" else values


def first_difference(first: str, second: str) -> tuple[int, int] | None:
    """Return the lines at which two files first differ in a value, or None if they never do."""
    for (line, value), (other_line, other) in zip_longest(
        _values(first), _values(second), fillvalue=(0, "")
    ):
        if value != other:
            return line, other_line
    return None


def check_input(text: str) -> None:
    """Raise ValueError for a data or control file of a kind that makes SS3 hang."""
    values = _values(text)
    for line, value in values:
        if value != value or value in (float("inf"), float("-inf"), "NA"):
            raise ValueError(f"line {line} holds {value}, which is not a number")
    if 999 not in (value for _, value in values[-3:]):
        raise ValueError("it does not end with 999, so it has been cut short")


@dataclass(frozen=True)
class Starter:
    """A starter file: the names that it gives, and the values that are kept as they are."""

    data: str
    control: str
    options: tuple[str, ...]
    later: tuple[str, ...]
    after_seed: tuple[str, ...]

    @classmethod
    def parse(cls, text: str) -> "Starter":
        """Read by position, as SS3 does, since the comments differ between writers."""
        values = [token for _, token in tokens(text)]
        try:
            at = values.index("-999", 5) + 1 if int(values[4]) == 3 else 5
            seed = at + 13 + int(values[at + 12])
            seed += 2 * (int(values[seed + 6]) in (4, 5)) + 10
            end = next(
                k for k in range(seed, min(seed + 3, len(values))) if float(values[k]) == 3.3
            )
        except (IndexError, ValueError, StopIteration):
            raise ValueError(
                "it is not a whole starter file of version 3.30. Convert a 3.24 model with ss_trans"
            ) from None
        return cls(
            values[0],
            values[1],
            tuple(values[at : at + 10]),
            tuple(values[at + 10 : seed]),
            tuple(values[seed + 1 : end]),
        )

    def text(self, *, from_par: bool, data_files: int, seed: int = 1) -> str:
        """Write a starter for data.ss and control.ss, with a brief report and no jitter."""
        options = ["0", "0", "0", *self.options[3:5], str(data_files), *self.options[6:9], "0"]
        head = ["data.ss", "control.ss", str(int(from_par)), "0", "2"]
        return "\n".join([*head, *options, *self.later, str(seed), *self.after_seed, "3.30", ""])


class Par(NamedTuple):
    """The first line of a parameter file."""

    n_parameters: int
    objective: float
    max_gradient: float

    @classmethod
    def parse(cls, text: str) -> "Par":
        """Read that line, or raise ValueError."""
        count, objective, gradient = re.findall(r"=\s*(\S+)", text.partition("\n")[0])
        return cls(int(count), float(objective), abs(float(gradient)))


class Summary(NamedTuple):
    """ss_summary.sso: each label's value, and the estimated parameters' places between bounds."""

    values: dict[str, float]
    estimated: dict[str, float]

    @classmethod
    def parse(cls, text: str) -> "Summary":
        """Read every line that is a label and a number."""
        summary = cls({}, {})
        for label, value, *rest in (c for line in text.splitlines() if len(c := line.split()) > 1):
            number = _as_number(value)
            if isinstance(number, float) and not label.startswith("#"):
                summary.values.setdefault(label, number)
                if rest[1:2] == ["Act"]:
                    place = _as_number(rest[2]) if rest[2:] else ""
                    summary.estimated[label] = place if isinstance(place, float) else 0.5
        return summary

    def usual_labels(self) -> dict[str, str]:
        """Choose labels for the first forecast year's OFL, and for what else is there."""
        years = sorted(
            int(m[1]) for label in self.values if (m := re.fullmatch(r"OFLCatch_(\d+)", label))
        )
        if not years:
            return {"ofl": "OFLCatch"}
        wanted = {
            "ofl": f"OFLCatch_{years[0]}",
            "ssb": f"SSB_{years[0]}",
            "b_ratio": f"Bratio_{years[0]}",
        }
        wanted |= {"msy": "Dead_Catch_MSY", "ssb_msy": "SSB_MSY"}
        return {name: label for name, label in wanted.items() if label in self.values}


def _blocks(lines: list[str], heading: str) -> Iterator[tuple[list[str], list[int]]]:
    """Yield the words of each comment that matches, and the positions of the rows below it."""
    for at, line in enumerate(lines):
        if line.lstrip().startswith("#") and re.search(heading, line):
            rows = []
            for row in range(at + 1, len(lines)):
                first = lines[row].replace("#", " # ").split()[:1]
                if _TERMINATOR in lines[row].replace("#", " ").split()[:1]:
                    break
                if first not in ([], ["#"]):
                    rows.append(row)
            yield line.split(), rows


def data_weighting(control: str) -> str:
    """Return the variance adjustments and lambdas of a control.ss_new."""
    found = re.search(r"Input variance adjustments.*?-9999.*?-9999", control, re.S)
    return " ".join(token for _, token in tokens("#" + found[0])) if found else control


def usable_bootstrap(bootstrap: str, echo: str) -> str:
    """Return a bootstrap file with the input sample sizes, and without comments.

    SS3 draws a composition at the effective size, after variance adjustment and any
    Dirichlet-multinomial shrinkage, and writes that size. A refit would shrink it again.
    ``echo`` is the same run's data_echo.ss_new, which has the same rows and the input sizes.
    """
    lines, originals = bootstrap.splitlines(), echo.splitlines()
    heading = r"^\s*#_(year|yr) month fleet sex part .*Nsamp datavector"
    drawn, given = list(_blocks(lines, heading)), list(_blocks(originals, heading))
    if not drawn or [len(rows) for _, rows in drawn] != [len(rows) for _, rows in given]:
        raise ValueError("its compositions are not laid out as in data_echo.ss_new")
    for (words, rows), (_, original_rows) in zip(drawn, given, strict=True):
        size = words.index("Nsamp")
        for row, original_row in zip(rows, original_rows, strict=True):
            cells, original = lines[row].split(), originals[original_row].split()
            if [abs(float(c)) for c in cells[:3]] != [abs(float(c)) for c in original[:3]]:
                raise ValueError(f"its line {row + 1} does not match data_echo.ss_new")
            lines[row] = " ".join([*cells[:size], original[size], *cells[size + 1 :]])
    _check_indices(lines)
    text = "\n".join(filter(None, (line.partition("#")[0].strip() for line in lines))) + "\n"
    check_input(text)
    return text


def _check_indices(lines: list[str]) -> None:
    """For an error type that it cannot draw from, SS3 writes one constant in every year."""
    by_fleet: dict[str, list[float]] = {}
    for _, rows in list(_blocks(lines, r"^\s*#_(year|yr) month \w+ obs \w*err"))[:1]:
        for cells in (lines[row].split() for row in rows):
            by_fleet.setdefault(cells[2], []).append(float(cells[3]))
    for fleet, values in by_fleet.items():
        if (
            not fleet.startswith("-")
            and len(set(values)) == 1
            and (len(values) > 2 or not values[0])
        ):
            raise ValueError(
                f"it did not redraw the index of fleet {fleet}. Give that index error type 0 or -1"
            )
