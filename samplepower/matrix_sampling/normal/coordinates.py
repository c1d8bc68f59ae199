"""Well-conditioned working variables, and the regression as a function of their moments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.matrix_sampling.normal.likelihood import Normal, triangle
from samplepower.matrix_sampling.normal.patterns import Reduced
from samplepower.numerics.linalg import check_full_rank, row_blocks, upper_factor


@dataclass(frozen=True)
class Coordinates:
    """The variables are ``shift + z @ loadings``: p predictors, any auxiliaries, and the outcome.

    ``loadings`` is upper triangular and mixes only variables that are always missing together, so z
    has the same patterns and its first p columns span the predictors.
    """

    shift: FloatArray
    loadings: FloatArray
    p: int

    @classmethod
    def whitening(cls, data: Reduced, centre: FloatArray, names: list[str], p: int) -> Coordinates:
        """Make each group of variables that are missing together uncorrelated, with variance 1."""
        shift, loadings = centre.copy(), np.zeros((len(names), len(names)))
        for group in data.groups:
            seen = np.flatnonzero(data.masks[data.owner, group[0]])
            block = data.rows[seen[:, None], [0, *(j + 1 for j in group)]]
            factor = upper_factor(np.vstack([block, np.zeros((len(group), len(group) + 1))]))
            where = "the rows where it is observed"
            check_full_rank(factor, ["const", *(names[j] for j in group)], where)
            shift[group] += factor[0, 1:] / factor[0, 0]
            loadings[np.ix_(group, group)] = factor[1:, 1:] / abs(factor[0, 0])
        return cls(shift, loadings, p)

    @cached_property
    def inverse(self) -> FloatArray:
        return np.linalg.inv(self.loadings)

    def working_rows(self, rows: FloatArray, centre: FloatArray) -> FloatArray:
        """z for rows of a constant and the variables less ``centre``; junk where missing."""
        return (rows[:, 1:] - rows[:, :1] * (self.shift - centre)) @ self.inverse

    def convert(self, data: Reduced, centre: FloatArray) -> Reduced:
        """Rewrite ``data``'s rows in these coordinates, in place."""
        for rows in row_blocks(len(data.rows)):
            observed = data.masks[data.owner[rows]]
            data.rows[rows, 1:] = self.working_rows(data.rows[rows], centre) * observed
        return data

    def log_jacobian(self, data: Reduced) -> float:
        """What the log-likelihood of z exceeds that of the variables by."""
        return float(np.diag(data.together) @ np.log(np.abs(np.diag(self.loadings))))

    def moments(self, point: Normal) -> Normal:
        """The distribution of the variables themselves."""
        cov = self.loadings.T @ point.cov @ self.loadings
        return Normal(self.shift + point.mean @ self.loadings, cov)

    @cached_property
    def to_coefficients(self) -> FloatArray:
        """The matrix from an intercept and slopes on z to those on the predictors."""
        matrix = np.eye(self.p + 1)
        matrix[1:, 1:] = self.inverse[: self.p, : self.p]
        matrix[0, 1:] = -self.shift[: self.p] @ matrix[1:, 1:]
        return matrix


@dataclass(frozen=True)
class Regression:
    """The regression of the outcome on the predictors that a distribution of z implies."""

    coordinates: Coordinates
    point: Normal

    @cached_property
    def _predictor_precision(self) -> FloatArray:
        p = self.coordinates.p
        return np.linalg.inv(self.point.cov[:p, :p])

    @cached_property
    def _weights(self) -> tuple[FloatArray, FloatArray]:
        """The outcome and the residual, each as a combination of z."""
        p, outcome = self.coordinates.p, self.coordinates.loadings[:, -1]
        resid = outcome.copy()
        resid[:p] -= self._predictor_precision @ self.point.cov[:p] @ outcome
        return outcome, resid

    @cached_property
    def estimates(self) -> FloatArray:
        """The intercept and slopes of equation (4), then the residual variance and R-squared."""
        (outcome, resid), point, p = self._weights, self.point, self.coordinates.p
        working = np.append(self.coordinates.shift[-1] + resid @ point.mean, (outcome - resid)[:p])
        scale = resid @ point.cov @ resid
        rsquared = 1 - scale / (outcome @ point.cov @ outcome)
        return np.append(self.coordinates.to_coefficients @ working, [scale, rsquared])

    @cached_property
    def jacobian(self) -> FloatArray:
        """The derivatives of ``estimates`` in the means and covariances: equations (18), (19)."""
        (outcome, resid), point, p = self._weights, self.point, self.coordinates.p
        d, index = len(resid), triangle(len(resid))
        padded = np.zeros((p, d))
        padded[:, :p] = self._predictor_precision
        result = np.zeros((p + 3, d + len(index.rows)))
        result[1 : p + 1, d:] = index.gradient(padded, resid)
        result[0] = -point.mean[:p] @ result[1 : p + 1]
        result[0, :d] = resid
        result[: p + 1] = self.coordinates.to_coefficients @ result[: p + 1]
        result[-2, d:] = index.gradient(resid, resid)
        of_total = (1 - self.estimates[-1]) * index.gradient(outcome, outcome)
        result[-1, d:] = (of_total - result[-2, d:]) / (outcome @ point.cov @ outcome)
        return result

    @property
    def complete_cov(self) -> FloatArray:
        """The covariance of the coefficients from one complete row: equation (2)."""
        p, convert = self.coordinates.p, self.coordinates.to_coefficients
        centred = np.vstack([-self.point.mean[:p], np.eye(p)])
        working = centred @ self._predictor_precision @ centred.T
        working[0, 0] += 1
        return self.estimates[-2] * convert @ working @ convert.T

    def shifted(self, change: FloatArray) -> Normal:
        """The distribution in which ``change`` is added to the intercept and slopes."""
        coordinates, point = self.coordinates, self.point
        working = (
            np.linalg.solve(coordinates.to_coefficients, change) / coordinates.loadings[-1, -1]
        )
        shear = np.eye(len(point.mean))
        shear[-1, : coordinates.p] = working[1:]
        mean = shear @ point.mean
        mean[-1] += working[0]
        return Normal(mean, shear @ point.cov @ shear.T)
