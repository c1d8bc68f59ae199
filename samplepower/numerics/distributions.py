"""Tail areas and critical values that stay right at zero noncentrality and infinite df."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from samplepower.base.types import Alternative, Numbers

# Beyond this, F and t equal their limits to eight digits and SciPy's routines lose as many.
_MAX_DF = 1e9


def f_sf(statistic: Numbers, df_num: Numbers, df_denom: Numbers) -> Numbers:
    """The upper tail of F; ``df_denom`` may be infinite."""
    finite = special.fdtrc(df_num, np.minimum(df_denom, _MAX_DF), statistic)
    return np.where(df_denom > _MAX_DF, special.chdtrc(df_num, statistic * df_num), finite)[()]


def f_critical(alpha: Numbers, df_num: Numbers, df_denom: Numbers) -> Numbers:
    """The value of F that is exceeded with probability ``alpha``."""
    df = np.minimum(df_denom, _MAX_DF)
    # Each of the two beta quantiles is accurate where it is small.
    rest = special.betaincinv(df / 2, df_num / 2, alpha)
    share = special.betainccinv(df_num / 2, df / 2, alpha)
    return df * share / (df_num * rest)


def t_critical(alpha: Numbers, df: Numbers) -> Numbers:
    """The value of t that is exceeded with probability ``alpha``."""
    return -special.stdtrit(np.minimum(df, 1e15), alpha)


def _noncentral_f_sf(
    critical: Numbers, df_num: Numbers, df: Numbers, noncentrality: Numbers
) -> Numbers:
    # SciPy's is negative, or fails to converge, at a noncentrality of zero, and is NaN at huge
    # ones.
    noncentrality = np.clip(noncentrality, 1e-14, 1e10)
    return np.clip(stats.ncf.sf(critical, df_num, np.minimum(df, _MAX_DF), noncentrality), 0, 1)


def f_power(noncentrality: Numbers, df_num: Numbers, df_denom: Numbers, alpha: Numbers) -> Numbers:
    """The power of an F test."""
    return _noncentral_f_sf(f_critical(alpha, df_num, df_denom), df_num, df_denom, noncentrality)


def t_power_beyond(
    shift: Numbers, df: Numbers, critical: Numbers, alternative: Alternative
) -> Numbers:
    """The chance that t, centred ``shift`` standard errors from its null, passes ``critical``."""
    if alternative == "two-sided":
        return _noncentral_f_sf(np.square(critical), 1, df, np.square(shift))
    shift = np.clip(shift if alternative == "larger" else -shift, -1e5, 1e5)
    return np.clip(stats.nct.sf(critical, np.minimum(df, _MAX_DF), shift), 0, 1)


def t_power(shift: Numbers, df: Numbers, alpha: Numbers, alternative: Alternative) -> Numbers:
    """The power of a t test whose true effect is ``shift`` standard errors."""
    critical = t_critical(alpha / 2 if alternative == "two-sided" else alpha, df)
    return t_power_beyond(shift, df, critical, alternative)


def linear_test_power(
    shift: Numbers, df_num: int, df_denom: Numbers, alpha: Numbers, alternative: Alternative
) -> Numbers:
    """The power of an F test with noncentrality ``shift ** 2``, or of a one-sided t test."""
    if df_num == 1:
        return t_power(shift, df_denom, alpha, alternative)
    return f_power(np.square(shift), df_num, df_denom, alpha)


def sided(pvalue: Numbers, effect: Numbers, alternative: Alternative) -> Numbers:
    """Turn a two-sided p-value into the one for ``alternative``."""
    if alternative == "two-sided":
        return pvalue
    return np.where((effect > 0) == (alternative == "larger"), pvalue / 2, 1 - pvalue / 2)


def required_shift(
    power: Numbers, df_num: int, df_denom: Numbers, alpha: float, alternative: Alternative
) -> Numbers:
    """The ``shift`` at which ``linear_test_power`` is ``power``, by Newton's method on probits."""
    target = special.ndtri(power)
    start = np.sqrt(df_num * f_critical(alpha, df_num, df_denom)) + max(target, 0)
    low, high = np.zeros(np.shape(start)), np.full(np.shape(start), np.inf)
    shift = start
    for _ in range(100):
        pair = linear_test_power(
            np.multiply.outer([1, 1 + 1e-6], shift), df_num, df_denom, alpha, alternative
        )
        gap = special.ndtri(np.clip(pair, 1e-300, 1 - 1e-16)) - target
        if np.all(np.abs(gap[0]) < 1e-10):
            break
        low, high = np.where(gap[0] < 0, shift, low), np.where(gap[0] < 0, high, shift)
        newton = shift * (1 - 1e-6 * gap[0] / np.maximum(gap[1] - gap[0], 1e-300))
        inside = (low <= newton) & (newton <= np.minimum(high, 4 * shift))
        shift = np.where(inside, newton, np.minimum((low + high) / 2, 4 * shift))
    return shift
