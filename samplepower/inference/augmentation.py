"""What each estimator of a two-phase GLM returns, and the one that ignores the surrogates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.estimators.glm import Solution, loglike, mean_and_variance
from samplepower.numerics.sandwich import group_totals
from samplepower.sampling.two_phase import Block, Sample

#: The pass that finds the errors also takes the last step, so the ones before it can stop early.
LAST_STEP = 1e-3
# A row that has a coefficient to itself leaves no residual, however it is inflated.
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """Coefficients, and the parts of their error. Arrays of rows have one column for each.

    Attributes
    ----------
    own : (n, k)
        The influence that each measured row would have if every row were measured.
    second : (n, k)
        Its further influence as the representative of unmeasured rows.
    unseen : (m, k)
        Rows whose cross-products are the variance of errors that the subsample did not show.
    expected : (n, k)
        Each measured row's influence if its residual had the size that the model expects.
    leverage, resid : (n,)
        In the working model; ``resid`` is standardised, and None unless the column is continuous
        or a count.
    cheap_cov, cheap_influence
        The cross-products of the unmeasured rows' influence, and that influence for a block.
    loglike
        The pseudo-log-likelihood that the coefficients maximise. It may take a pass.
    """

    params: FloatArray
    own: FloatArray
    second: FloatArray
    unseen: FloatArray
    expected: FloatArray
    leverage: FloatArray
    resid: FloatArray | None
    cheap_cov: FloatArray
    cheap_influence: Callable[[Block], FloatArray]
    llf: float
    loglike: Callable[[FloatArray], float]
    #: Whether the working model of a continuous costly column has no residuals.
    exact: bool = False

    @property
    def cov(self) -> FloatArray:
        """The covariance when the rows are independent."""
        measured = self.own + self.second
        return measured.T @ measured + self.unseen.T @ self.unseen + self.cheap_cov


@dataclass(frozen=True)
class Corrections:
    """The measured rows' clusters, and whether the first phase is corrected for leverage."""

    groups: IntArray | None = None
    leave_out: bool = True

    def first(self, leverage: FloatArray) -> FloatArray | float:
        return 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE)) if self.leave_out else 1.0

    def second(self, basis: FloatArray, resid: FloatArray, padding: float = 0.0) -> FloatArray:
        """How much larger each residual would be had its row, or cluster, been left out.

        ``basis`` is (p, n) with orthonormal rows; it and ``resid`` include the weights' roots. A
        cluster's leverage is that in the direction in which it pulls the fit. With a ``padding``
        of 1, pseudo-observations supply half of a row's own correction.
        """
        own = leverage = np.minimum(np.square(basis).sum(axis=0), _MOST_LEVERAGE)
        if self.groups is not None:
            pulls = group_totals((basis * resid).T, self.groups)
            moved = np.bincount(self.groups, np.einsum("ij,ji->i", pulls[self.groups], basis) ** 2)
            shared = moved / np.maximum(np.square(pulls).sum(axis=1), 1e-300)
            leverage = np.clip(shared[self.groups], own, _MOST_LEVERAGE)
        return (1 - own) ** (padding / 2) / (1 - leverage)


def centred(
    sample: Sample, second: FloatArray, stands_for: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Centre second-phase influence within the strata of the subsample.

    Also return what each unmeasured row of a stratum takes over. A lone row is left as it is,
    which errs towards a larger variance.
    """
    rows, n_strata = sample.measured, len(sample.n_unmeasured)
    sizes = rows.by_stratum(np.column_stack([stands_for, stands_for > 0]), n_strata)
    counts = sizes[:, 1:]
    shift = rows.by_stratum(second, n_strata) * (counts > 1) / np.maximum(sizes[:, :1], 1e-300)
    spare = np.sqrt(np.where(counts > 1, counts / np.maximum(counts - 1, 1), 1))
    return (second - stands_for[:, None] * rows.of_stratum(shift)) * rows.of_stratum(spare), shift


def centred_if_stratified(sample: Sample, second: FloatArray) -> tuple[FloatArray, FloatArray]:
    if sample.measured.strata is None:
        return second, np.zeros((1, second.shape[1]))
    return centred(sample, second, sample.stands_for)


def expected_variance(variance: FloatArray, resid: FloatArray, weights: FloatArray) -> FloatArray:
    """A variance function, scaled to the size of the residuals."""
    return variance * abs(weights @ resid**2) / max(float(weights @ variance), 1e-300)


def weighted_estimate(sample: Sample, found: Solution, corrections: Corrections) -> Estimate:
    """The parts of the error of ``found``, the measured rows' fit under ``sample.weights``."""
    glm, rows, weights = sample.glm, sample.measured, sample.weights
    mean, variance = mean_and_variance(sample.family, glm.eta(found.params))
    resid, unit = rows.endog - mean, glm.unit_influence(found) * rows.weights[:, None]
    roots, pearson = np.sqrt(np.abs(weights)), resid / np.sqrt(np.maximum(variance, 1e-300))
    basis = (glm.whitening.factor @ found.root).T @ glm.columns * (roots * np.sqrt(variance))
    leverage = np.square(basis).sum(axis=0)
    own = unit * (resid * corrections.first(leverage / (1 + sample.stands_for)))[:, None]
    inflated = resid * corrections.second(basis, pearson * roots) * sample.stands_for
    second, shift = centred_if_stratified(sample, unit * inflated[:, None])
    expected = np.sqrt(expected_variance(variance, resid, weights)) * (1 + sample.stands_for)

    def weighted_loglike(params: FloatArray) -> float:
        return loglike(sample.family, rows.endog, glm.eta(params), weights)

    return Estimate(
        params=found.params,
        own=own,
        second=second,
        unseen=np.zeros((0, len(found.params))),
        expected=unit * expected[:, None],
        leverage=leverage,
        resid=None if len(np.unique(rows.endog)) <= 2 else pearson,
        cheap_cov=(shift.T * sample.n_unmeasured) @ shift,
        cheap_influence=lambda block: block.of_stratum(shift) * (block.weights != 0)[:, None],
        llf=weighted_loglike(found.params),
        loglike=weighted_loglike,
    )
