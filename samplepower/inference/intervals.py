"""Intervals that are not an estimate plus or minus a multiple of its error."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from samplepower.base.checks import check_option, check_probability
from samplepower.base.types import Alternative, FloatArray, IntArray
from samplepower.numerics.distributions import t_critical


def both_tails(alpha: float, alternative: Alternative) -> float:
    """The ``alpha`` of the two-sided interval that has the limit asked for as one of its ends."""
    check_option("alternative", alternative, Alternative)
    if alternative == "two-sided":
        return alpha
    if check_probability("alpha", alpha) >= 0.5:
        raise ValueError(f"A one-sided limit needs alpha below 0.5; got {alpha!r}.")
    return 2 * alpha


def one_sided(limits: pd.DataFrame, alternative: Alternative) -> pd.DataFrame:
    """Open the end of each interval that a one-sided ``alternative`` does not limit."""
    if alternative == "larger":
        limits[1] = np.inf
    elif alternative == "smaller":
        limits[0] = -np.inf
    return limits


def proportion_limits(
    share: FloatArray, variance: FloatArray, simple: FloatArray, critical: FloatArray, method: str
) -> FloatArray:
    share = np.clip(share, 0, 1)
    spread = share * (1 - share)
    # The variance per unit of spread, which is one over the effective sample size.
    unit = np.divide(variance, spread, out=simple, where=(spread > 1e-12) & (variance > 0))
    unit[np.isnan(variance)] = np.nan
    if method == "wilson":
        pull = critical**2 * unit
        half = np.sqrt(pull * spread + pull**2 / 4)
        ends = [np.clip((share + pull / 2 + side * half) / (1 + pull), 0, 1) for side in (-1, 1)]
    elif ((spread <= 1e-12) & ~np.isnan(unit)).any():
        raise ValueError("An estimate of 0 or 1 has no logit. Use method='wilson'.")
    else:
        half = critical * np.sqrt(unit / spread)
        ends = [special.expit(special.logit(share) + side * half) for side in (-1, 1)]
    return np.column_stack(ends)


def hall_limits(critical: FloatArray, skewness: FloatArray) -> FloatArray:
    """The ends (2, estimate), in standard errors, of Hall's (1992) interval for a skewed mean."""
    ends = np.array([critical, -critical]) - skewness / 6
    root = np.cbrt(1 + skewness * ends)
    return -3 * ends / (root * root + root + 1)


def korn_graubard_limits(
    share: FloatArray, variance: FloatArray, nobs: IntArray, df: FloatArray, alpha: float
) -> FloatArray:
    """Clopper and Pearson's interval on the effective sample size, lessened for few PSUs."""
    share = np.clip(share, 0, 1)
    spread = share * (1 - share)
    size = np.divide(spread, variance, out=1.0 * nobs, where=(spread > 1e-12) & (variance > 0))
    size *= np.square(t_critical(alpha / 2, np.maximum(nobs - 1, 1)) / t_critical(alpha / 2, df))
    size[np.isnan(variance)] = np.nan
    ones, zeros = size * share, size * (1 - share)
    low = np.where(ones == 0, 0, special.betaincinv(ones, zeros + 1, alpha / 2))
    return np.column_stack(
        [low, np.where(zeros == 0, 1, special.betaincinv(ones + 1, zeros, 1 - alpha / 2))]
    )
