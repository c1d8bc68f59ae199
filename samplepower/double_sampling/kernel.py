"""Closed-form maximum likelihood for a double sample (Causeur and Husson, section 3).

There are k predictors X, q auxiliaries Z, N rows in all and n with the outcome y. The likelihood
splits into the regression of Z on X over N rows and that of y on X and Z over n rows, so two
triangular factors hold all that the data say.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, Numbers
from samplepower.numerics.linalg import transposed


@stored("double_sampling.moments")
@dataclass(frozen=True)
class Moments:
    """The triangular factors of [X Z y] on the subsample and of [X Z] on every row.

    Both may have leading dimensions, for a batch of data sets.
    """

    subsample: FloatArray
    total: FloatArray
    k: int
    nobs: int
    nobs_total: int

    @property
    def q(self) -> int:
        return self.total.shape[-1] - self.k

    @cached_property
    def _subsample_root(self) -> FloatArray:
        return np.linalg.inv(self.subsample[..., : self.k, : self.k])

    @cached_property
    def _total_root(self) -> FloatArray:
        return np.linalg.inv(self.total[..., : self.k, : self.k])

    @cached_property
    def auxiliary_root(self) -> FloatArray:
        """M with MM' the inverse of Szz, the subsample's residual cross-products of Z."""
        return np.linalg.inv(self.subsample[..., self.k : -1, self.k : -1])

    @property
    def subsample_inverse(self) -> FloatArray:
        """A, the inverse of X'X on the subsample."""
        return self._subsample_root @ transposed(self._subsample_root)

    @property
    def total_inverse(self) -> FloatArray:
        """G, the inverse of X'X on every row."""
        return self._total_root @ transposed(self._total_root)

    @property
    def subsample_params(self) -> FloatArray:
        """OLS of y on X, on the subsample."""
        return (self._subsample_root @ self.subsample[..., : self.k, -1:])[..., 0]

    @cached_property
    def auxiliary_params(self) -> FloatArray:
        """B (k, q), from OLS of Z on X on every row."""
        return self._total_root @ self.total[..., : self.k, self.k :]

    @cached_property
    def shift(self) -> FloatArray:
        """D (k, q), by which B exceeds its counterpart from the subsample."""
        subsample = self._subsample_root @ self.subsample[..., : self.k, self.k : -1]
        return self.auxiliary_params - subsample

    @cached_property
    def gamma(self) -> FloatArray:
        """The coefficients of Z in the regression of y on X and Z."""
        return (self.auxiliary_root @ self.subsample[..., self.k : -1, -1:])[..., 0]

    def params_given(self, gamma: FloatArray) -> FloatArray:
        return self.subsample_params + (self.shift @ gamma[..., None])[..., 0]

    @cached_property
    def params(self) -> FloatArray:
        return self.params_given(self.gamma)

    @property
    def sse(self) -> Numbers:
        """The residual sum of squares of y on X and Z."""
        return self.subsample[..., -1, -1] ** 2

    @property
    def subsample_explained(self) -> Numbers:
        """The sum of squares of y that Z explains beyond X, on the subsample."""
        return np.square(self.subsample[..., self.k : -1, -1]).sum(axis=-1)

    @property
    def explained(self) -> Numbers:
        """The same over every row, as gamma predicts it."""
        predicted = self.total[..., self.k :, self.k :] @ self.gamma[..., None]
        return np.square(predicted).sum(axis=(-2, -1))

    @property
    def spread(self) -> Numbers:
        """The trace of Z's residual cross-products on every row, times the inverse of Szz."""
        ratio = self.total[..., self.k :, self.k :] @ self.auxiliary_root
        return np.square(ratio).sum(axis=(-2, -1))

    @property
    def ml_variances(self) -> tuple[Numbers, Numbers]:
        """The parts of the variance of y given X that Z leaves and that it explains."""
        return self.sse / self.nobs, self.explained / self.nobs_total

    @property
    def rho(self) -> Numbers:
        """The partial correlation of y and Z given X; the multiple one if q > 1."""
        left, explained = self.ml_variances
        sign = np.sign(self.gamma[..., 0]) if self.q == 1 else 1.0
        return sign * np.sqrt(explained / (left + explained))

    def known_variance_cov(self, left: Numbers, explained: Numbers) -> FloatArray:
        """The covariance of ``params_given`` at the true gamma (section 3.1)."""
        left, explained = np.asarray(left)[..., None, None], np.asarray(explained)[..., None, None]
        return left * self.subsample_inverse + explained * self.total_inverse


def _loglike(moments: Moments, conditional_scale: float, auxiliary_cov: FloatArray) -> float:
    """The joint log-likelihood where the variances are those that maximise it."""
    with np.errstate(divide="ignore"):
        outcome = moments.nobs * (np.log(2 * math.pi * conditional_scale) + 1)
    auxiliary = np.linalg.slogdet(2 * math.pi * auxiliary_cov)[1] + moments.q
    return float(-(outcome + moments.nobs_total * auxiliary) / 2)


def maximum_loglike(moments: Moments) -> float:
    root = moments.total[moments.k :, moments.k :]
    return _loglike(moments, moments.sse / moments.nobs, root.T @ root / moments.nobs_total)


def profile_loglike(moments: Moments, params: FloatArray) -> float:
    """The joint log-likelihood at ``params``, maximised over every other parameter.

    B given the variance parameters, and they given B, both have closed forms; this alternates them.
    """
    k, n, total = moments.k, moments.nobs, moments.nobs_total
    outcome = moments.subsample[:, -1] - moments.subsample[:, :k] @ params
    slopes, previous = moments.auxiliary_params, -math.inf
    for _ in range(10_000):
        within = moments.subsample[:, k:-1] - moments.subsample[:, :k] @ slopes
        overall = moments.total[:, k:] - moments.total[:, :k] @ slopes
        gamma = np.linalg.solve(within.T @ within, within.T @ outcome)
        left = np.square(outcome - within @ gamma).sum() / n
        auxiliary_cov = overall.T @ overall / total
        value = _loglike(moments, left, auxiliary_cov)
        if not value - previous > 1e-15 * abs(value):
            break
        cov = moments.known_variance_cov(left, gamma @ auxiliary_cov @ gamma)
        pull = moments.total_inverse @ np.linalg.solve(cov, params - moments.params_given(gamma))
        slopes, previous = moments.auxiliary_params + np.outer(pull, auxiliary_cov @ gamma), value
    return value
