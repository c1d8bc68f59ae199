"""The degrees of freedom of every test and interval. A paper's own rule is a subclass."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from samplepower.base.types import FloatArray, IntArray, Numbers
from samplepower.numerics.cells import group_totals
from samplepower.numerics.linalg import wald_statistic


@dataclass(frozen=True)
class DegreesOfFreedom:
    """The same ``limit`` for every contrast. It may be infinite, and no subclass exceeds it.

    Rows that are ``clustered`` allow no test of more constraints than that. With ``hotelling`` a
    joint test has Hotelling's adjustment, which keeps its level when a design has few PSUs.
    """

    limit: float
    _: KW_ONLY
    clustered: bool = False
    hotelling: bool = False

    def of_contrasts(self, matrix: FloatArray) -> FloatArray:
        """Those of each row of ``matrix``, tested by itself."""
        return np.full(len(matrix), self.limit)

    def of_estimates(self, k: int) -> FloatArray:
        return self.of_contrasts(np.eye(k))

    def check_testable(self, r: int) -> None:
        if self.clustered and r > self.limit:
            raise ValueError(
                f"{r} constraints cannot be tested jointly: the clusters give only {self.limit:g} "
                "degrees of freedom."
            )

    def joint(
        self, matrix: FloatArray, difference: FloatArray, cov: FloatArray
    ) -> tuple[float, float]:
        """F and its denominator df, for contrasts that are ``difference`` from their nulls."""
        r, df = len(difference), self.limit
        self.check_testable(r)
        statistic = wald_statistic(difference, cov) / r
        if not self.hotelling or np.isinf(df):
            return statistic, df
        return statistic * (df - r + 1) / df, df - r + 1

    def at_most(self, df: float) -> DegreesOfFreedom:
        """One number for every contrast, which is no more than ``df``."""
        return DegreesOfFreedom(
            min(df, self.limit), clustered=self.clustered, hotelling=self.hotelling
        )


@dataclass(frozen=True, kw_only=True)
class Welch(DegreesOfFreedom):
    """Each estimate has its ``own``, and a contrast combines them by its shares of ``variances``.

    Estimates that have the same code in ``domains`` come from the same rows, so their noise does
    not average out. Without codes, each has rows of its own.
    """

    own: FloatArray
    variances: FloatArray
    domains: IntArray | None = None

    def _noise(self, shares: FloatArray) -> FloatArray:
        """Welch's sum of squared variance shares over each domain's degrees of freedom."""
        pooled = shares
        if self.domains is not None:
            order = np.argsort(self.domains, kind="stable")
            _, starts, codes = np.unique(
                self.domains[order], return_index=True, return_inverse=True
            )
            sums = np.add.reduceat(shares[..., order], starts, axis=-1)
            pooled = sums[..., codes[np.argsort(order)]]
        return (shares * np.minimum(pooled, 1)) @ (1 / self.own)

    def of_estimates(self, k: int) -> FloatArray:
        return self.own

    def of_contrasts(self, matrix: FloatArray) -> FloatArray:
        parts = np.square(matrix) * (self.variances + 1e-300)
        return np.minimum(
            (1 / self._noise(parts / parts.sum(axis=1)[:, None])).round(9), self.limit
        )

    def joint(
        self, matrix: FloatArray, difference: FloatArray, cov: FloatArray
    ) -> tuple[float, float]:
        r, basis = len(matrix), np.linalg.qr((matrix * np.sqrt(self.variances)).T)[0]
        noise = float(self._noise(np.square(basis).sum(axis=1)))
        if self.hotelling:
            return self.at_most(round(r / noise, 9)).joint(matrix, difference, cov)
        # Welch's analysis of variance, in Johansen's form for any hypothesis.
        statistic, df = super().joint(matrix, difference, cov)
        shrink = 1 + 2 * (r - 1) * noise / (r * (r + 2))
        return statistic / shrink, min(r * (r + 2) / (3 * noise), df)


class Lowered(Welch):
    """The coefficients of one regression, whose ``own`` were lowered for their rows' leverage."""

    def joint(
        self, matrix: FloatArray, difference: FloatArray, cov: FloatArray
    ) -> tuple[float, float]:
        df = 1 / np.mean(1 / self.of_contrasts(matrix)) + len(matrix) - 1
        return self.at_most(float(df)).joint(matrix, difference, cov)


def effective_df(values: FloatArray, units: IntArray | None, steady: Numbers = 0.0) -> FloatArray:
    """One less than the effective number of rows or clusters behind each column of influence.

    A unit counts by its sum of squares s, as in sum(s)^2 / sum(s^2), after the part of s^2 that is
    noise in normal rows is taken off. ``steady`` is variance that has no noise. No estimate has
    more units than hold a row with influence on it.
    """
    scale = np.maximum(np.square(values).max(axis=0) + steady, 1e-300)
    squares = np.square(values) / scale
    sums = squares if units is None else group_totals(squares, units)
    noise = np.square(sums).sum(axis=0) - 2 / 3 * np.square(squares).sum(axis=0)
    count = np.square(sums.sum(axis=0) + steady / scale) / np.maximum(noise, 1e-12)
    return np.minimum(count, np.where(steady, np.inf, np.count_nonzero(sums > 1e-20, axis=0))) - 1
