"""Signs that imputations cannot be trusted."""

from __future__ import annotations

import numpy as np
from scipy import stats

from samplepower.base.types import FloatArray
from samplepower.matrix_sampling.imputation.pooling import Pool


def has_mixed(trace: FloatArray, bse: FloatArray) -> bool:
    """Whether the chains (sweep, chain, coefficient) have forgotten their start.

    They have not if, over the second half of the sweeps, their mean still drifts or each chain
    keeps its place among the others, by more than chance and by enough to matter.
    """
    n_sweeps, m, k = trace.shape
    if n_sweeps < 2:
        return False
    moving = trace[-1].std(axis=0) > 1e-9 * bse
    early, late = trace[n_sweeps // 2 - 1][:, moving], trace[-1][:, moving]
    chance, change = 0.001 / k, late - early
    noise = stats.t.isf(chance / 2, m - 1) * change.std(axis=0, ddof=1) / np.sqrt(m)
    drifts = np.abs(change.mean(axis=0)) > np.maximum(noise, 0.05 * bse[moving])
    if drifts.any() or m < 5:
        return not drifts.any()
    memory = (stats.zscore(early) * stats.zscore(late)).mean(axis=0)
    return not (memory > max(np.tanh(stats.norm.isf(chance) / np.sqrt(m - 3)), 0.3)).any()


def disagreement(pool: Pool, variances: FloatArray) -> tuple[float, float]:
    """The variance between imputations over FIML's ``variances``, and the most that it should be.

    Proper imputations vary by only the missing share of those variances. Matching with few rows to
    a column overfits a little in each sweep, and so makes the completed columns ever more alike.
    """
    df = len(pool.estimates) - 1
    excess = np.mean(np.diag(pool.between) / np.maximum(variances, np.diag(pool.within)))
    return float(excess), max(2, stats.chi2.isf(0.01, df) / df)


def inflations(pool: Pool, variances: FloatArray) -> FloatArray:
    """The least that noise allows each standard error to be, over that from FIML's ``variances``.

    Matching cannot impute more closely than its donors lie. When the variables nearly determine
    each other, the gaps between donors are the larger noise.
    """
    df = len(pool.estimates) - 1
    least = np.diag(pool.within + pool.added * df / stats.chi2.isf(0.05, df))
    return np.sqrt(least / variances)


def distances(pool: Pool, params: FloatArray, variances: FloatArray) -> FloatArray:
    """How far each coefficient is from FIML's beyond the noise, in the larger of their errors."""
    m = len(pool.estimates)
    error = np.sqrt(np.maximum(variances, np.diag(pool.within + pool.added)))
    noise = stats.t.isf(0.01, m - 1) * np.sqrt(np.diag(pool.between) / m)
    return (np.abs(pool.params - params) - noise) / error
