"""The regression estimator of a mean (Li and Stanek, equations 9 to 12), with weights and domains.

For any column u the adjusted mean is m(u) = mean(u) - b(u)'(mean(x) - mu). A domain's mean is
m(y in the domain) / m(being in the domain), and the whole population is the case of one domain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.cells import Cells
from samplepower.numerics.linalg import is_dependent, row_blocks, triangular_factor


@dataclass(frozen=True)
class Calibration:
    """A sample, the population means ``mu`` of its auxiliaries, and where the slopes come from.

    ``exog`` (n, 1 + p) starts with a constant, ``domain`` is -1 for a row outside every domain, and
    ``weights`` sum to 1. The slopes are ``known``; or else b2, which uses ``population_cov``; or
    else b1, those of least squares.
    """

    endog: FloatArray
    exog: FloatArray
    domain: IntArray
    n_domains: int
    weights: FloatArray
    mu: FloatArray
    known: FloatArray | None = None
    population_cov: FloatArray | None = None
    ddof: int = 1

    def reweighted(self, weights: FloatArray) -> Calibration:
        return replace(self, weights=weights / weights.sum())

    @cached_property
    def factor(self) -> FloatArray:
        return triangular_factor([self.exog], self.weights)

    @cached_property
    def columns(self) -> FloatArray:
        """The outcome within each domain and, unless it is everyone, each domain's indicator."""
        if self.is_whole:
            return self.endog[:, None]
        member = self.domain[:, None] == np.arange(self.n_domains)
        return np.hstack([np.where(member, self.endog[:, None], 0.0), member])

    @cached_property
    def domains(self) -> Cells:
        if self.domain.min() == 0:
            return Cells(None if self.n_domains == 1 else self.domain, None, self.n_domains)
        return Cells(np.where(self.domain < 0, self.n_domains, self.domain), None, self.n_domains)

    @cached_property
    def is_whole(self) -> bool:
        return self.n_domains == 1 and self.domain.min() == 0

    @cached_property
    def _sample_mean(self) -> FloatArray:
        return self.weights @ self.exog[:, 1:]

    def deviations(self, rows: slice = slice(None)) -> FloatArray:
        return self.exog[rows, 1:] - self._sample_mean

    @property
    def gap(self) -> FloatArray:
        return self._sample_mean - self.mu

    @cached_property
    def _centred(self) -> FloatArray:
        return self.columns - self.weights @ self.columns

    @cached_property
    def _cross(self) -> FloatArray:
        """The covariances (p, column) of the auxiliaries with each column, divided by n."""
        blocks = row_blocks(len(self.endog))
        parts = [self.deviations(r).T @ (self._centred[r] * self.weights[r, None]) for r in blocks]
        return np.sum(parts, axis=0)

    def _solve(self, right: FloatArray) -> FloatArray:
        """Turn covariances with the auxiliaries into slopes."""
        if self.population_cov is None:
            inverse = np.linalg.inv(self.factor[1:, 1:])
            return inverse @ (inverse.T @ right)
        n = len(self.endog)
        return np.linalg.solve(self.population_cov, right) * n / (n - self.ddof)

    @cached_property
    def slopes(self) -> FloatArray:
        """b for each column (p, column)."""
        if self.known is not None:
            return self.known[:, None]
        return self._solve(self._cross) if len(self.mu) else np.empty((0, self.columns.shape[1]))

    @cached_property
    def adjusted(self) -> FloatArray:
        """m(u) for each column: equation (11)."""
        if self.is_whole:
            return self.weights @ self.columns - self.gap @ self.slopes
        weights = self.weights * self.ratios
        return np.append(self.domains.sums(weights * self.endog), self.domains.sums(weights))

    @cached_property
    def _by_row(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The ratios, residuals and leverages, from one pass over the auxiliaries."""
        n, p = len(self.endog), len(self.mu)
        estimated = self.known is None
        pull = self._solve(self.gap) if estimated else np.zeros(p)
        least_squares = estimated and self.population_cov is None
        whitening = np.linalg.inv(self.factor[1:, 1:]) if least_squares else np.empty((p, 0))
        directions = np.column_stack([pull, self.slopes, whitening]).T
        first = 1 + self.slopes.shape[1]
        ratios, resid, leverages = np.empty(n), np.empty(self._centred.shape), np.empty(n)
        for rows in row_blocks(n):
            along = directions @ self.deviations(rows).T
            ratios[rows] = 1 - along[0]
            resid[rows] = self._centred[rows] - along[1:first].T
            distances = np.einsum("ji,ji->i", along[first:], along[first:])
            leverages[rows] = (1 + distances) * self.weights[rows]
        return ratios, resid, leverages

    @cached_property
    def ratios(self) -> FloatArray:
        """g, by which calibration multiplies each weight."""
        if not len(self.mu):
            return np.ones(len(self.endog))
        return self._by_row[0] if self.is_whole else 1 - self.deviations() @ self._solve(self.gap)

    @property
    def resid(self) -> FloatArray:
        return self._by_row[1] if len(self.mu) else self._centred

    @property
    def leverages(self) -> FloatArray:
        """The diagonal of the hat matrix, when the slopes are those of least squares."""
        return self._by_row[2] if len(self.mu) else self.weights

    def means(self, adjusted: FloatArray) -> FloatArray:
        """The domains' means, from m(u) along the last axis."""
        if self.is_whole:
            return adjusted
        return adjusted[..., : self.n_domains] / adjusted[..., self.n_domains :]

    def linearize(self, changes: FloatArray) -> FloatArray:
        """The first-order changes in the domains' means, for ``changes`` in m(u)."""
        if self.is_whole:
            return changes
        count = self.n_domains
        return (
            changes[:, :count] - self.means(self.adjusted) * changes[:, count:]
        ) / self.adjusted[count:]

    def influence(self) -> FloatArray:
        """Each row's influence on m(u)."""
        if self.population_cov is None:
            influence = self.resid * self.weights[:, None]
            if len(self.mu):
                influence *= self.ratios[:, None]
            return influence
        # With b2 only the covariance with the outcome is estimated, and it is all that varies.
        through_slopes = self._centred * (1 - self.ratios)[:, None] - self.gap @ self.slopes
        return (self.resid - through_slopes) * self.weights[:, None]

    def leave_one_out(self) -> FloatArray:
        """m(u) without each row in turn, for equal weights. A row of leverage 1 gives NaN."""
        n = len(self.endog)
        if self.known is not None:
            return self.adjusted - self.resid / (n - 1)
        if self.population_cov is None:
            left = 1 - self.leverages
            return self.adjusted - self.influence() / np.where(left > 1e-10, left, np.nan)[:, None]
        pulls = np.linalg.solve(self.population_cov, (self.gap - self.deviations() / (n - 1)).T).T
        own = (pulls * self.deviations()).sum(axis=1)[:, None] * self._centred * n / (n - 1)
        adjustment = (pulls @ self._cross * n - own) / (n - 1 - self.ddof)
        return self.weights @ self.columns - self._centred / (n - 1) - adjustment

    def resid_cov(self) -> FloatArray:
        """The covariance that the auxiliaries leave in the columns, divided by n."""
        if self.population_cov is None:
            return self.resid.T @ (self.resid * self.weights[:, None])
        return (
            self._centred.T @ (self._centred * self.weights[:, None]) - self._cross.T @ self.slopes
        )

    def overall_regression(self) -> tuple[FloatArray, float]:
        """The slopes, and rho squared of equation (12), over all the rows that are in a domain."""
        if not len(self.mu):
            return np.empty(0), 0.0
        inside = self.domain >= 0
        if not self.is_whole:
            weights = self.weights[inside] / self.weights[inside].sum()
            fields = self.endog[inside], self.exog[inside], 0 * self.domain[inside], 1, weights
            cov = self.population_cov if inside.all() else None
            joined = Calibration(*fields, self.mu, None, cov, self.ddof)
            if any(is_dependent(joined.factor, j) for j in range(len(joined.factor))):
                return np.full(len(self.mu), np.nan), np.nan
            return joined.overall_regression()
        total = float(self.weights @ np.square(self._centred[:, 0]))
        rsquared = 1 - float(self.resid_cov()[0, 0]) / total if np.ptp(self.endog) else 0.0
        return self.slopes[:, 0], rsquared
