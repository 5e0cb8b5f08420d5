"""Telling the files of a Lowestoft folder by their names. This loads no array library."""

import re
from pathlib import Path

from ccda_dask.core.errors import InputError, listing

CONFIG = "model.cfg"
NAMES = {
    "catch_at_age": ("cn", "canum"),
    "catch_weight": ("cw", "weca"),
    "stock_weight": ("sw", "west"),
    "maturity": ("mo", "matprop"),
    "natural_mortality": ("nm", "natmor"),
    "f_before_spawning": ("pf", "fprop"),
    "m_before_spawning": ("pm", "mprop"),
    "landed_fraction": ("lf",),
    "landed_weight": ("lw", "weland"),
    "discard_weight": ("dw", "wedis"),
    "surveys": ("survey", "fleet", "surveys", "tun", "tuning"),
}
"""SAM's name for the file of each array, and then the older ones."""
_SUFFIXES = ("", ".dat", ".txt")


def kind_of(path: Path) -> str | None:
    """Return the array that a file's name stands for, as ``cn.dat`` or ``cod-CANUM.txt`` do."""
    words = re.split(r"[^a-z0-9]+", path.stem.lower())
    kinds = [kind for kind, names in NAMES.items() if set(names) & set(words)]
    is_data = path.suffix.lower() in _SUFFIXES and not path.name.startswith(".")
    # A word such as "fleet" may also qualify another file's name.
    return kinds[0] if kinds and is_data else None


def files_of(folder: Path) -> tuple[dict[str, Path], list[str]]:
    """Return the file of each array that has one, and the names of the files that are not read."""
    try:
        paths = sorted(path for path in folder.iterdir() if path.is_file())
    except OSError as error:
        raise InputError(
            f"Cannot read the folder {folder}: {error.strerror}. Name the folder that holds the "
            "Lowestoft files."
        ) from error
    chosen = {}
    for kind, names in NAMES.items():
        alike = [path for path in paths if kind_of(path) == kind]
        alike = [path for path in alike if path.stem.lower() in names] or alike
        if len(alike) > 1:
            fleets = " Several catch fleets cannot be fitted: add them up." * (
                kind == "catch_at_age"
            )
            raise InputError(
                f"{folder} has {listing(path.name for path in alike)}, which are all named as the "
                f"{kind.replace('_', ' ')}. Keep one.{fleets}"
            )
        if alike:
            chosen[kind] = alike[0]
    return chosen, [path.name for path in paths if path not in chosen.values()]


def refuse_single_file(path: Path) -> None:
    """Point from one of a folder's Lowestoft files to the folder."""
    kind = "config" if path.name.lower() == CONFIG else kind_of(path)
    if kind is None or not path.is_file():
        return
    others = {kind_of(other) for other in path.parent.iterdir()} - {kind, None}
    if len(others) >= 3 or path.name.lower() == "cn.dat":
        raise InputError(
            f"{path} is one of a set of Lowestoft files, which are read together. Give their "
            f"folder in its place: {path.parent}"
        )
