"""Wording the flags that settle a doubt, so that they work as they are printed."""

import shlex
from collections.abc import Iterable


def flag(key: str, values: Iterable[object]) -> str:
    """Write a flag with its list. A name matches without its commas, which would part the list."""
    items = (" ".join(str(value).replace(",", " ").split()) for value in values)
    return f"--{key} {shlex.quote(','.join(items))}"


def choices(*options: tuple[str, str]) -> str:
    """Word each condition with its flags, which end their line."""
    return "\n".join(f"If {condition}, add {flags}" for condition, flags in options)
