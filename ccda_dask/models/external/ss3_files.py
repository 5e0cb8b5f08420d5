"""Reading and editing the text files of Stock Synthesis 3.30."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple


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
            last = range(seed, min(seed + 3, len(values)))
            end = next(k for k in last if float(values[k]) == 3.3)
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


def version(output: str) -> tuple[int, ...] | None:
    """Return the version that heads an output, with a fourth part only if it is not zero.

    Releases print ``#V3.30.24.00``, ``#V3.30.24.1`` or ``#V3.30.13-safe``. A program built from
    the source prints ``#V3.30.xx.yy`` whatever its release, which gives None.
    """
    match = re.match(r"\s*#V(\d+)\.(\d+)\.(\d+)(?:\.0*([1-9]\d*))?", output)
    return tuple(int(part) for part in match.groups() if part) if match else None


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


class Forecast(NamedTuple):
    """What a forecast file makes of ``OFLCatch``: the rate of fishing, and for how many years."""

    basis: str
    years: int

    @classmethod
    def parse(cls, text: str) -> "Forecast":
        """Read by position, or raise ValueError."""
        values = [value for _, value in _values(text)]
        try:
            benchmarks, msy = values[:2]
            at = values.index(-9999) + 4 if msy == 5 else 2
            spr, target = (f"{100 * float(share):g}%" for share in values[at : at + 2])
            kind, years, multiple = [*values[at + 13 + (benchmarks == 3) :], 0, 0][:3]
            at_target = "F0.1" if benchmarks == 2 else f"the F that leaves {target} of the stock"
            rates = {1: f"F{spr}", 2: "Fmsy", 3: at_target, 4: "the last year's F", 5: "Fmey"}
            rates[2] = rates[int(msy)]
            rates |= {4: "recent F", 0: "recent F", 5: f"a given F of {multiple}"}
            return cls(rates.get(int(kind), "no forecast"), int(years) if float(kind) > 0 else 1)
        except (KeyError, ValueError):
            raise ValueError("it is not a whole forecast file of version 3.30") from None

    @property
    def doubt(self) -> str:
        """Why the basis may not be an overfishing limit's, if there is a reason."""
        if self.basis in ("F40%", "the F that leaves 40% of the stock", "F0.1", "Fmey"):
            return "That is often a target or an ABC's rate: the North Pacific's OFL is at F35%."
        is_chosen = self.basis in ("recent F", "the last year's F") or "given" in self.basis
        return "That is a level of fishing, and no reference point." * is_chosen


class Summary(NamedTuple):
    """ss_summary.sso: the values and errors by label, and what the ``F_`` values are.

    ``estimated`` holds the estimated parameters' places between their bounds.
    """

    values: dict[str, float]
    errors: dict[str, float]
    estimated: dict[str, float]
    f_basis: str

    @classmethod
    def parse(cls, text: str) -> "Summary":
        """Read every line that is a label and a number."""
        basis = re.search(r"(?m)^#_F Basis= *(.*\S)", text)
        summary = cls({}, {}, {}, basis[1] if basis else "")
        for label, *cells in filter(None, map(str.split, text.splitlines())):
            value, error, state, place = [*map(_as_number, cells), "", "", "", ""][:4]
            if isinstance(value, float) and label[0] != "#" and label not in summary.values:
                summary.values[label] = value
                if isinstance(error, float) and error > 0:
                    summary.errors[label] = error
                if str(state).lower() == "act":
                    summary.estimated[label] = place if isinstance(place, float) else 0.5
        return summary

    def usual_labels(self) -> dict[str, str]:
        """Choose labels for the first forecast year's OFL, and for what else is there."""
        matches = (re.fullmatch(r"OFLCatch_(\d+)", label) for label in self.values)
        if (year := min((int(match[1]) for match in matches if match), default=None)) is None:
            return {"ofl": "OFLCatch"}
        wanted = {"ofl": f"OFLCatch_{year}", "ssb": f"SSB_{year}", "b_ratio": f"Bratio_{year}"}
        wanted |= {"msy": "Dead_Catch_MSY", "ssb_msy": "SSB_MSY"}
        return {name: label for name, label in wanted.items() if label in self.values}


def data_weighting(control: str) -> str:
    """Return the variance adjustments and lambdas of a control.ss_new."""
    match = re.search(r"Input variance adjustments.*?-9999.*?-9999", control, re.S)
    return " ".join(token for _, token in tokens("#" + match[0])) if match else control
