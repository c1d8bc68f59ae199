"""What a pilot leaves unknown: the planning values that its rows allow, at fixed points.

The points follow each value's confidence distribution, which is its sampling distribution turned
round. They come from a Sobol sequence, so a plan with assurance is as deterministic as any other.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from samplepower.base.types import FloatArray
from samplepower.numerics.merging import FewValues
from samplepower.numerics.quadrature import chi_at, normal_points

_LOG2_POINTS = 10
# Tails count as heavy when the kurtosis is above this, and a test at this level rejects normality.
_HEAVY, _LEVEL = 4.0, 0.01


class Difference(float):
    """An effect size that was stated in the outcome's units, as ``effect_size_for`` returns it.

    It is a plain number, which remembers that the pilot's noisy standard deviation went into it.
    """

    def __mul__(self, other: Any) -> Any:
        return _kept(super().__mul__(other))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return _kept(super().__truediv__(other))

    def __neg__(self) -> Difference:
        return Difference(-float(self))

    def __abs__(self) -> Difference:
        return Difference(abs(float(self)))


def _kept(value: Any) -> Any:
    return Difference(value) if isinstance(value, float) else value


@dataclass(frozen=True)
class Assurance:
    """The ``chance`` of reaching the power, and whether the effect is in the outcome's units."""

    chance: float
    in_units: bool

    def factor(self, variance_ratios: FloatArray) -> float:
        return float(np.quantile(variance_ratios, self.chance))


@dataclass(frozen=True)
class Tails:
    """The kurtosis of a pilot's residuals, which sets how noisy their variance is."""

    kurtosis: float = 3.0
    heavy: bool = False

    @classmethod
    def of(cls, resid: Any, outcome: FloatArray | None = None) -> Tails:
        """An ``outcome`` that has only two values hides no far ones from a pilot."""
        values = np.asarray(resid, dtype=float)
        values = values[np.isfinite(values)]
        if len(values) < 8 or not np.ptp(values) > 1e-12 * np.abs(values).max():
            return cls()
        kurtosis = float(stats.kurtosis(values, fisher=False, bias=False))
        heavy = kurtosis > _HEAVY and stats.normaltest(values).pvalue < _LEVEL
        bounded = outcome is not None and len(FewValues.of(outcome).values) <= 2
        return cls(max(kurtosis, 3.0), bool(heavy and not bounded))

    @property
    def information(self) -> float:
        """The share of a normal sample's degrees of freedom that a variance keeps."""
        return 2 / (self.kurtosis - 1)


def scores(dimension: int) -> FloatArray:
    """One standard normal coordinate of the points. ``Pilot`` uses those below 6."""
    return normal_points(10, _LOG2_POINTS)[dimension]


def variance_ratios(df: float, dimension: int) -> FloatArray:
    """A true variance over its estimate on ``df`` degrees of freedom, at each point."""
    if df > 1e9:
        return np.ones(2**_LOG2_POINTS)
    return max(df, 1) / np.square(chi_at(scores(dimension), max(df, 1)))


def extra_df(df_test: float, df_rows: float) -> float:
    """The degrees of freedom of what a robust or design-based variance adds to the rows' noise."""
    return 1 / (1 / df_test - 1 / df_rows) if df_test < df_rows else math.inf


@dataclass(frozen=True)
class Pilot:
    """A regression's residual variance, and the share of the outcome that auxiliaries explain."""

    #: The residual degrees of freedom, and those of the design effect.
    df: float
    df_deff: float = math.inf
    tails: Tails = Tails()
    k_auxiliary: int = 0
    #: The auxiliaries' sum of squares over the residual one, and the df of their own variance.
    odds: float = 0.0
    df_auxiliary: float = math.inf
    #: The planned correlation, and the residual mean square as a share of the planned variance.
    rho: float = 0.0
    residual: float = 1.0
    #: The share of a finite population that the pilot did not see.
    unsampled: float = 1.0
    deff: float = 1.0

    @classmethod
    def of_estimate(cls, results: Any, df_test: float, deff: float) -> Pilot:
        """A mean that is adjusted by auxiliaries also has the noise in what they explain."""
        fit, data = results._fit, results.model._inputs
        p, outcome = len(getattr(fit, "slopes", ())), np.asarray(data.endog, dtype=float)
        tails = Tails()
        # Some results hold their estimates in place of rows.
        if len(outcome) >= results.nobs:
            resid = outcome - data.exog[:, 1:] @ fit.slopes if p else outcome
            resid = results.resid if not p and hasattr(type(results), "resid") else resid
            tails = Tails.of(resid, outcome) if np.ndim(resid) == 1 else tails
        df = max(results.nobs - p - 1, 1)
        rsquared = min(max(fit.rsquared, 0), 1 - 1e-12) if p else 0.0
        residual = (1 - rsquared) * (df + p) / df
        odds, rho = rsquared / (1 - rsquared), math.sqrt(max(1 - residual, 0))
        return cls(df, extra_df(df_test, df), tails, p, odds, df + p, rho, residual, deff=deff)

    @cached_property
    def _points(self) -> tuple[FloatArray, FloatArray]:
        """The shift of the correlation on Fisher's scale, and the outcome's relative variance."""
        residual = variance_ratios(self.df * self.tails.information, 0)
        if not self.k_auxiliary:
            return np.zeros(len(residual)), residual
        idle = np.square(chi_at(scores(3), self.k_auxiliary - 1))
        signal = np.sqrt(np.maximum(self.odds * self.df / residual - idle, 0)) - scores(1)
        spread = variance_ratios(self.df_auxiliary, 2) / (self.df + self.k_auxiliary)
        # The correlation is the tanh of this arcsinh.
        ratio = signal * np.sqrt(spread)
        shift = np.arcsinh(ratio) - math.atanh(abs(self.rho))
        return shift, self.residual * residual * (1 + np.square(ratio))

    def variances(self, rho: float, in_units: bool) -> tuple[FloatArray, FloatArray]:
        """The residual and the explained variance at each point, where the planned ones sum to 1.

        Both include the design effect's noise. The correlation's noise is centred on ``rho``.
        """
        (shift, total), shrink = self._points, math.sqrt(self.unsampled)
        angle = math.atanh(abs(rho)) + shrink * shift
        df_deff = self.df_deff
        if not in_units and math.isfinite(df_deff):
            # Clusters that happen to differ raise the standard deviation along with the variance.
            between = df_deff / (df_deff + self.df)
            df_deff *= (
                (1 - between) / (1 - min(max(self.deff, 1) * between, (1 + between) / 2))
            ) ** 2
        scale = (variance_ratios(df_deff, 4) * (total if in_units else 1)) ** shrink
        return scale / np.square(np.cosh(angle)), scale * np.square(np.tanh(angle))
