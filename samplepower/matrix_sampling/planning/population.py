"""A normal population, and the large-sample variances that a set of forms gives in it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from samplepower.base.types import BoolArray, FloatArray
from samplepower.matrix_sampling.normal.coordinates import Coordinates, Regression
from samplepower.matrix_sampling.normal.likelihood import Normal, expected_information, triangle
from samplepower.numerics.linalg import row_blocks

#: The design search keeps the fragility below the first; from the second it earns a warning.
SAFE, FRAGILE = 0.03, 0.04


def fragility_note(fragility: float, nobs: float, *, corrected: bool = False) -> str:
    remedy = "The real power is lower: leave out method='asymptotic' to plan for it."
    if corrected:
        remedy = "The model is too large for more than a rough correction, so run simulate_power."
    return (
        f"With {nobs:,.0f} respondents some pairs of predictors are asked together too seldom for "
        f"the large-sample power, which leaves out at least {fragility:.0%} more variance. {remedy}"
    )


@dataclass(frozen=True)
class Population:
    """The predictors' moments, the intercept and slopes, and the residual variance."""

    means: FloatArray
    cov: FloatArray
    params: FloatArray
    scale: float

    @property
    def explained(self) -> float:
        return float(self.params[1:] @ self.cov @ self.params[1:])

    @property
    def rsquared(self) -> float:
        return self.explained / (self.explained + self.scale)

    @cached_property
    def regression(self) -> Regression:
        """The regression, in coordinates where predictors and outcome are standardised."""
        cross = self.cov @ self.params[1:, None]
        joint = np.block([[self.cov, cross], [cross.T, self.explained + self.scale]])
        spread = np.sqrt(np.diag(joint))
        shift = np.append(self.means, self.params[0] + self.means @ self.params[1:])
        point = Normal(np.zeros(len(joint)), joint / np.outer(spread, spread))
        return Regression(Coordinates(shift, np.diag(spread), len(self.means)), point)

    def inverses(self, masks: BoolArray) -> FloatArray:
        """Equation (16) for forms that ask these predictors and the outcome."""
        with_outcome = np.column_stack([masks, np.ones(len(masks), dtype=bool)])
        return self.regression.point.inverses(with_outcome)[0]

    def _solve(self, masks: BoolArray, counts: FloatArray, gradients: FloatArray) -> FloatArray:
        """The inverse information of equation (17), times ``gradients`` transposed."""
        information = sum(
            expected_information(self.inverses(masks[rows]), counts[rows])
            for rows in row_blocks(len(masks))
        )
        return linalg.cho_solve(linalg.cho_factor(information), gradients.T)

    def estimates_cov(self, masks: BoolArray, counts: FloatArray) -> FloatArray:
        """Equation (20): the covariance of the coefficients, the scale and R-squared."""
        jacobian = self.regression.jacobian
        return jacobian @ self._solve(masks, counts, jacobian)

    def pulls(self, masks: BoolArray, counts: FloatArray, matrix: FloatArray) -> FloatArray:
        """How the contrasts of the estimates in ``matrix`` respond to the likelihood's gradient."""
        return self._solve(masks, counts, matrix @ self.regression.jacobian)

    def looseness(self, masks: BoolArray, counts: FloatArray) -> float:
        """The mean squared error of the whole covariance, relative to itself.

        A fit ends on the boundary when that error reaches 1 in some direction.
        """
        complete = expected_information(self.regression.point.precision[None], np.ones(1))
        return 2 * float(np.trace(self._solve(masks, counts, complete)))

    def fragility(self, masks: BoolArray, counts: FloatArray, contrasts: FloatArray) -> float:
        """The variance that equation (20) leaves out, as a share of what it gives.

        The slopes' error has the second-order term -K E b, where K is the predictors' precision, E
        the error in their covariance and b the first-order error. This is its mean relative
        variance over ``contrasts`` of the slopes, beyond that of complete data. In simulations the
        real power fell short of a planned 0.8 by 0.6 to 1.8 times this.
        """
        p, index = len(self.means), triangle(len(self.means) + 1)
        spread = np.sqrt(np.diag(self.cov))
        precision = np.linalg.inv(self.cov) * np.outer(spread, spread)
        slopes = self.regression.jacobian[1 : p + 1] * spread[:, None]
        contrasts = (contrasts if contrasts.any() else np.eye(p)) / spread
        slopes_cov = slopes @ self._solve(masks, counts, slopes)
        values, vectors = np.linalg.eigh(contrasts @ slopes_cov @ contrasts.T)
        whitened = (vectors / np.sqrt(np.abs(values) + 1e-300)).T[values > 1e-12 * values[-1]]
        directions = np.pad(whitened @ contrasts @ precision, ((0, 0), (0, 1)))
        roots = np.pad(np.linalg.cholesky(slopes_cov).T, ((0, 0), (0, 1)))
        gradients = index.gradient(roots[:, None], directions).reshape(-1, len(index.rows))
        gradients = np.pad(gradients, ((0, 0), (p + 1, 0)))
        second_order = np.vdot(gradients.T, self._solve(masks, counts, gradients)) / len(directions)
        return max(float(second_order - (p + 1) / counts.sum()), 0.0)

    def draw(self, nobs: int, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Simulated outcomes, and predictors with a constant."""
        predictors = rng.standard_normal((nobs, len(self.means))) @ np.linalg.cholesky(self.cov).T
        exog = np.column_stack([np.ones(nobs), predictors + self.means])
        return exog @ self.params + np.sqrt(self.scale) * rng.standard_normal(nobs), exog


def information_along(inverses: FloatArray, direction: FloatArray) -> FloatArray:
    """a'Ia for one row of each form, without building its information matrix I."""
    index = triangle(inverses.shape[-1])
    mean, product = direction[: index.d], inverses @ direction[index.d :][index.position]
    return inverses @ mean @ mean + np.einsum("fij,fji->f", product, product) / 2
