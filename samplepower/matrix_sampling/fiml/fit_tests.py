"""Wald tests of the residual variance and of R-squared, each on a scale where it is near normal."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from samplepower.base.checks import check_option, check_probability
from samplepower.base.types import Alternative
from samplepower.numerics.distributions import f_sf, sided, t_critical


@dataclass(frozen=True)
class Link:
    """A quantity's name, its transformation, that one's derivative, and its inverse."""

    name: str
    forward: Callable[[float], float]
    slope: Callable[[float], float]
    backward: Callable[[float], float]


SCALE = Link("scale", np.log, lambda x: 1 / x, np.exp)
# Fisher's transformation of the multiple correlation.
RSQUARED = Link(
    "rsquared",
    lambda x: np.arctanh(np.sqrt(max(x, 0))),
    lambda x: 1 / (2 * np.sqrt(x) * (1 - x)),
    lambda z: np.tanh(max(z, 0)) ** 2,
)


class FitTest:
    """A t test of ``scale`` or ``rsquared``, centred on the estimate corrected for overfitting."""

    def __init__(
        self,
        link: Link,
        estimate: float,
        raw: float,
        bse: float,
        value: float,
        df: float,
        alternative: Alternative,
    ) -> None:
        check_option("alternative", alternative, Alternative)
        self.name, self.estimate, self.bse, self.value = link.name, estimate, bse, value
        self.df, self.alternative = df, alternative
        self._link, self._spread = link, bse * link.slope(raw)
        self.statistic = float((link.forward(estimate) - link.forward(value)) / self._spread)
        self.pvalue = float(sided(f_sf(self.statistic**2, 1, df), self.statistic, alternative))

    def conf_int(self, alpha: float = 0.05) -> tuple[float, float]:
        """The values that the two-sided test does not reject."""
        half = t_critical(check_probability("alpha", alpha) / 2, self.df) * self._spread
        centre = self._link.forward(self.estimate)
        return float(self._link.backward(centre - half)), float(self._link.backward(centre + half))

    def __repr__(self) -> str:
        low, high = self.conf_int()
        return (
            f"<Test of {self.name} = {self.value:g} ({self.alternative}): estimate="
            f"{self.estimate:.4g}, 95% interval [{low:.4g}, {high:.4g}], t={self.statistic:.3g}, "
            f"p={self.pvalue:.3g}>"
        )
