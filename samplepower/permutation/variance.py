"""The covariance of the domains' means, and the variances of their totals."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.means import Quotients
from samplepower.inference.covariance import Covariance, covariance
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence, SumsInfluence, srs_cov
from samplepower.numerics.linalg import check_full_rank, cross_products
from samplepower.permutation.kernel import Calibration
from samplepower.sampling.variance.bound import DesignCov, DesignVariance
from samplepower.sampling.variance.replicated import Replicated

CovType = Literal["jackknife", "linearized", "nonrobust"]


@dataclass(frozen=True)
class Variances:
    """The means' covariance, and the variances of the totals per unit of the population."""

    means: Covariance
    totals: FloatArray

    @classmethod
    def split(cls, both: Covariance) -> Variances:
        """From the joint covariance of the means and the totals."""
        count = len(both.cov) // 2
        return cls(both.first(count), np.diag(both.cov)[count:].copy())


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
    cov = cross_products(values - values.mean(axis=0)) * (n - 1) / n
    # A row that has a slope to itself shows no residual, so it is given the others' variance.
    typical = cross_products(_both(calibration, calibration.resid)) / (n - p - 1)
    return cov + np.square(calibration.ratios[alone] / n).sum() * typical


def _plain_domains(
    calibration: Calibration, cov_type: CovType, size: float
) -> tuple[FloatArray, FloatArray]:
    """Without auxiliaries the domains' means are uncorrelated, and all has a closed form."""
    n, domains = len(calibration.endog), calibration.domains
    counts, means = domains.counts(n), calibration.means(calibration.adjusted)
    squares = domains.sums(np.square(calibration.endog - domains.spread(means)))
    unbias = n / (n - 1) if calibration.ddof or cov_type != "nonrobust" else 1 / (1 - 1 / size)
    totals = (squares + counts * (1 - counts / n) * means**2) * unbias / n**2
    variances = squares * unbias / counts**2
    if cov_type == "jackknife":
        variances = squares / unbias / np.maximum(counts - 1, 1) ** 2
    return np.diag(variances * (1 - n / size)), totals * (1 - n / size)


def simple_random(calibration: Calibration, cov_type: CovType, size: float, df: int) -> Variances:
    """The variances under simple random sampling without replacement."""
    n, count = len(calibration.endog), calibration.n_domains
    found = partial(Covariance, df=df, cov_type=cov_type)
    if n == size:
        return Variances(found(cov=np.zeros((count, count))), np.zeros(count))
    if not (len(calibration.mu) or calibration.is_whole):
        cov, totals = _plain_domains(calibration, cov_type, size)
        return Variances(found(cov=cov), totals)
    if cov_type == "nonrobust":
        cov = _nonrobust(calibration, size)
    elif cov_type == "jackknife":
        # A domain of one row has no mean without it. Its variance is blanked later.
        with np.errstate(divide="ignore", invalid="ignore"):
            cov = _jackknife(calibration)
    elif calibration.is_whole:
        cov = np.tile(cross_products(calibration.influence()), (2, 2)) * n / (n - 1)
    else:
        cov = cross_products(_both(calibration, calibration.influence())) * n / (n - 1)
    return Variances.split(found(cov=cov * (1 - n / size)))


class _ByDomain(Influence):
    """A replicate that leaves one domain without weight still serves the others."""

    def under(self, design: DesignVariance) -> tuple[DesignCov, FloatArray]:
        if not (isinstance(design, Replicated) and self.refit):
            return super().under(design)
        found = design.covariance_by_domain(self.params, self.refit)
        return found, srs_cov(self.values[:, : self.k], design.unit_weights)


@dataclass(frozen=True)
class DesignBased:
    """The variances under a survey design.

    If the population's ``size`` is not known, the sum of the weights stands for it and varies too.
    """

    calibration: Calibration
    design: DesignVariance
    size: float | None
    names: list[str]

    @property
    def _size_is_estimated(self) -> bool:
        return self.size is None or math.isinf(self.size)

    def variances(self) -> Variances:
        return self._calibrated() if len(self.calibration.mu) else self._plain()

    def _plain(self) -> Variances:
        """From weighted sums, for all domains and replicates at once."""
        weights, domains = self.design.weights, self.calibration.domains
        means = Quotients.ratios(weights, domains, self.calibration.endog)
        plain = means.srs_cov(weights, means.denominators, domains.counts(len(weights)))
        totals, per_unit, errors = means.numerators(), weights.sum(), Errors(design=self.design)
        if not self._size_is_estimated:
            (means, totals), per_unit = means.per_row(weights.sum()), 1.0
        influence = SumsInfluence.of_sums(means, plain)
        variances = np.diag(covariance(replace(influence, quotients=totals), errors).cov)
        return Variances(covariance(influence, errors), variances / per_unit**2)

    def _refit(self, weights: FloatArray) -> FloatArray:
        replicate = self.calibration.reweighted(weights)
        if replicate.known is None and replicate.population_cov is None:
            check_full_rank(replicate.factor, self.names, "the rows that have weight")
        values = _values(replicate, replicate.adjusted)
        if self._size_is_estimated:
            values[replicate.n_domains :] *= weights.sum() / self.design.weights.sum()
        return values

    def _calibrated(self) -> Variances:
        calibration, design, count = self.calibration, self.design, self.calibration.n_domains
        influence = _both(calibration, calibration.influence())
        if self._size_is_estimated:
            influence[:, count:] += np.outer(calibration.weights, calibration.adjusted[:count])
        kind = Influence if calibration.is_whole else _ByDomain
        params = _values(calibration, calibration.adjusted)
        found = covariance(
            kind(params=params, values=influence, refit=self._refit, k=count), Errors(design=design)
        )
        if not calibration.is_whole:
            # Each domain is compared with a random sample of its own size.
            n, domains = len(influence), calibration.domains
            shares = np.abs(domains.sums(calibration.weights))
            scale = np.sqrt(shares * (n - 1) / np.maximum(domains.counts(n) - 1, 1))
            found = replace(found, srs_cov=np.outer(scale, scale) * np.asarray(found.srs_cov))
        return Variances.split(found)
