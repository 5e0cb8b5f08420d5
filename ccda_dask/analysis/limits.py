"""The OFL and the ABC of an analysis, after their caps."""

from ccda_dask.analysis.engine import Analysis


class Limits:
    """The OFL of an analysis and its ABC at any ``ra``, each with the cap that holds it, if any."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, cap = analysis, analysis.options.cap
        self.ofl, self.ofl_limit = self._lowest(0, {})
        self._caps = {} if cap is None else {cap: analysis.changed(quantity=cap).solve(0).optimum}

    def _lowest(self, ra: float, caps: dict[str, float]) -> tuple[float, str]:
        levels = {"": self._analysis.solve(ra).optimum}
        if self._analysis.options.cap_at_median:
            levels["the median"] = self._analysis.quantile(0.5, ra)
        name, level = min((levels | caps).items(), key=lambda pair: pair[1])
        return level, name

    def abc(self, ra: float) -> tuple[float, str]:
        """Return the ABC, and what caps it."""
        return self._lowest(ra, self._caps | {"the OFL": self.ofl})
