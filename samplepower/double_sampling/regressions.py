"""Robust covariances of a double sample, and their adjustment for few measured rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from samplepower.base.types import CovType, FloatArray, IntArray
from samplepower.double_sampling import kernel
from samplepower.double_sampling.kernel import Moments, Sample
from samplepower.double_sampling.small_sample import SmallSample
from samplepower.estimators.linear import LeastSquares, unit_influence
from samplepower.inference.diagnostics.balance import two_values
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.numerics.sandwich import cluster_sandwich, sandwich


def robust_cov(
    sample: Sample, small: SmallSample, cov_type: CovType, codes: IntArray | None = None
) -> FloatArray:
    """The sandwich, with statsmodels' corrections for each phase's own number of rows."""
    moments, sizes = small.moments, small.sizes
    first = inflation = 1.0
    if cov_type != "HC3":
        lost = cov_type == "cluster"
        first = (sizes.nobs_total - lost) / sizes.df_total
        inflation = np.sqrt((sizes.nobs - lost) / sizes.df_robust / first)
    if codes is not None:
        influence = partial(kernel.influence, moments=moments, inflation=inflation)
        return first * cluster_sandwich(sample.by_cluster(influence, codes))

    def squares(rows: Sample) -> FloatArray:
        leave_out = cov_type == "HC3"
        blocks = kernel.influence_blocks(rows, moments, leave_out=leave_out, inflation=inflation)
        return np.sum([sandwich(block) for block in blocks], axis=0)

    return first * sample.total(squares)


@dataclass(frozen=True)
class SecondPhase:
    """The outcome's regression on predictors and surrogates, and how it moves the estimates."""

    sample: Sample
    moments: Moments

    @cached_property
    def fit(self) -> LeastSquares:
        sample = self.sample
        return LeastSquares(
            sample.regressors, sample.endog, sample.subsample_weights, self.moments.subsample
        )

    @cached_property
    def loadings(self) -> FloatArray:
        """The change in the coefficients (n, k) for a unit change in each outcome."""
        fit, k = self.fit, self.moments.k
        combined = np.hstack([np.eye(k), self.moments.auxiliary_params])
        return unit_influence(fit.exog, fit.factor[:-1, :-1], fit.weights, on=combined)

    @cached_property
    def is_binary(self) -> bool:
        return two_values(self.sample.endog)

    @cached_property
    def unseen(self) -> FloatArray:
        """The variance of each outcome that its residual cannot show."""
        return self.fit.unseen_variances

    @property
    def unseen_cov(self) -> FloatArray:
        return sandwich(self.loadings * np.sqrt(self.unseen)[:, None])

    @property
    def satterthwaite(self) -> Satterthwaite:
        """The df of the robust tests, worked out as if the variances were constant."""
        moments, fit = self.moments, self.fit
        share, explained = moments.nobs / moments.nobs_total, moments.ml_variances[1]
        # A measured row also carries its part of the first phase; the other rows are many.
        variance = fit.scale + self.unseen.mean() + explained * share**2
        steady = np.linalg.inv(moments.total[: moments.k, : moments.k]).T
        return Satterthwaite.of(
            self.loadings * np.sqrt(variance),
            1 / fit.room,
            moments.nobs_total - moments.k,
            steady * np.sqrt(explained * (1 - share)),
        )
