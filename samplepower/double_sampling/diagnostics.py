"""What a double sample shows about the assumptions of its tests."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.types import FloatArray
from samplepower.double_sampling.inputs import DoubleSamplingInputs
from samplepower.double_sampling.regressions import FIRST_PHASE_ROWS, Regressions
from samplepower.estimators.linear import unit_influence
from samplepower.inference.diagnostics.residuals import ResidualMoments, of_leverage, of_residual_df
from samplepower.inference.diagnostics.subsample import (
    of_phases,
)
from samplepower.inference.diagnostics.variances import (
    MATERIAL,
    few_values_reason,
    pretest_level,
    two_values_reason,
    unequal_reason,
    variance_pvalue,
)
from samplepower.inference.errors import Errors
from samplepower.inputs.frames.rows import constant_column
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.linalg import is_dependent, row_blocks
from samplepower.numerics.merging import added
from samplepower.numerics.rows import spread_positions

# A binary outcome with fewer errors than this gives a sandwich too little to go on.
_FEW_ERRORS = 5


@dataclass(frozen=True)
class Checks:
    data: DoubleSamplingInputs
    regressions: Regressions

    @property
    def _is_exact(self) -> bool:
        moments = self.regressions.moments
        return is_dependent(moments.subsample, moments.k + moments.q)

    def reason_for_robust(self) -> str | None:
        """Why the classical errors do not apply, if the data show that."""
        regressions, name = self.regressions, self.data.endog_name
        if regressions.is_binary:
            return two_values_reason(name)
        if regressions.fit.rare_variances.any():
            return few_values_reason(name)
        if self.data.later:
            return "the phases are nested"
        if regressions.fit.weights is not None:
            return "subsample_prob varies"
        if self._second_phase_is_uneven() or self._first_phase_is_uneven():
            return unequal_reason(name)
        return None

    def _second_phase_is_uneven(self) -> bool:
        if self._is_exact:
            return False
        fit, k = self.regressions.fit, self.regressions.moments.k
        rows = slice(None) if fit.informative.all() else fit.informative
        resid, regressors = fit.standardised_resid, fit.exog[rows]
        loadings, constant = self.regressions.loadings[rows], constant_column(fit.exog[:, :k])
        if constant is not None:
            loadings = np.delete(loadings, constant, axis=1) if constant else loadings[:, 1:]
        level = pretest_level(len(resid), loadings.shape[1])
        surrogates = regressors[:, k:] - regressors[:, k:].mean(axis=0)
        return (
            variance_pvalue(resid, loadings, regressors[:, :k]) < level
            or variance_pvalue(resid, surrogates, surrogates) < 0.01
        )

    def _first_phase_is_uneven(self) -> bool:
        """Whether what the surrogates explain, known on all rows, has a larger sandwich.

        Some of the rows decide if they can. Otherwise all do, so that their order cannot matter.
        """
        sample, moments = self.regressions.sample, self.regressions.moments
        k, slopes = moments.k, moments.auxiliary_params @ moments.gamma

        def sums(rows: Block) -> list[Any]:
            squares = np.square(unit_influence(rows.exog, moments.total[:k, :k], None).T)
            sizes = np.square(rows.auxiliary.dot(moments.gamma) - rows.exog @ slopes)
            fourth = np.square(squares)
            return [
                squares @ sizes,
                squares.sum(axis=1),
                fourth.sum(axis=1),
                fourth @ sizes**2,
                sizes.sum(),
                len(rows),
            ]

        def margins(totals: list[Any]) -> tuple[FloatArray, FloatArray]:
            """How far each sandwich is beyond its limit, and the error of that in these rows."""
            robust, unit, fourth, scatter, explained, count = totals
            # The ratio of the two variances, times unit, has this standard deviation on normal
            # data.
            noise = np.sqrt(
                2 * np.maximum(fourth - unit**2 / count, 0) * count / moments.nobs_total
            )
            limit = np.maximum(MATERIAL * unit, unit + 3.5 * noise)
            return robust - limit * explained / count, np.sqrt(scatter)

        some = sample.gathered.spread
        read = spread_positions(len(some), max(FIRST_PHASE_ROWS, moments.nobs))
        if len(read) < len(some):
            # Taking the rows column by column is several times quicker.
            exog, auxiliary = (x.T[:, read].T for x in (some.exog, some.auxiliary))
            some = Block(some.endog[read], exog, auxiliary, some.weights[read])
        margin, error = margins(added(sums(some[rows]) for rows in row_blocks(len(some))))
        is_plain = (margin > 5 * error).any() or (margin <= -5 * error).all()
        if len(some) < moments.nobs_total and not is_plain:
            margin = margins(sample.source.total(sums, "Checking variances"))[0]
        return bool((margin > 0).any())

    def of_skewness(self, cov: FloatArray) -> list[Diagnostic]:
        regressions, names = self.regressions, (self.data.endog_name, self.data.exog_names)
        if regressions.is_binary or self._is_exact:
            return []
        fit, moments, loadings = regressions.fit, regressions.moments, regressions.loadings
        share = np.minimum(fit.scale * np.einsum("ij,ij->j", loadings, loadings) / np.diag(cov), 1)
        found = ResidualMoments.of(fit.resid).diagnose(*names, loadings, share)
        if found or moments.nobs_total > FIRST_PHASE_ROWS:
            return found
        rows = regressions.sample.gathered.spread
        explained = (rows.auxiliary - rows.exog @ moments.auxiliary_params) @ moments.gamma
        unit = unit_influence(rows.exog, moments.total[: moments.k, : moments.k], None)
        return ResidualMoments.of(explained).diagnose(*names, unit, 1 - share)

    def of_fit(self, errors: Errors, has_constant: bool) -> Iterator[Diagnostic]:
        """The reasons to distrust a fit with these errors."""
        regressions, moments, alone = self.regressions, self.regressions.moments, []
        if errors.cov_type not in ("nonrobust", "HC3") and not errors.is_adjusted:
            message = (
                "The fit passes exactly through {} (leverage 1), so robust standard errors miss "
                "their noise. Usually a category has a single outcome: merge it with another."
            )
            alone = of_leverage(regressions.fit.leverages, message, "measured row")
        # A category with one measured row is reported once, below.
        yield from of_phases(self.data, regressions.sample, predictors=not alone, psus=False)
        if moments.nobs < moments.nobs_total and moments.q:
            if not (regressions.is_binary and (errors.is_adjusted or errors.is_padded)):
                yield from self._of_unseen_errors()
            if not has_constant:
                message = (
                    "Without an intercept, a surrogate whose zero is not the outcome's buys little "
                    "and can distort the standard errors. Keep the intercept, or shift the "
                    "surrogate."
                )
                yield Diagnostic("no_intercept", message)
            yield from of_residual_df(moments.nobs - moments.k - moments.q, "outcomes")
        yield from alone

    def _of_unseen_errors(self) -> Iterator[Diagnostic]:
        fit, is_binary = self.regressions.fit, self.regressions.is_binary
        name = self.data.endog_name
        remedy = (
            " For a binary outcome, DoubleSamplingGLM allows for that, and so does fit() with "
            "no cov_type."
        )
        if self._is_exact:
            message = (
                f"The surrogate reproduces the outcome exactly in all {len(fit.endog):,} measured "
                "rows, so the standard errors treat it as the outcome itself. They are too small "
                f"if it errs on other rows.{remedy * is_binary}"
            )
            yield Diagnostic("exact_fit", message, [name])
        elif (
            is_binary
            and (wrong := int((np.abs(fit.resid) >= np.ptp(fit.endog) / 2).sum())) < _FEW_ERRORS
        ):
            message = (
                f"The fit mispredicts {name!r} in only {wrong} of the {len(fit.endog):,} measured "
                f"rows, so these standard errors may be far too small.{remedy}"
            )
            yield Diagnostic("few_errors", message, [name], wrong, _FEW_ERRORS)
