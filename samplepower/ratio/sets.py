"""Tests of ratios and the sets that invert them: Welch-type, one-sided and simultaneous."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from samplepower.base.checks import check_option, check_probability
from samplepower.base.types import Alternative, FloatArray, Numbers
from samplepower.inference.simultaneous import Simultaneous, check_simultaneous
from samplepower.numerics.distributions import f_sf, sided, t_critical
from samplepower.numerics.largest_t import LargestT
from samplepower.ratio.kernel import FiellerSet, Kind, Quotient
from samplepower.ratio.risks import RiskQuotient

# The df change slowly with the null value, so this many steps find every end of a set.
_STEPS = 256


@dataclass(frozen=True)
class Pivot:
    """The t test of a ratio of the contrasts ``top`` and ``bottom``, at any null value.

    ``df`` is a number, or gives the df of each row of a matrix of contrasts.
    """

    quotient: Quotient
    top: FloatArray
    bottom: FloatArray
    df: float | Callable[[FloatArray], FloatArray]

    def _df_of(self, contrasts: FloatArray) -> FloatArray:
        return self.df(contrasts) if callable(self.df) else np.full(len(contrasts), self.df)

    def df_at(self, values: Numbers) -> Numbers:
        """The df of the test that the ratio has each of ``values``."""
        flat = np.ravel(values)[:, None].astype(float)
        finite = np.isfinite(flat)
        contrasts = finite * self.top - np.where(finite, flat, 1) * self.bottom
        return self._df_of(contrasts).reshape(np.shape(values))[()]

    @property
    def _denominator_pvalue(self) -> float:
        quotient = self.quotient
        if (
            quotient.is_fixed
            or isinstance(quotient, RiskQuotient)
            or not quotient.denominator_variance
        ):
            return 0.0
        statistic = quotient.denominator**2 / quotient.denominator_variance
        return float(f_sf(statistic, 1, self.df_at(math.inf)))

    def pvalue(self, value: float, alternative: Alternative = "two-sided") -> float:
        """Which side a ratio lies on is known only if the sign of its denominator is.

        So a one-sided p-value is never below that of the denominator's own test against zero.
        """
        statistic = self.quotient.statistic(value)
        pvalue = float(sided(f_sf(statistic**2, 1, self.df_at(value)), statistic, alternative))
        return pvalue if alternative == "two-sided" else max(pvalue, self._denominator_pvalue)

    def confidence_set(self, alpha: float, alternative: Alternative = "two-sided") -> FiellerSet:
        """The values whose ``pvalue`` is at least ``alpha``."""
        if alternative == "two-sided":
            return self._two_sided(alpha)
        if alpha >= 0.5:
            raise ValueError(f"A one-sided set needs alpha below 0.5; got {alpha:g}.")
        kind: Kind = "line"
        low, high = -math.inf, math.inf
        if self._denominator_pvalue < alpha:
            kind, (start, stop) = "ray", self._two_sided(2 * alpha).limits
            low, high = (start, high) if alternative == "larger" else (low, stop)
        return FiellerSet(kind, [(low, high)], self.quotient.estimate, alpha, alternative)

    def _two_sided(self, alpha: float) -> FiellerSet:
        quotient = self.quotient
        if not (callable(self.df) and quotient.rest_variance and quotient.denominator_variance):
            df = self.df_at(math.inf if quotient.denominator_variance else 0)
            return quotient.confidence_set(float(t_critical(alpha / 2, df)), alpha)
        # As an angle the whole line of null values is bounded, and the statistic is a sine.
        sds = np.sqrt([quotient.rest_variance, quotient.denominator_variance])
        contrasts = np.array([self.top - quotient.centre * self.bottom, self.bottom]) / sds[:, None]
        sizes = np.array([quotient.rest, quotient.denominator]) / sds

        def margin(angles: Numbers) -> FloatArray:
            weights = np.column_stack([np.cos(angles), -np.sin(angles)])
            return t_critical(alpha / 2, self._df_of(weights @ contrasts)) - np.abs(weights @ sizes)

        estimate = math.atan2(sizes[0] * math.copysign(1, sizes[1]), abs(sizes[1]))
        angles = np.union1d(np.linspace(-math.pi / 2, math.pi / 2, _STEPS + 1), [estimate])
        inside = margin(angles) >= 0
        crossings = [
            optimize.brentq(lambda angle: margin(angle)[0], *angles[i : i + 2], xtol=1e-16)
            for i in np.flatnonzero(inside[1:] != inside[:-1])
        ]
        ends = (quotient.centre + np.tan(crossings) * sds[0] / sds[1]).tolist()
        ends = [-math.inf] * int(inside[0]) + ends + [math.inf] * int(inside[-1])
        kind: Kind = "line" if inside.all() else "rays" if inside[[0, -1]].any() else "interval"
        pieces = list(zip(ends[::2], ends[1::2], strict=True))
        return FiellerSet(kind, pieces, quotient.estimate, alpha)


@dataclass(frozen=True)
class Family:
    """Several ratios of one fit, whose coefficients have the covariance ``root @ root.T``."""

    pivots: Sequence[Pivot]
    root: FloatArray
    alternative: Alternative = "two-sided"
    simultaneous: Simultaneous = False

    def __post_init__(self) -> None:
        check_option("alternative", self.alternative, Alternative)
        check_simultaneous(self.simultaneous)

    @cached_property
    def _free(self) -> list[Pivot]:
        """The ratios that share the level."""
        return [p for p in self.pivots if self.simultaneous and not p.quotient.is_fixed]

    @cached_property
    def _largest(self) -> LargestT | None:
        """The tests' maximum, with the correlations that they have at the estimates.

        That is the plug-in method of Dilba, Bretz and Guiard (2006). Without it the bound is
        Bonferroni's.
        """
        denominators = [pivot.quotient.denominator for pivot in self._free]
        if self.simultaneous == "bonferroni" or len(denominators) < 2 or not all(denominators):
            return None
        contrasts = [pivot.top - pivot.quotient.estimate * pivot.bottom for pivot in self._free]
        root = np.sign(denominators)[:, None] * (contrasts @ self.root)
        if not root.any(axis=1).all():
            return None
        return LargestT.of(root, two_sided=self.alternative == "two-sided")

    def pvalue(self, j: int, value: float, alternative: Alternative | None = None) -> float:
        """The p-value of ratio ``j`` against ``value``, adjusted if the family is simultaneous."""
        pivot = self.pivots[j]
        pvalue = pivot.pvalue(value, alternative or self.alternative)
        if self._largest is None:
            return min(pvalue * max(len(self._free), 1), 1.0)
        return self._largest.adjusted(pvalue, pivot.df_at(pivot.quotient.estimate))

    def confidence_set(
        self, j: int, alpha: float, alternative: Alternative | None = None
    ) -> FiellerSet:
        alpha, pivot = check_probability("alpha", alpha), self.pivots[j]
        level = alpha / max(len(self._free), 1)
        if self._largest is not None:
            level = self._largest.level(alpha, pivot.df_at(pivot.quotient.estimate))
        found = pivot.confidence_set(level, alternative or self.alternative)
        return replace(found, alpha=alpha, simultaneous=len(self._free) > 1)

    def sets(self, alpha: float) -> list[FiellerSet]:
        return [self.confidence_set(j, alpha) for j in range(len(self.pivots))]
