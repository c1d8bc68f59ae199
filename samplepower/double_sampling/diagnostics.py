"""What a double sample shows about the assumptions of its tests."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.errors import counted
from samplepower.base.types import CovType, FloatArray, IntArray
from samplepower.double_sampling.inputs import DoubleSamplingInputs, is_measured
from samplepower.double_sampling.kernel import FIRST_PHASE_ROWS
from samplepower.double_sampling.robust import SecondPhase
from samplepower.estimators.linear import unit_influence
from samplepower.inference.diagnostics import balance as assumptions
from samplepower.inference.diagnostics import subsample as unequal
from samplepower.inference.diagnostics.balance import MATERIAL, STRICT, Shape, spread_positions
from samplepower.inference.diagnostics.residuals import (
    skew_doubts,
    two_values_reason,
    unequal_reason,
)
from samplepower.inputs.frames.rows import constant_column
from samplepower.numerics.linalg import is_dependent, row_blocks

# A binary outcome with fewer errors than this gives a sandwich too little to go on.
_FEW_ERRORS = 5


@dataclass(frozen=True)
class Checks:
    data: DoubleSamplingInputs
    second: SecondPhase

    @property
    def _is_exact(self) -> bool:
        moments = self.second.moments
        return is_dependent(moments.subsample, moments.k + moments.q)

    def reason_for_robust(self) -> str | None:
        """Why the classical errors do not apply, if the data show that."""
        second, name = self.second, self.data.endog_name
        if second.is_binary:
            return two_values_reason(name)
        if second.sample.subsample_weights is not None:
            return "subsample_prob varies"
        if self._second_phase_is_uneven() or self._first_phase_is_uneven():
            return unequal_reason(name)
        return None

    def _second_phase_is_uneven(self) -> bool:
        if self._is_exact:
            return False
        fit, k = self.second.fit, self.second.moments.k
        rows = slice(None) if fit.informative.all() else fit.informative
        resid, regressors = fit.standardised_resid, fit.exog[rows]
        loadings, constant = self.second.loadings[rows], constant_column(fit.exog[:, :k])
        if constant is not None:
            loadings = np.delete(loadings, constant, axis=1) if constant else loadings[:, 1:]
        level = assumptions.pretest_level(len(resid), loadings.shape[1])
        surrogates = regressors[:, k:] - regressors[:, k:].mean(axis=0)
        return (
            assumptions.variance_pvalue(resid, loadings, regressors[:, :k]) < level
            or assumptions.variance_pvalue(resid, surrogates, surrogates) < 0.01
        )

    def _first_phase_is_uneven(self) -> bool:
        """Whether what the surrogates explain, known on all rows, has a larger sandwich."""
        sample, moments = self.second.sample, self.second.moments
        k, most = moments.k, max(FIRST_PHASE_ROWS, moments.nobs)
        predictors, auxiliary = sample.evenly_spread
        read, sums = spread_positions(len(predictors), most), np.zeros((4, k))
        slopes = moments.auxiliary_params @ moments.gamma
        for block in row_blocks(len(read)):
            rows = block if len(read) == len(predictors) else read[block]
            exog = predictors.T[:, rows].T
            squares = unit_influence(exog, moments.total[:k, :k], None).T
            squares *= squares
            sizes = np.square(auxiliary[rows].dot(moments.gamma) - exog @ slopes)
            sums[:3] += (
                squares @ sizes,
                squares.sum(axis=1),
                np.einsum("ji,ji->j", squares, squares),
            )
            sums[3] += sizes.sum()
        robust, unit, fourth, explained = sums
        # The ratio of the two variances, times unit, has this standard deviation on normal data.
        noise = np.sqrt(2 * np.maximum(fourth - unit**2 / len(read), 0))
        limit = np.maximum(MATERIAL * unit, unit + 3.5 * noise)
        return bool((robust > limit * explained / len(read)).any())

    def skew_doubts(self, cov: FloatArray) -> list[str]:
        second, data = self.second, self.data
        if second.is_binary or self._is_exact:
            return []
        fit, moments = second.fit, second.moments
        sizes = np.einsum("ij,ij->j", second.loadings, second.loadings)
        share = np.minimum(fit.scale * sizes / np.diag(cov), 1)
        shape = Shape.of(fit.resid)
        lopsided = shape.lopsided(second.loadings, share)
        if not lopsided.any() and moments.nobs_total <= FIRST_PHASE_ROWS:
            exog, auxiliary = second.sample.evenly_spread
            explained = (auxiliary - exog @ moments.auxiliary_params) @ moments.gamma
            shape = Shape.of(explained)
            unit = unit_influence(exog, moments.total[: moments.k, : moments.k], None)
            lopsided = shape.lopsided(unit, 1 - share)
        return skew_doubts(data.endog_name, shape.skewness, shape.nobs, data.exog_names, lopsided)

    def doubts(
        self, cov_type: CovType, codes: IntArray | None, has_constant: bool, *, adjusted: bool
    ) -> list[str]:
        """The reasons to distrust a fit with this covariance."""
        second, doubts = self.second, []
        moments, plain_sandwich = second.moments, cov_type in ("HC1", "cluster") and not adjusted
        alone = int((~second.fit.informative).sum()) if plain_sandwich else 0
        if moments.nobs < moments.nobs_total:
            # A category with one measured row is reported once, below.
            doubts += self._selection_doubts(codes, predictors=not alone)
            if not (adjusted and second.is_binary):
                doubts += self._unseen_error_doubts()
            if not has_constant:
                doubts.append(
                    "Without an intercept, a surrogate whose zero is not the outcome's buys little "
                    "and can distort the standard errors. Keep the intercept, or shift the "
                    "surrogate."
                )
            if (spare := moments.nobs - moments.k - moments.q) < 3:
                doubts.append(
                    f"With only {counted(spare, 'residual degree')} of freedom the tests reject "
                    "too often. Measure more outcomes, or use fewer predictors or surrogates."
                )
        if alone:
            doubts.append(
                f"The fit passes exactly through {counted(alone, 'measured row')} (leverage "
                "1), so robust standard errors miss their noise. Usually a category has a "
                "single outcome: merge it with another."
            )
        return doubts

    def _selection_doubts(self, codes: IntArray | None, *, predictors: bool) -> list[str]:
        data, moments = self.data, self.second.moments

        def columns(rows: Any) -> list[FloatArray]:
            return [*rows.auxiliary.T, *(rows.exog.T if predictors else [])]

        measured, names = is_measured(data), data.auxiliary_names + data.exog_names
        if (prob := data.subsample_prob) is not None:
            n_others = moments.nobs_total - moments.nobs
            return [
                *unequal.of_balance(measured, prob, columns(data), names, n_others, codes),
                *unequal.of_constants(data, [data.endog_name], measured, 1 / prob[measured]),
            ]
        found = assumptions.imbalance(measured, columns(data), STRICT / 2, codes)
        if found is None:
            return []
        if data.stream is not None:
            found = data.stream.restated(found, is_measured, columns)
        return [
            f"The rows in which {data.endog_name!r} is measured are not a random subsample: "
            f"{found.describe(names)}. The estimates may be "
            "biased. Give each row's chance of being measured as subsample_prob=, or name the "
            "strata that they were drawn from in DoubleSamplingGLM's subsample_strata=."
        ]

    def _unseen_error_doubts(self) -> list[str]:
        second, nobs = self.second, self.second.moments.nobs
        remedy = (
            " For a binary outcome, DoubleSamplingGLM allows for that, and so does the default "
            "fit() of independent rows."
        )
        if self._is_exact:
            return [
                f"The surrogate reproduces the outcome exactly in all {nobs:,} measured rows, so "
                "the standard errors treat it as the outcome itself. They are too small if it errs "
                f"on other rows.{remedy * second.is_binary}"
            ]
        if second.is_binary:
            errors = int((np.abs(second.fit.resid) >= np.ptp(second.sample.endog) / 2).sum())
            if errors < _FEW_ERRORS:
                return [
                    f"The fit mispredicts {self.data.endog_name!r} in only {errors} of the "
                    f"{nobs:,} measured rows, so these standard errors may be far too small."
                    + remedy
                ]
        return []
