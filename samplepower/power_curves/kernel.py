"""A power curve, and its extremes over a confidence set (Sukasih and Eltinge, sections 3, 4)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from samplepower.base.types import FloatArray, Numbers
from samplepower.numerics.distributions import f_critical, t_critical, t_power_beyond


@dataclass(frozen=True)
class Test:
    """A test that rejects when the estimate is more than ``margin`` from the null value.

    With finite ``df`` the margin is itself estimated, and this is its root mean square.
    """

    margin: float
    df: float

    def power(self, distance: Numbers, spread: Numbers) -> Numbers:
        """Equation (9), for an estimator with this spread and this distance from the null."""
        if math.isinf(self.df):
            return special.ndtr((distance - self.margin) / spread) + special.ndtr(
                (-distance - self.margin) / spread
            )
        return t_power_beyond(distance / spread, self.df, self.margin / spread, "two-sided")


@dataclass(frozen=True)
class ConfidenceSet:
    """Pairs of a mean and a standard deviation.

    The deviation runs from ``lowest`` to ``highest``, and ``means`` gives the interval of the mean
    at each value of it.
    """

    lowest: float
    highest: float
    means: Callable[[FloatArray], tuple[Numbers, Numbers]]


def rectangle(
    estimate: float, variance: float, alpha: float, mean_df: float, variance_df: float
) -> ConfidenceSet:
    """Separate intervals for the mean and the variance, each with error rate ``alpha``."""
    half = float(t_critical(alpha / 2, mean_df)) * math.sqrt(variance)
    factors = np.ones(2)
    if math.isfinite(variance_df):
        factors = variance_df / stats.chi2.isf([alpha / 2, 1 - alpha / 2], variance_df)
    lowest, highest = np.sqrt(variance * factors)
    return ConfidenceSet(lowest, highest, lambda _: (estimate - half, estimate + half))


def ellipse(
    estimate: float, variance: float, joint_cov: FloatArray, alpha: float, df: float
) -> ConfidenceSet:
    """Case IIc: Scheffe's ellipse for the mean and the variance, cut off at zero variance."""
    radius = 2 * float(f_critical(alpha, 2, df - 1)) / (1 - 1 / df)
    reach, slope = math.sqrt(radius * joint_cov[1, 1]), joint_cov[0, 1] / joint_cov[1, 1]
    residual = joint_cov[0, 0] - slope * joint_cov[0, 1]

    def means(spread: FloatArray) -> tuple[Numbers, Numbers]:
        change = spread**2 - variance
        half = np.sqrt(residual * radius * np.maximum(1 - (change / reach) ** 2, 0))
        return estimate + slope * change - half, estimate + slope * change + half

    return ConfidenceSet(
        math.sqrt(max(variance - reach, 1e-16 * variance)), math.sqrt(variance + reach), means
    )


def extremes(test: Test, region: ConfidenceSet, nulls: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The least and the greatest power over the set, for each null value: equations (10), (11).

    At any one standard deviation the power grows with the distance from the null, so its extremes
    are at the nearest and the farthest mean. It is not monotone in the deviation, which is searched
    on a grid that is then refined around its best point.
    """
    nulls = nulls[:, None]

    def at(angles: FloatArray, farthest: bool) -> FloatArray:
        # Angles crowd the points toward both ends, where an ellipse's width changes fastest.
        spread = region.lowest + (region.highest - region.lowest) * np.sin(angles) ** 2
        low, high = region.means(spread)
        if farthest:
            return test.power(np.maximum(nulls - low, high - nulls), spread)
        return -test.power(np.maximum(np.maximum(low - nulls, nulls - high), 0), spread)

    def highest(farthest: bool) -> FloatArray:
        if region.lowest == region.highest:
            return at(np.zeros((1, 1)), farthest)[:, 0]
        angles, step = np.tile(np.linspace(0, np.pi / 2, 121), (len(nulls), 1)), np.pi / 240
        for _ in range(5):
            best = angles[np.arange(len(nulls)), at(angles, farthest).argmax(axis=1)]
            angles = np.clip(best[:, None] + step * np.linspace(-1, 1, 17), 0, np.pi / 2)
            step /= 8
        return at(angles, farthest).max(axis=1)

    return -highest(False), highest(True)
