"""Rubin's rules, with small-sample degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, Numbers
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.numerics.linalg import quadratic_forms, square_root, wald_statistic


def excess(cov: FloatArray, other: FloatArray) -> FloatArray:
    """The least that must be added to ``other`` to give no contrast less variance than ``cov``."""
    root = square_root(other)
    scale = np.sqrt(np.diag(other))
    inverse = np.linalg.pinv(root / scale[:, None], rcond=1e-7) / scale
    values, vectors = np.linalg.eigh(inverse @ cov @ inverse.T)
    root = root @ vectors * np.sqrt(np.maximum(values - 1, 0))
    return root @ root.T


@stored("matrix_sampling.pool")
@dataclass(frozen=True)
class Pool:
    """The ``estimates`` (m, k) of m completed data sets, their mean covariance, and their df."""

    estimates: FloatArray
    within: FloatArray
    df_complete: float

    @property
    def params(self) -> FloatArray:
        return self.estimates.mean(axis=0)

    @property
    def between(self) -> FloatArray:
        # Measuring from the first estimate makes this exactly zero when nothing is missing.
        return np.atleast_2d(np.cov(self.estimates - self.estimates[0], rowvar=False))

    @property
    def added(self) -> FloatArray:
        """The variance due to the missing values, and to imputing them only m times."""
        return (1 + 1 / len(self.estimates)) * self.between

    def _share(self, matrix: FloatArray) -> FloatArray:
        added = quadratic_forms(matrix, self.added)
        return added / (added + quadratic_forms(matrix, self.within))

    def _barnard_rubin(self, share: Numbers, df_between: float) -> Numbers:
        df = self.df_complete
        observed = (df + 1) / (df + 3) * df * (1 - share)
        return np.where(share == 0, df, 1 / (share**2 / df_between + 1 / observed))

    def contrast_df(self, matrix: FloatArray) -> FloatArray:
        """Barnard and Rubin's degrees of freedom for each row of ``matrix``."""
        return self._barnard_rubin(self._share(matrix), len(self.estimates) - 1)

    @property
    def fmi(self) -> FloatArray:
        identity = np.eye(len(self.within))
        share, df = self._share(identity), self.contrast_df(identity)
        return np.where(share == 0, 0, share + (1 - share) * 2 / (df + 3))

    def d1(self, matrix: FloatArray, difference: FloatArray) -> tuple[float, float]:
        """The F statistic of Li, Raghunathan and Rubin, with Reiter's denominator df."""
        r, within = len(matrix), matrix @ self.within @ matrix.T
        statistic = wald_statistic(difference, within) / r
        increase = float(np.trace(np.linalg.solve(within, matrix @ self.added @ matrix.T))) / r
        statistic /= 1 + increase
        t = r * (len(self.estimates) - 1)
        if r > 1 and t > 4 and increase > 0:
            a = increase * t / (t - 2)
            df = (self.df_complete + 1) / (self.df_complete + 3) * self.df_complete
            c1, c2 = df - 2 * (1 + a), df - 4 * (1 + a)
            if c2 > 0:
                terms = (
                    c1 / ((1 + a) ** 2 * c2)
                    + 8 * c1 / ((1 + a) * c2**2)
                    + 4 / ((1 + a) * c2)
                    + 4 / (c2 * c1)
                    + 16 * c1 / c2**3
                    + 8 / c2**2
                )
                return statistic, 4 + 1 / (1 / c2 + a**2 * terms / (t - 4))
        # For one constraint this is the t test. It also serves where Reiter's formula breaks down.
        return statistic, float(self._barnard_rubin(increase / (1 + increase), t))


@dataclass(frozen=True, kw_only=True)
class Pooled(DegreesOfFreedom):
    """The pool's degrees of freedom, or those of a ``robust`` covariance where they are fewer."""

    pool: Pool
    robust: Satterthwaite | None

    def of_contrasts(self, matrix: FloatArray) -> FloatArray:
        df = self.pool.contrast_df(matrix)
        return df if self.robust is None else np.minimum(df, self.robust.of_contrasts(matrix))

    def joint(
        self, matrix: FloatArray, difference: FloatArray, cov: FloatArray
    ) -> tuple[float, float]:
        self.check_testable(len(matrix))
        statistic, df = self.pool.d1(matrix, difference)
        if self.robust is None:
            return statistic, df
        statistic, robust_df = self.robust.johansen(statistic * len(matrix), matrix)
        return statistic, min(df, robust_df)
