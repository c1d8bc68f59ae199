"""The pre-test of constant variance, from which some models choose their default errors."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from samplepower.base.types import FloatArray
from samplepower.numerics.linalg import row_blocks

#: A robust variance this many times the classical one costs a 95% interval two points.
MATERIAL = 1.15


def pretest_level(nobs: float, n_directions: int) -> float:
    """The level at which unequal variances are enough to give up the classical errors.

    Small samples hide differences that matter, so it is generous there, as far as is needed to
    keep the non-coverage of the whole procedure under 8%. Below 30 rows it falls again, because
    robust errors then cost much more.
    """
    return max(min(5 * math.sqrt(n_directions) / nobs, 0.3 * min(nobs / 30, 1) ** 3), 0.01)


def trends(values: FloatArray, directions: FloatArray, *, absolute: bool = False) -> FloatArray:
    """The z statistics of ``values``, of variance 1, on each column that varies, or on its sizes.

    NaN marks a missing entry.
    """
    counts, totals, squares, products, sums = np.zeros((5, directions.shape[1]))
    origin = None
    for rows in row_blocks(len(values)):
        block, part = directions[rows].T, values[rows]
        block = np.abs(block) if absolute else block
        if origin is None:
            # Any value of a column keeps its offset out of the sums of squares.
            origin = np.fmax.reduce(block, axis=1)
            origin[np.isnan(origin)] = 0
        shifted = block - origin[:, None]
        total = shifted.sum(axis=1)
        if np.isnan(total).any():
            gaps = np.isnan(shifted)
            shifted[gaps] = 0
            total, counts, sums = shifted.sum(axis=1), counts - gaps.sum(axis=1), sums - gaps @ part
        counts, totals, sums = counts + len(part), totals + total, sums + part.sum()
        products += shifted @ part
        squares += np.einsum("ji,ji->j", shifted, shifted)
    means = totals / np.maximum(counts, 1)
    squares -= totals * means
    varies = squares > 1e-18 * (
        squares + counts * np.square(means + (0 if origin is None else origin))
    )
    return (products - means * sums)[varies] / np.sqrt(squares[varies])


def variance_pvalue(resid: FloatArray, loadings: FloatArray, predictors: FloatArray) -> float:
    """Glejser's test that standardised residuals have one variance, aimed at what does harm.

    Most of its level goes to larger residuals in the rows with larger ``loadings`` on some
    estimate, which make the classical error too small. The rest goes to trends in ``predictors``.
    """
    sizes = np.abs(resid) / math.sqrt(1 - 2 / math.pi)
    harmful, other = trends(sizes, loadings, absolute=True), np.abs(trends(sizes, predictors))
    return min(
        len(harmful) * float(special.ndtr(-harmful.max())) / 0.75 if len(harmful) else 1.0,
        2 * len(other) * float(special.ndtr(-other.max())) / 0.25 if len(other) else 1.0,
    )


def two_values_reason(name: str) -> str:
    return f"{name!r} has two values, so its variance cannot be constant"


def few_values_reason(name: str) -> str:
    return f"{name!r} has few values, and the fit seldom misses them"


def unequal_reason(name: str) -> str:
    return f"the variance of {name!r} does not look constant"
