"""A folder of many stocks' stores, and the index that lists them."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ccda_dask.core.errors import InputError
from ccda_dask.cube.location import Location
from ccda_dask.cube.manifest import node_name

_INDEX = "ccda_stocks.json"
_LONGEST_NAME = 120


def file_name(stock: str) -> str:
    """Return a name for a stock's files. None leads out of its folder, or to another's."""
    name = node_name(stock)
    if len(name) > _LONGEST_NAME:
        name = f"{name[: _LONGEST_NAME // 2]}-{hashlib.sha256(stock.encode()).hexdigest()[:16]}"
    return name


def shown_name(store: str | os.PathLike[str]) -> str:
    """Return a store's name for a title, without any escapes that `file_name` put in."""
    name = Path(store).name
    stem = name.removesuffix(".zarr")
    return unquote(name) if file_name(unquote(stem)) == stem else name


def store_of(folder: str | os.PathLike[str], stock: str) -> str:
    """Return a stock's store."""
    return f"{os.fspath(folder).rstrip('/')}/{file_name(stock)}.zarr"


def read_index(
    folder: str | os.PathLike[str], options: Mapping[str, Any] | None = None
) -> dict[str, str] | None:
    """Return each stock with why it got no advice, if so; or None if this is no such folder."""
    location = Location(folder, options)
    with location.reaching():
        content = location.read(_INDEX)
    try:
        return None if content is None else {n: str(v) for n, v in json.loads(content).items()}
    except (ValueError, AttributeError) as error:
        raise InputError(
            f"{location}/{_INDEX} is damaged. Delete it, and run the stocks again."
        ) from error


def write_index(
    folder: str | os.PathLike[str],
    errors: Mapping[str, str] | None,
    options: Mapping[str, Any] | None,
) -> None:
    """Record each stock with why it has no advice, if so. None takes the record away."""
    location = Location(folder, options)
    with location.reaching():
        if errors is None:
            location.remove(_INDEX)
        else:
            location.write({_INDEX: json.dumps(errors, indent=1).encode()})


def add_to_index(
    folder: str | os.PathLike[str], errors: Mapping[str, str], options: Mapping[str, Any] | None
) -> None:
    """Record some stocks, beside any that an earlier run put in the folder."""
    write_index(folder, (read_index(folder, options) or {}) | dict(errors), options)
