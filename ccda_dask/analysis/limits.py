"""The OFL and the ABC of an analysis, after the model error and the caps."""

from contextlib import suppress

from ccda_dask.analysis.engine import Analysis
from ccda_dask.analysis.loss import order_mean
from ccda_dask.core.errors import CcdaError

LADDER = (0.5, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 50)
"""Risk aversions that span all those allowed above 0."""

_OFL_ENSEMBLE = "the OFL's ensemble"
# Levels that differ by less than this differ by rounding, and so no cap binds.
_ROUNDING = 1e-10


def _lowest(levels: dict[str, float]) -> tuple[float, str]:
    """Return the lowest level, and the name of the first that is as low."""
    least = min(levels.values())
    return least, next(name for name in levels if levels[name] <= least + _ROUNDING * abs(least))


class Limits:
    """The OFL of an analysis and its ABC at any ``ra``, each with the cap that holds it, if any."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, cap = analysis, analysis.options.cap
        self.ofl, self.ofl_limit = _lowest({"": analysis.solve(0).optimum} | self._median(0))
        self.caps = {} if cap is None else {cap: analysis.of(cap).solve(0).optimum}

    def _median(self, ra: float) -> dict[str, float]:
        is_capped = self._analysis.options.cap_at_median
        return {"the median": self._analysis.quantile(0.5, ra)} if is_capped else {}

    def _levels(self, ra: float, error: float) -> dict[str, float]:
        """Return the optimum and the caps that depend on ``ra``, given the ``error``'s order mean.

        The weights at an ``ra`` above 0 can lean to high estimates, and so undo the buffer. The
        order mean of the ensemble that gave the OFL cannot.
        """
        analysis = self._analysis
        optimum, sample = analysis.solve(ra).optimum, analysis.sample
        shares = analysis.mass() * sample.usable[:, None]
        held = order_mean(sample.order_means(ra).ravel(), shares.ravel(), ra)
        return {"": error * optimum, _OFL_ENSEMBLE: error * held} | self._median(ra)

    def abc(self, ra: float, *, is_capped: bool = True) -> tuple[float, str]:
        """Return the ABC and what caps it; or else what it would be without the ``cap`` option."""
        error = self._analysis.error.order_mean(ra)
        caps = self.caps if is_capped else {}
        levels = self._levels(ra, error) | caps | {"the OFL": self.ofl}
        # The weights can jump as ra rises, and the optimum with them.
        for lower in sorted(
            rung for rung in {*LADDER, *self._analysis.options.ra} if 0 < rung < ra
        ):
            # There is no level where the loss overflows, or where no weights were supplied.
            with suppress(CcdaError):
                levels[f"its level at ra = {lower:g}"] = min(self._levels(lower, error).values())
        return _lowest(levels)
