"""The stock's name and units, which a store keeps under ``[stock]`` in its study's text."""

import tomllib
from contextlib import suppress


def labels_in(study: str) -> dict[str, str]:
    """Return those of ``name`` and ``units`` that a study file states."""
    with suppress(tomllib.TOMLDecodeError):
        stated = tomllib.loads(study).get("stock", {})
        return {key: str(stated[key]) for key in ("name", "units") if stated.get(key)}
    return {}


def label_attrs(study: str) -> dict[str, str]:
    """Return them as the attributes of a result: ``stock_name`` and ``stock_units``."""
    return {f"stock_{key}": words for key, words in labels_in(study).items()}
