"""The two-phase estimator: augmented inverse-probability weighting (AIPW), for any estimator.

With first-phase weights w, inverse odds o of being measured, each row's influence u, and any
prediction m of u from the cheap columns, the estimation error is about

    sum over measured rows of w u + w o (u - m), plus the sum over the other rows of w m.

That holds whatever m is, and a good m makes the middle term small. With m = 0 it is the
Horvitz-Thompson estimator.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray, IntArray, Numbers
from samplepower.estimators.protocol import Estimator, Hat
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence, cluster_products
from samplepower.inference.leverage import Corrections
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.inputs.partitions.source import Arrays, Block
from samplepower.numerics.cells import group_totals
from samplepower.numerics.linalg import cross_products, square_root
from samplepower.sampling.two_phase import TwoPhaseSample
from samplepower.sampling.variance.bound import DesignVariance


@dataclass(frozen=True, kw_only=True)
class TwoPhaseInfluence(Influence):
    """``values`` are those of the measured rows. Arrays of rows have a column for each estimate.

    Attributes
    ----------
    second : (n, k)
        The part of ``values`` that a row has as the representative of unmeasured rows.
    predicted, predicted_cov
        The influence of a block of unmeasured rows, and the cross-products of them all.
    df_measured
        If it is given, the measured rows' correction has their own number and this df.
    leverage, resid : (n,)
        In the working model; ``resid`` is standardised, and None unless it is of an amount.
    expected : (n, k)
        Each measured row's influence if its residual had the size that the model expects.
    exact
        Whether the working model of a continuous costly column has no residuals.
    working
        The working models' influence for any rows with the cheap columns, if there are such models.
    noise : (n,)
        How noisy each row's part in the variance is, if tests have their own df.
    """

    sample: TwoPhaseSample
    predicted: Callable[[Block], FloatArray]
    predicted_cov: FloatArray
    second: FloatArray
    df_measured: float | None = None
    leverage: FloatArray = field(default_factory=lambda: np.zeros(0))
    resid: FloatArray | None = None
    expected: FloatArray | None = None
    exact: bool = False
    working: Callable[[Block], FloatArray] | None = None
    noise: FloatArray | None = None

    def factors(self, cov_type: str | None) -> tuple[float, float]:
        """The corrections of the measured rows, and of the others."""
        own = (
            self
            if self.df_measured is None
            else replace(self, nobs=self.sample.nobs, df_resid=self.df_measured)
        )
        return own.factor(cov_type), self.factor(cov_type)

    def products(self, cov_type: str | None) -> FloatArray:
        measured, others = self.factors(cov_type)
        return measured * cross_products(self.values) + others * self.predicted_cov

    def by_cluster(self, errors: Errors) -> tuple[FloatArray, int]:
        sample, (measured, others) = self.sample, np.sqrt(self.factors("cluster"))
        groups, sizes = sample.measured.groups, sample.source.cluster_sizes
        assert groups is not None and sizes is not None  # noqa: PT018
        totals = measured * group_totals(self.values, groups, len(sizes))
        if not sample.is_census:
            totals += others * sample.unmeasured.by_cluster(self.predicted)
        return totals, len(np.unique(groups))

    def most_df(self, design: DesignVariance | None) -> float:
        return min(self.max_df, self.sample.cluster_df(design))

    def stacked(self) -> FloatArray:
        if self.sample.is_census:
            return self.values
        assert isinstance(self.sample.unmeasured, Arrays)
        values = self.sample.unmeasured.stacked(self.predicted)
        values[self.sample.positions] = self.values
        return values

    @property
    def second_errors(self) -> FloatArray:
        """Rows whose cross-products estimate the variance that the second phase adds."""
        odds = self.sample.inverse_odds
        return self.second * np.sqrt(1 + np.divide(1, odds, where=odds > 0, out=0 * odds))[:, None]

    def second_subsampling(self, sampled: FloatArray) -> FloatArray:
        if self.subsampling is not None:
            return self.subsampling(sampled)
        return subsampling(self.sample, self.second_errors, sampled)

    def with_satterthwaite(self, noise: Numbers) -> TwoPhaseInfluence:
        """Give each test of independent rows its own df, for this ``noise`` in each row's part."""
        rows = self.values if self.expected is None else self.expected
        noise = noise * np.ones(len(self.values))
        return replace(
            self,
            noise=noise,
            satterthwaite=lambda: Satterthwaite.of(
                rows, noise, self.df, square_root(self.predicted_cov).T
            ),
        )

    def second_covs(
        self, codes: IntArray | None, sizes: IntArray | None
    ) -> tuple[FloatArray, FloatArray] | None:
        """The second phase's covariance with the clusters of ``sample.units``, and without.

        Clusters count as far as a measured row makes the others of its own likelier to be measured.
        """
        if codes is None or sizes is None or self.sample.is_census:
            return None
        groups = codes[self.sample.positions]
        share = self.sample.nobs / self.sample.nobs_total
        counts = np.bincount(groups, minlength=len(sizes))
        mates = int(counts @ (counts - 1)) / max(int(counts @ (sizes - 1)), 1)
        together, errors = float(np.clip((mates - share) / (1 - share), 0, 1)), self.second_errors
        totals, apart = group_totals(errors, groups), cross_products(errors)
        singly = apart + (0 if self.unseen is None else self.unseen)
        return singly + together * (cluster_products(totals) - apart), singly


