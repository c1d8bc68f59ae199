"""The two regressions of a double sample, and each row's influence through them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray, Numbers
from samplepower.double_sampling.kernel import Moments
from samplepower.double_sampling.small_sample import SmallSample
from samplepower.estimators.linear import LeastSquares, leverage, unit_influence
from samplepower.inference.augmentation import TwoPhaseInfluence, subsampling
from samplepower.inference.covariance import covariance, of_least_squares
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence
from samplepower.inference.nested import over_all_phases
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.inputs.partitions.source import Block, Source
from samplepower.numerics.linalg import (
    check_full_rank,
    cross_products,
    triangular_factor,
    upper_factor,
)
from samplepower.numerics.merging import Triangular, two_values
from samplepower.sampling.two_phase import TwoPhaseSample

#: So many rows of the first phase show all that the checks need of it.
FIRST_PHASE_ROWS = 20_000


@dataclass(frozen=True)
class Regressions:
    """``fit`` is that of y on X and Z in the subsample. ``moments`` also has Z on X in every row.

    The estimate is b + B gamma, with (b, gamma) from the first and B from the second.
    """

    sample: TwoPhaseSample
    fit: LeastSquares
    moments: Moments

    @classmethod
    def of(
        cls, source: Source, *, has_intercept: bool, is_weighted: bool, **phase: Any
    ) -> Regressions:
        """Gather the measured rows, and take the factor of all the rows on the way."""
        shown, k = source.examples, source.examples.exog.shape[1]
        # Measuring from values of the data keeps large offsets out of factors that are merged.
        origin = np.append(shown.exog[0], shown.auxiliary[0]) * (has_intercept and not is_weighted)
        origin[0] = 0

        def factor(rows: Block) -> list[Triangular]:
            weights = rows.weights if is_weighted else None
            return [Triangular(triangular_factor([rows.exog, rows.auxiliary], weights, origin))]

        is_one_phase = not (is_weighted or shown.prob is not None or np.isnan(shown.endog.sum()))
        sums = None if is_one_phase else factor
        sample = TwoPhaseSample.of(
            source, np.zeros(k, bool), spread=FIRST_PHASE_ROWS, sums=sums, **phase
        )
        rows, weights = sample.measured, None
        is_uneven = (rows.prob is not None or rows.strata is not None) and np.ptp(
            sample.inverse_odds
        )
        if is_weighted or is_uneven:
            weights = sample.weights / sample.weights.mean()
        regressors = np.empty((sample.nobs, len(origin)), order="F")
        regressors[:, :k], regressors[:, k:] = rows.exog, rows.auxiliary
        fit = LeastSquares.of(regressors, rows.endog, weights)
        total = fit.factor[:-1, :-1].copy()
        if not (is_one_phase or (sample.is_census and is_uneven)):
            total = sample.gathered.totals[0].factor
            total[0] += total[0, 0] / (shown.exog[0, 0] or 1) * origin
        return cls(sample, fit, Moments(fit.factor, total, k, sample.nobs, sample.nobs_total))

    @cached_property
    def _census_scale(self) -> float:
        """If only measured rows are left, their weights serve the first phase too, times this."""
        sample = self.sample
        is_uneven = (
            sample.is_census and sample.measured.prob is not None and np.ptp(sample.inverse_odds)
        )
        return 1 / float(sample.weights.mean()) if is_uneven else 0.0

    def _first_weights(self, rows: Block) -> FloatArray:
        if not self._census_scale or rows.prob is None:
            return rows.weights
        return rows.weights / rows.prob * self._census_scale

    def subsample_weights(self, replicate: FloatArray) -> FloatArray:
        """Both phases' weights together, with mean 1, given other weights for the first."""
        both = replicate[self.sample.root_positions] * (1 + self.sample.root_odds)
        if not both.any():
            raise ValueError("No row with an outcome has weight.")
        return both / both.mean()

    def refit(self, replicate: FloatArray, names: list[str]) -> FloatArray:
        """The estimates, and then those of the subsample alone, under other first-phase weights."""
        rows = self.sample.held
        fit = LeastSquares.of(self.fit.exog, self.fit.endog, self.subsample_weights(replicate))
        weights = fit.weights if self._census_scale else replicate / replicate.mean()
        total = triangular_factor([rows.exog, rows.auxiliary], weights)
        check_full_rank(fit.factor, names, "the rows with an outcome and weight")
        moments = replace(self.moments, subsample=fit.factor, total=total)
        return np.append(moments.params, moments.subsample_params)

    @cached_property
    def alone(self) -> LeastSquares:
        """Least squares of y on X in the subsample."""
        fit, k = self.fit, self.moments.k
        factor = upper_factor(fit.factor[:, [*range(k), -1]])
        return LeastSquares(fit.exog[:, :k], fit.endog, fit.weights, factor)

    def first_phase(
        self, rows: Block, *, leave_out: bool = False, moved: Numbers = 0
    ) -> FloatArray:
        """The influence of some rows' surrogates, through B."""
        moments, k = self.moments, self.moments.k
        explained = rows.auxiliary.dot(moments.gamma) - rows.exog @ (
            moments.auxiliary_params @ moments.gamma
        )
        values = unit_influence(
            rows.exog, moments.total[:k, :k], self._first_weights(rows), leave_out=leave_out
        )
        values *= (explained - moved)[:, None]
        return values

    def halved(self, rows: Block) -> FloatArray:
        """The same with HC2's half of the correction for leverage."""
        k = self.moments.k
        spare = 1 - leverage(rows.exog, self.moments.total[:k, :k], self._first_weights(rows))
        return self.first_phase(rows) / np.sqrt(np.maximum(spare, 1e-10))[:, None]

    def influence(self, errors: Errors) -> TwoPhaseInfluence:
        """For "HC3" the values are the exact changes on deleting each row."""
        sample, moments, k, rows = self.sample, self.moments, self.moments.k, self.sample.measured
        leave_out, sizes = errors.cov_type == "HC3", SmallSample(moments).sizes
        both, moved = self.fit.influence(leave_out=leave_out), 0
        is_halved = errors.cov_type == "HC2"
        second = both[:, :k] + both[:, k:] @ moments.auxiliary_params.T
        if leave_out:
            # Deleting a measured row moves B and gamma at once.
            moved = ((rows.auxiliary - rows.exog @ moments.auxiliary_params) * both[:, k:]).sum(
                axis=1
            )
        values = self.first_phase(rows, leave_out=leave_out, moved=moved)
        if is_halved:
            values = self.halved(rows)
            second = second / np.sqrt(self.fit.one_minus_leverage)[:, None]
        values += second
        predicted = self.halved if is_halved else partial(self.first_phase, leave_out=leave_out)
        if is_halved and sample.is_census:
            # The two phases' residuals are then one, and so is their leverage.
            values = self.alone.influence() / np.sqrt(self.alone.one_minus_leverage)[:, None]
        cov, unseen = np.zeros((k, k)), errors.unseen_in(self.fit)
        if errors.design is None and not sample.is_census:
            (cov,) = sample.unmeasured.total(
                lambda block: [cross_products(predicted(block))], "Summing robust errors"
            )
        return TwoPhaseInfluence(
            params=moments.params,
            values=values,
            nobs=moments.nobs_total,
            df_resid=sizes.df_total,
            df=sizes.df_robust,
            df_measured=sizes.df_robust,
            unseen=None
            if unseen is None
            else cross_products(self.loadings * np.sqrt(unseen)[:, None]),
            satterthwaite=partial(self.satterthwaite, is_halved) if errors.is_adjusted else None,
            sample=sample,
            predicted=predicted,
            predicted_cov=cov,
            second=second,
            working=self.first_phase,
        )

    def nested(self, errors: Errors) -> TwoPhaseInfluence:
        """The same over all the phases."""
        found, fit = self.influence(errors), self.fit
        if errors.is_adjusted:
            expected = self.loadings * np.sqrt(fit.scale + self.unseen.mean())
            found = replace(found, expected=expected, noise=1 / fit.one_minus_leverage)
        return over_all_phases(found, errors)

    def alone_cov(self, errors: Errors) -> FloatArray:
        """The covariance of the subsample's own fit. Under a design, replicates reweight it."""
        if errors.design is None:
            return of_least_squares(self.alone, errors.among(self.sample.measured.groups)).cov
        values = np.zeros((self.sample.root.nobs_total, self.moments.k))
        values[self.sample.root_positions] = self.alone.influence()
        with collect_warnings():
            return covariance(Influence(params=self.alone.params, values=values), errors).cov

    def with_subsample(self, errors: Errors, names: list[str]) -> Influence:
        """The influence on the estimates and on ``alone``, which share a design's refits."""
        sample, k, found = self.sample, self.moments.k, self.influence(errors)
        values = np.hstack([found.stacked(), np.zeros((sample.nobs_total, k))])
        values[sample.positions, k:] = alone = self.alone.influence()
        prob = (
            1 / (1 + sample.inverse_odds) if sample.measured.prob is None else sample.measured.prob
        )
        second = np.hstack([found.second, alone]) * np.sqrt(1 - prob)[:, None]
        return Influence(
            params=np.append(found.params, self.alone.params),
            values=values,
            refit=partial(self.refit, names=names),
            k=k,
            unseen=None
            if found.unseen is None
            else block_diag(found.unseen, self.alone.cov_of(self.alone.rare_variances)),
            max_df=sample.cluster_df(errors.design),
            subsampling=partial(subsampling, sample, second),
        )

    @cached_property
    def is_binary(self) -> bool:
        return two_values(self.fit.endog)

    @cached_property
    def unseen(self) -> FloatArray:
        """The variance of each outcome that its residual cannot show."""
        return self.fit.unseen_variances

    @cached_property
    def loadings(self) -> FloatArray:
        """The change in the coefficients (n, k) for a unit change in each outcome."""
        fit, k = self.fit, self.moments.k
        combined = np.hstack([np.eye(k), self.moments.auxiliary_params])
        return unit_influence(fit.exog, fit.factor[:-1, :-1], fit.weights, on=combined)

    def satterthwaite(self, is_halved: bool) -> Satterthwaite:
        """The df of the robust tests, worked out as if the variances were constant."""
        moments, fit = self.moments, self.fit
        share, explained = moments.nobs / moments.nobs_total, moments.ml_variances[1]
        # A measured row also carries its part of the first phase; the other rows are many.
        variance = fit.scale + self.unseen.mean() + explained * share**2
        steady = np.linalg.inv(moments.total[: moments.k, : moments.k]).T
        rows, limit = self.loadings * np.sqrt(variance), moments.nobs_total - moments.k
        steady = steady * np.sqrt(explained * (1 - share))
        if not is_halved:
            return Satterthwaite.of(rows, 1 / fit.one_minus_leverage, limit, steady)
        basis = (self.alone if self.sample.is_census else fit).basis
        return Satterthwaite.bell_mccaffrey(rows, basis, limit, steady)
