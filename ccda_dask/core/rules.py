"""The rules under which a store's fits are made, and how they reach a model's `fit`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

Redraw = Literal["all", "observations"]


class Rules(NamedTuple):
    """What a replicate redraws, and the format of the store, which fixes the rest.

    Format 1 cuts searches short, accepts any finite estimate, and counts penalties in ``nll``.
    ``tries_remedies`` changes only what a base fit says, and is off where nobody will read it.
    """

    redraw: Redraw = "all"
    format_version: int = 2
    tries_remedies: bool = True

    @property
    def is_format_1(self) -> bool:
        """Whether these are the rules of format 1."""
        return self.format_version == 1


class Replicate(NamedTuple):
    """All that the draws of a replicate depend on."""

    seed: int
    pivot: str
    number: int


CURRENT = Rules()

# The contract's fit(data, start) has no room for these, and a user's fit may call a built-in one.
# Outside a run nothing is redrawn.
_OUTSIDE = Rules("observations"), None
_in_force: ContextVar[tuple[Rules, Replicate | None]] = ContextVar("rules", default=_OUTSIDE)
in_force = _in_force.get


@contextmanager
def holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable a value for the length of a block."""
    before = variable.set(value)
    try:
        yield
    finally:
        variable.reset(before)


def fitting_under(rules: Rules, replicate: Replicate | None = None) -> AbstractContextManager[None]:
    """Set what `in_force` returns. Without a replicate, no prior is redrawn."""
    return holding(_in_force, (rules, replicate))
