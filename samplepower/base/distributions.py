"""Tail areas and critical values that stay right at zero noncentrality and infinite df."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from samplepower.base.types import Alternative, Numbers

# Beyond this, F and t equal their limits to eight digits and SciPy's routines lose as many.
_MAX_DF = 1e9
# ncf.sf is negative at a noncentrality of exactly zero, and slow or NaN at enormous ones.
_NONCENTRALITY = (1e-300, 1e10)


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


def f_power(noncentrality: Numbers, df_num: Numbers, df_denom: Numbers, alpha: Numbers) -> Numbers:
    """The power of an F test."""
    critical = f_critical(alpha, df_num, df_denom)
    df = np.minimum(df_denom, _MAX_DF)
    return np.clip(
        stats.ncf.sf(critical, df_num, df, np.clip(noncentrality, *_NONCENTRALITY)), 0, 1
    )


def t_power(shift: Numbers, df: Numbers, alpha: Numbers, alternative: Alternative) -> Numbers:
    """The power of a t test whose true effect is ``shift`` standard errors."""
    if alternative == "two-sided":
        return f_power(np.square(shift), 1, df, alpha)
    shift = np.clip(shift if alternative == "larger" else -shift, -1e5, 1e5)
    return np.clip(stats.nct.sf(t_critical(alpha, df), np.minimum(df, _MAX_DF), shift), 0, 1)


def linear_test_power(
    shift: Numbers, df_num: int, df_denom: Numbers, alpha: Numbers, alternative: Alternative
) -> Numbers:
    """The power of an F test with noncentrality ``shift ** 2``, or of a one-sided t test."""
    if df_num == 1:
        return t_power(shift, df_denom, alpha, alternative)
    return f_power(np.square(shift), df_num, df_denom, alpha)
