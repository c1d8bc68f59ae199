"""The default test: a nearly unbiased covariance, and degrees of freedom to match.

With A, G, D and Szz as in the kernel, the estimate has covariance

    V = var(y | X) G + var(y | X, Z) (A - G + D Szz^-1 D').

The first term is what measuring y on every row would leave. The second is the price of not doing
so, the estimation of gamma included, and it vanishes when n = N.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplepower.base.types import FloatArray, Numbers
from samplepower.double_sampling.kernel import Moments
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom
from samplepower.numerics.linalg import quadratic_forms, transposed


@dataclass(frozen=True)
class Sizes:
    """n, N, and the numbers of coefficients and auxiliaries. Planning lets n and N be fractions."""

    nobs: float
    nobs_total: float
    k: int
    q: int

    @property
    def df_conditional(self) -> float:
        return self.nobs - self.k - self.q

    @property
    def df_subsample(self) -> float:
        return self.nobs - self.k

    @property
    def df_total(self) -> float:
        return self.nobs_total - self.k

    @property
    def df_robust(self) -> float:
        """Gamma costs degrees of freedom only as far as it is used, so this is n - k at n = N."""
        return self.df_subsample - self.q * (1 - self.nobs / self.nobs_total)


def outcome_scale(
    sizes: Sizes, conditional: Numbers, explained: Numbers, spread: Numbers
) -> Numbers:
    """The variance of y given X, from its estimate ``conditional`` given X and Z.

    Noise in gamma inflates ``explained`` by ``conditional * spread`` on average, of which
    ``conditional * q`` belongs there as in OLS. Taking off the rest leaves an unbiased estimate,
    apart from the floor that keeps it positive.
    """
    corrected = np.maximum(explained - conditional * (spread - sizes.q), 0)
    return (conditional * (sizes.df_total - sizes.q) + corrected) / sizes.df_total


def degrees_of_freedom(
    sizes: Sizes, left: Numbers, share: Numbers, share_squared: Numbers, df_num: int
) -> Numbers:
    """The denominator degrees of freedom of a test of ``df_num`` contrasts.

    ``left`` is the ratio of the two variances, conditional over total. ``share`` and
    ``share_squared`` are the mean and mean square of the eigenvalues of V^-1 times V's first term.

    Satterthwaite's rule is too generous when the conditional variance has few degrees of freedom,
    because a small estimate of it both shrinks V and raises the df. Treating the two variances as
    perfectly correlated is too strict. The reciprocal here lies midway for one or two contrasts,
    and nearer the strict end for more.
    """
    left = np.minimum(left, 1)
    explained_squared = np.square(1 - left)
    # Halves of the squared coefficients of variation, and of their covariance.
    total = explained_squared / sizes.df_total + (1 - explained_squared) / sizes.df_subsample
    conditional, both = 1 / sizes.df_conditional, left / sizes.df_subsample
    satterthwaite = (
        total * share_squared
        + 2 * both * (share - share_squared)
        + conditional * (1 - 2 * share + share_squared)
    )
    strict = total * share + conditional * (1 - share)
    weight = 1 / max(df_num, 2)
    reciprocal = weight * satterthwaite + (1 - weight) * strict
    return np.clip(1 / reciprocal, sizes.df_conditional, sizes.df_total)


@dataclass(frozen=True)
class SmallSample:
    """The default covariance and tests of one data set, or of a batch."""

    moments: Moments

    @cached_property
    def sizes(self) -> Sizes:
        moments = self.moments
        return Sizes(moments.nobs, moments.nobs_total, moments.k, moments.q)

    @cached_property
    def conditional_scale(self) -> Numbers:
        return self.moments.sse / self.sizes.df_conditional

    @cached_property
    def scale(self) -> Numbers:
        moments = self.moments
        return outcome_scale(self.sizes, self.conditional_scale, moments.explained, moments.spread)

    @cached_property
    def first_term(self) -> FloatArray:
        return np.asarray(self.scale)[..., None, None] * self.moments.total_inverse

    @cached_property
    def cov(self) -> FloatArray:
        moments = self.moments
        from_gamma = moments.shift @ moments.auxiliary_root
        excess = moments.subsample_inverse - moments.total_inverse
        excess = excess + from_gamma @ transposed(from_gamma)
        return self.first_term + np.asarray(self.conditional_scale)[..., None, None] * excess

    def joint_df(self, matrix: FloatArray) -> Numbers:
        """The denominator degrees of freedom of the joint test of the rows of ``matrix``."""
        shares = np.linalg.solve(matrix @ self.cov @ matrix.T, matrix @ self.first_term @ matrix.T)
        share = np.einsum("...ii", shares) / len(matrix)
        share_squared = np.einsum("...ij,...ji", shares, shares) / len(matrix)
        left = self.conditional_scale / self.scale
        return degrees_of_freedom(self.sizes, left, share, share_squared, len(matrix))


@dataclass(frozen=True)
class NormalTheory(DegreesOfFreedom):
    """The degrees of freedom that go with ``small.cov``, for one data set."""

    small: SmallSample

    def of_contrasts(self, matrix: FloatArray) -> FloatArray:
        small = self.small
        variance, first = (quadratic_forms(matrix, x) for x in (small.cov, small.first_term))
        share = np.divide(first, variance, out=np.ones(len(matrix)), where=variance > 0)
        left = small.conditional_scale / small.scale
        return degrees_of_freedom(small.sizes, left, share, share**2, 1)

    def joint(
        self, matrix: FloatArray, difference: FloatArray, cov: FloatArray
    ) -> tuple[float, float]:
        statistic = super().joint(matrix, difference, cov)[0]
        return statistic, float(self.small.joint_df(matrix / np.sqrt(np.diag(cov))[:, None]))
