"""The largest of several correlated t statistics, for tests and intervals that hold together."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special
from scipy.stats import qmc

from samplepower.base.types import FloatArray
from samplepower.numerics.distributions import f_sf, t_critical
from samplepower.numerics.linalg import row_blocks

_LOG2_DIRECTIONS = 15
_BINS = 400


@dataclass(frozen=True)
class LargestT:
    """``count`` statistics that span ``rank`` dimensions.

    The vector of them is a length, whose square is an F variable, times a uniform direction. So the
    tail of their maximum is an average of F tails over directions, whatever the df and even if the
    correlations are singular. ``reach`` is the maximum along a direction, with probability
    ``probs``.
    """

    count: int
    rank: int
    two_sided: bool
    reach: FloatArray
    probs: FloatArray

    @classmethod
    def of(cls, root: FloatArray, *, two_sided: bool) -> LargestT:
        """For estimates with covariance ``root @ root.T``, each with some variance."""
        vectors, values, _ = np.linalg.svd(
            root / np.linalg.norm(root, axis=1, keepdims=True), full_matrices=False
        )
        loadings = (vectors * values)[:, values > 1e-7]
        rank = loadings.shape[1]
        points = qmc.Sobol(rank, rng=0).random_base2(_LOG2_DIRECTIONS)
        directions = special.ndtri(np.clip(points, 1e-12, 1 - 1e-12))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        # Each direction also serves reversed.
        ends = np.empty((2, len(directions)))
        for rows in row_blocks(len(directions)):
            values = directions[rows] @ loadings.T
            ends[:, rows] = values.max(axis=1), -values.min(axis=1)
        reach = ends.max(axis=0) if two_sided else ends.ravel()
        bins = np.floor(reach * _BINS).astype(np.intp) + _BINS + 1
        counts, sums = np.bincount(bins), np.bincount(bins, reach)
        used = counts > 0
        return cls(len(root), rank, two_sided, sums[used] / counts[used], counts[used] / len(reach))

    def adjusted(self, pvalue: float, df: float) -> float:
        """The chance that some statistic has a p-value as small as ``pvalue``."""
        if not 0 < pvalue < 1:
            return pvalue
        critical = t_critical(pvalue / 2 if self.two_sided else pvalue, df)
        side = self.reach > 0 if critical >= 0 else self.reach < 0
        beyond = f_sf(np.square(critical / self.reach[side]) / self.rank, self.rank, df)
        tail = float(beyond @ self.probs[side])
        return float(np.clip(tail if critical >= 0 else 1 - tail, pvalue, self.count * pvalue))

    def level(self, alpha: float, df: float) -> float:
        """The level for each test at which they have the level ``alpha`` together."""
        low = alpha / self.count
        if self.adjusted(low, df) >= alpha:
            return low
        return float(
            optimize.brentq(lambda p: self.adjusted(p, df) - alpha, low, alpha, xtol=1e-15)
        )
