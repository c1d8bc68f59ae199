"""Maximise the likelihood: Newton steps, or Fisher scoring where they fail, or else EM.

No pattern need hold all the variables, so the likelihood can keep rising up to a singular
covariance. When the steps run into that wall, the search follows a vanishing log-determinant
barrier instead. It then either finds the interior maximum or shows that there is none.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from samplepower.base.errors import ConvergenceWarning, warn
from samplepower.base.types import FloatArray
from samplepower.matrix_sampling.normal.coordinates import Coordinates, Regression
from samplepower.matrix_sampling.normal.likelihood import (
    Evaluation,
    Information,
    Normal,
    em_step,
    evaluate,
    expected_information,
    triangle,
)
from samplepower.matrix_sampling.normal.patterns import Reduced

# The squared distance to the maximum, in standard errors, that counts as converged; and the one
# that does so once rounding error stops the progress.
_TOLERANCE, _NOISY_TOLERANCE = 1e-15, 1e-8
# The working variables have variance near 1, so a smaller eigenvalue is a singular covariance.
_SINGULAR = 1e-9
_BARRIERS = (2.0, 0.3, 0.03, 3e-3, 3e-4, 3e-5)
# Following the barrier takes about a hundred steps, which is slow with more variables than this.
_LARGE = 40


@dataclass(frozen=True)
class Restriction:
    """The hypothesis ``matrix @ coefficients == values``, on the intercept and slopes."""

    coordinates: Coordinates
    matrix: FloatArray
    values: FloatArray

    def jacobian(self, point: Normal) -> FloatArray:
        return self.matrix @ Regression(self.coordinates, point).jacobian[:-2]

    def project(self, point: Normal) -> Normal:
        """The nearest distribution that satisfies it."""
        regression = Regression(self.coordinates, point)
        pull = regression.complete_cov @ self.matrix.T
        gap = self.values - self.matrix @ regression.estimates[:-2]
        return regression.shifted(pull @ np.linalg.solve(self.matrix @ pull, gap))


@dataclass(frozen=True)
class Maximum:
    point: Normal
    converged: bool
    on_boundary: bool
    n_iterations: int


def starting_point(data: Reduced) -> Normal:
    """Covariances from the available pairs, shrunk until they are safely positive definite."""
    d = data.masks.shape[1]
    cov = data.rows[:, 1:].T @ data.rows[:, 1:] / np.maximum(data.together, 1e-300)
    np.fill_diagonal(cov, 1)
    smallest = np.linalg.eigvalsh(cov)[0]
    keep = 1.0 if smallest >= 0.1 else 0.9 / (1 - smallest)
    return Normal(np.zeros(d), keep * cov + (1 - keep) * np.eye(d))


def cholesky(information: FloatArray | None) -> FloatArray | None:
    """The factor for ``cho_solve``, or None if the matrix is not positive definite."""
    factor, failure = lapack.dpotrf(information, clean=False)
    return None if failure else factor


def cho_solve(factor: FloatArray, right: FloatArray) -> FloatArray:
    """SciPy's function without its wrappers, which take longer than a small problem does."""
    return np.asarray(lapack.dpotrs(factor, right)[0])


@dataclass(frozen=True)
class _Ascent:
    data: Reduced
    restriction: Restriction | None
    barrier: float = 0.0

    def evaluate(self, point: Normal, information: Information | None = None) -> Evaluation:
        found = evaluate(self.data, point, information)
        if not self.barrier:
            return found
        index = triangle(len(point.mean))
        found.score[index.d :] += self.barrier * index.pack(point.precision) * index.half
        if found.information is not None:
            extra = expected_information(point.precision[None], np.array([self.barrier]))
            found.information[index.d :, index.d :] += extra[index.d :, index.d :]
        return replace(
            found, loglike=found.loglike + self.barrier * np.log(point.eigenvalues).sum() / 2
        )

    def step(self, factor: FloatArray, at: Evaluation) -> FloatArray:
        step = cho_solve(factor, at.score)
        if self.restriction is None:
            return step
        jacobian = self.restriction.jacobian(at.point)
        across = cho_solve(factor, jacobian.T)
        return step - across @ np.linalg.solve(jacobian @ across, jacobian @ step)

    def attempt(self, point: Normal, at: Evaluation) -> Evaluation | None:
        """Evaluate ``point`` if it is valid and no worse than ``at``."""
        if point.eigenvalues[0] < _SINGULAR / 10:
            return None
        found = self.evaluate(
            point if self.restriction is None else self.restriction.project(point)
        )
        return found if found.loglike >= at.loglike - 1e-13 * abs(at.loglike) else None

    def factor(self, point: Normal, *, newton: bool) -> tuple[Evaluation, FloatArray | None]:
        # A restriction curves the space, which the observed information does not know.
        if newton and self.restriction is None:
            at = self.evaluate(point, "observed")
            if (factor := cholesky(at.information)) is not None:
                return at, factor
        at = self.evaluate(point, "expected")
        return at, cholesky(at.information)

    def run(self, point: Normal, maxiter: int, tolerance: float = _TOLERANCE) -> Maximum:
        at, factor = self.factor(point, newton=False)
        previous, walls = np.inf, 0
        for iteration in range(1, maxiter + 1):
            if factor is None or at.point.eigenvalues[0] < _SINGULAR:
                return Maximum(at.point, False, True, iteration)
            step = self.step(factor, at)
            # An old factor serves for as long as it keeps cutting the distance sharply.
            if at.score @ step > max(0.02 * previous, tolerance):
                at, fresh = self.factor(at.point, newton=True)
                factor = factor if fresh is None else fresh
                step = self.step(factor, at)
            distance = float(at.score @ step)
            if distance < tolerance or previous * 0.99 <= distance < _NOISY_TOLERANCE:
                return Maximum(at.point, True, False, iteration)
            previous, whole = distance, at.point.moved(step)
            walls += bool(whole.eigenvalues[0] < _SINGULAR)
            if walls > 3 and not self.barrier:
                return Maximum(at.point, False, True, iteration)
            found = self.attempt(whole, at)
            for halvings in range(1, 25):
                found = found or self.attempt(at.point.moved(step / 2**halvings), at)
            found = found or self.attempt(em_step(at, self.data.counts.sum()), at)
            if found is None:
                return Maximum(at.point, bool(distance < _NOISY_TOLERANCE), walls > 0, iteration)
            at = found
        return Maximum(at.point, False, False, maxiter)


def maximize(
    data: Reduced,
    start: Normal,
    maxiter: int,
    restriction: Restriction | None = None,
    *,
    patient: bool = True,
) -> Maximum:
    """Unless it is ``patient``, a large problem stops at the wall and does not search along it."""
    start = start if restriction is None else restriction.project(start)
    found, d = _Ascent(data, restriction).run(start, maxiter), len(start.mean)
    if not found.on_boundary or (d > _LARGE and not patient):
        return found
    if d > _LARGE:
        warn(
            f"The fit has run into a singular covariance, and with {d} columns the search along "
            "that boundary can take many minutes. There may be too few rows for so many columns: "
            "use fewer, or FIML with a larger ridge.",
            ConvergenceWarning,
        )
    point, count = start, found.n_iterations
    for barrier in _BARRIERS:
        found = _Ascent(data, restriction, barrier).run(point, maxiter, 1e-2 * barrier)
        point, count = found.point, count + found.n_iterations
        if found.on_boundary:
            break
    final = _Ascent(data, restriction).run(point, maxiter)
    count += final.n_iterations
    return Maximum(
        final.point if final.converged else point, final.converged, not final.converged, count
    )