def subsampling(sample: TwoPhaseSample, errors: FloatArray, sampled: FloatArray) -> FloatArray:
    """The ``sampled`` share of the second phase's variance, given the measured rows' ``errors``."""
    errors, groups = errors * np.sqrt(sampled[sample.positions])[:, None], sample.measured.groups
    return cross_products(errors if groups is None else group_totals(errors, groups))


@dataclass(frozen=True)
class Predicted:
    """The unmeasured rows' predicted influence: for a block, its cross-products, and by stratum."""

    of_block: Callable[[Block], FloatArray]
    products: FloatArray
    totals: FloatArray

    def times(self, matrix: FloatArray) -> Predicted:
        """From scores to influence."""
        of_block = self.of_block
        return Predicted(
            lambda block: of_block(block) @ matrix,
            matrix.T @ self.products @ matrix,
            self.totals @ matrix,
        )


def augmented(
    sample: TwoPhaseSample,
    params: FloatArray,
    own: FloatArray,
    second: FloatArray,
    predicted: Predicted | None,
    leverage: FloatArray,
    *,
    odds: FloatArray | None = None,
    inflation: Numbers = 1.0,
    **fields: Any,
) -> TwoPhaseInfluence:
    """Put together the three terms of the error: ``own``, ``second`` and ``predicted``.

    The second is centred within the subsample's strata, and each unmeasured row of a stratum takes
    over its share. Given the ``odds`` that it was formed with, it is centred even without strata.
    A lone row or cluster is left as it is, which errs towards a larger variance.
    """
    rows, n_strata, k = sample.measured, len(sample.n_unmeasured), len(params)
    shift: FloatArray = np.zeros((n_strata, k))
    if rows.strata is not None or odds is not None:
        odds = sample.inverse_odds if odds is None else odds
        sizes = rows.by_stratum(odds[:, None], n_strata)
        counts = sample.drawn_by_stratum(odds > 0)[:, None]
        shift = rows.by_stratum(second, n_strata) * (counts > 1) / np.maximum(sizes, 1e-300)
        spare = np.sqrt(np.where(counts > 1, counts / np.maximum(counts - 1, 1), 1))
        second = (second - odds[:, None] * rows.of_stratum(shift)) * rows.of_stratum(spare)
    second, cov = second * inflation, (shift.T * sample.n_unmeasured) @ shift
    if predicted is not None:
        cov += predicted.products + predicted.totals.T @ shift + shift.T @ predicted.totals

    def of_block(block: Block) -> FloatArray:
        shared = block.of_stratum(shift) * (block.weights != 0)[:, None]
        return shared if predicted is None else predicted.of_block(block) + shared

    fields.setdefault("working", predicted and predicted.of_block)
    df = float(max(sample.nobs - round(float(leverage.sum())), 1))
    found: TwoPhaseInfluence = TwoPhaseInfluence(
        params=params,
        values=own + second,
        nobs=sample.nobs_total,
        df_resid=sample.nobs_total - k,
        df=df,
        max_df=df,
        subsampling=lambda sampled: subsampling(sample, found.second_errors, sampled),
        sample=sample,
        predicted=of_block,
        predicted_cov=cov,
        second=second,
        leverage=leverage,
        **fields,
    )
    return found


def horvitz_thompson(
    estimator: Estimator[Any], columns: Any, sample: TwoPhaseSample, corrections: Corrections
) -> TwoPhaseInfluence:
    """The fit of the measured rows' ``columns`` under their inverse-probability weights."""
    weights, odds = sample.weights, sample.inverse_odds
    params = estimator.fit(columns, weights)
    unit = estimator.influence(columns, weights, params) / (1 + odds)[:, None]
    if hasattr(estimator, "hat"):
        hat = estimator.hat(columns, weights, params)
    else:
        hat = Hat(np.sqrt(weights / weights.sum())[None], np.ones(len(weights)))
    leverage = np.square(hat.basis).sum(axis=0)
    own = unit * np.reshape(corrections.first(leverage / (1 + odds)), (-1, 1))
    inflated = odds * corrections.second(hat.basis, hat.resid * np.sqrt(np.abs(weights)))
    resid = hat.resid if len(np.unique(sample.measured.endog)) > 2 else None
    return augmented(
        sample,
        params,
        own,
        unit * inflated[:, None],
        None,
        leverage,
        resid=resid,
        expected=hat.expected,
    )
