"""The covariance of the domains' means and of their totals, side by side."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.numerics.linalg import check_full_rank
from samplepower.numerics.sandwich import sandwich
from samplepower.permutation.kernel import Calibration
from samplepower.survey.variance import DesignCov, DesignVariance

CovType = Literal["jackknife", "linearized", "nonrobust"]


def _both(calibration: Calibration, changes: FloatArray) -> FloatArray:
    """First-order changes in the means, and in the totals per unit of the population."""
    return np.vstack([calibration.linearize(changes).T, changes[:, : calibration.n_domains].T]).T


def _values(calibration: Calibration, adjusted: FloatArray) -> FloatArray:
    totals = adjusted[..., : calibration.n_domains]
    return np.concatenate([calibration.means(adjusted), totals], axis=-1)


def _nonrobust(calibration: Calibration, size: float) -> FloatArray:
    """Equation (12) with the sample's moments, before the finite-population correction."""
    n = len(calibration.endog)
    left = calibration.resid_cov()
    if np.diag(left).min() < 0:
        raise ValueError(
            "With the population's covariance the estimate of rho squared exceeds 1, so equation "
            "(12) is negative. Use cov_type='jackknife' or slope='sample'."
        )
    # With ddof=0 the paper takes the sample's variance for the population's, whose divisor is N.
    unbias = n / (n - 1) if calibration.ddof else 1 / (1 - 1 / size)
    convert = _both(calibration, np.eye(len(left)))
    return convert.T @ left @ convert * unbias / n


def _jackknife(calibration: Calibration) -> FloatArray:
    n, p = len(calibration.endog), len(calibration.mu)
    adjusted = calibration.leave_one_out()
    alone = np.isnan(adjusted[:, 0])
    adjusted[alone] = calibration.adjusted
    values = _values(calibration, adjusted)
    cov = sandwich(values - values.mean(axis=0)) * (n - 1) / n
    # A row that has a slope to itself shows no residual, so it is given the others' variance.
    typical = sandwich(_both(calibration, calibration.resid)) / (n - p - 1)
    return cov + np.square(calibration.ratios[alone] / n).sum() * typical


def simple_random(calibration: Calibration, cov_type: CovType, size: float) -> FloatArray:
    """The covariance under simple random sampling without replacement; totals are per unit."""
    n = len(calibration.endog)
    if n == size:
        return np.zeros((2 * calibration.n_domains,) * 2)
    if cov_type == "nonrobust":
        cov = _nonrobust(calibration, size)
    elif cov_type == "jackknife":
        cov = _jackknife(calibration)
    elif calibration.is_whole:
        cov = np.tile(sandwich(calibration.influence()), (2, 2)) * n / (n - 1)
    else:
        cov = sandwich(_both(calibration, calibration.influence())) * n / (n - 1)
    return cov * (1 - n / size)


def within_domains(srs_cov: FloatArray, calibration: Calibration) -> FloatArray:
    """Rescale it so that each domain is compared with a random sample of its own size."""
    inside, n = calibration.domain >= 0, len(calibration.domain)
    sizes = np.bincount(calibration.domain[inside])
    shares = np.bincount(calibration.domain[inside], calibration.weights[inside])
    scale = np.sqrt(shares * (n - 1) / (sizes - 1))
    return srs_cov * np.outer(scale, scale)


@dataclass(frozen=True)
class DesignBased:
    """The covariance under a survey design. Totals are per unit of ``size``.

    If the population's size is not known, the sum of the weights stands for it and varies too.
    """

    calibration: Calibration
    design: DesignVariance
    size: float | None
    names: list[str]

    @property
    def _size_is_estimated(self) -> bool:
        return self.size is None or math.isinf(self.size)

    def influence(self) -> FloatArray:
        calibration, count = self.calibration, self.calibration.n_domains
        values = _both(calibration, calibration.influence())
        if self._size_is_estimated:
            values[:, count:] += np.outer(calibration.weights, calibration.adjusted[:count])
        return values

    def _refit(self, weights: FloatArray) -> FloatArray:
        replicate = self.calibration.reweighted(weights)
        if len(replicate.mu) and replicate.known is None and replicate.population_cov is None:
            check_full_rank(replicate.factor, self.names, "the rows that have weight")
        if not replicate.is_whole and not replicate.adjusted[replicate.n_domains :].all():
            raise ValueError("A domain has no row with weight.")
        values = _values(replicate, replicate.adjusted)
        if self._size_is_estimated:
            values[replicate.n_domains :] *= weights.sum() / self.design.weights.sum()
        return values

    def covariance(self, influence: FloatArray) -> DesignCov:
        estimates = _values(self.calibration, self.calibration.adjusted)
        return self.design.covariance(estimates, influence, self._refit)
