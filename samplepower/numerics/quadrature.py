"""Fixed points for deterministic integration, which vary smoothly with degrees of freedom."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from samplepower.base.types import FloatArray
from samplepower.numerics.distributions import f_critical

_BITS = 30
_PER_UNIT = 10
_SCORES = np.linspace(-5.0, 5.0, 10 * _PER_UNIT + 1)


@lru_cache(maxsize=8)
def normal_points(dimension: int, log2_size: int) -> FloatArray:
    """Standard normal quasi-random points, with shape (dimension, 2 ** log2_size).

    They are Sobol points with a fixed digital shift, so no random generator is involved and they
    are the same on every machine. The early dimensions are the most even.
    """
    points = qmc.Sobol(dimension, scramble=False, bits=_BITS).random_base2(log2_size).T
    shift = np.sqrt(np.arange(dimension) + np.pi) * 1e3 % 1
    cells = (points * 2**log2_size).astype(int) ^ (shift * 2**log2_size).astype(int)[:, None]
    scores = np.ascontiguousarray(special.ndtri((cells + 0.5) / 2**log2_size))
    scores.flags.writeable = False
    return scores


def chi2_at(scores: FloatArray, df: float) -> FloatArray:
    """The chi-square quantiles that correspond to normal scores."""
    lower = special.gammaincinv(df / 2, special.ndtr(np.minimum(scores, 0)[scores <= 0]))
    upper = special.gammainccinv(df / 2, special.ndtr(-scores[scores > 0]))
    quantiles = np.empty(scores.shape)
    quantiles[scores <= 0], quantiles[scores > 0] = lower, upper
    return 2 * quantiles


@lru_cache(maxsize=1024)
def _chi_table(df: float) -> tuple[FloatArray, FloatArray]:
    table = np.sqrt(chi2_at(_SCORES, df))
    slopes = np.diff(table) * _PER_UNIT
    return table[:-1] - slopes * _SCORES[:-1], slopes


def chi_at(scores: FloatArray, df: float) -> FloatArray:
    """The square root of ``chi2_at``, by interpolation: it is nearly linear in the score."""
    if df < 1e-9:
        return np.zeros(scores.shape)
    intercepts, slopes = _chi_table(df)
    cell = ((scores - _SCORES[0]) * _PER_UNIT).astype(np.intp)
    values = slopes.take(cell)
    values *= scores
    values += intercepts.take(cell)
    return values


def f_nodes(df_num: float, df_denom: float) -> tuple[FloatArray, FloatArray]:
    """Values of an F distribution and their probabilities, for averaging a smooth function."""
    scores, weights = normal_nodes(12)
    return f_critical(special.ndtr(-scores), df_num, df_denom), weights


@lru_cache(maxsize=4)
def normal_nodes(count: int) -> tuple[FloatArray, FloatArray]:
    """Standard normal values and their probabilities, for averaging a smooth function."""
    scores, weights = special.roots_hermitenorm(count)
    return scores, weights / weights.sum()
