"""Results of a double-sampling GLM."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplepower.base.errors import warn
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray
from samplepower.double_sampling.spread import RegressionSpread
from samplepower.results.glm import GLMResults
from samplepower.results.regression import RegressionFit
from samplepower.results.two_phase import SubsampleFit, TwoPhaseResults
from samplepower.sampling.two_phase import TwoPhaseSample


@stored("double_sampling.glm.fit")
@dataclass(frozen=True, kw_only=True)
class DoubleSamplingGLMFit(SubsampleFit, RegressionFit):
    nobs_total: int
    subsample_params: FloatArray
    #: With clusters, the second phase's covariance, and what it would be for single rows.
    second_covs: tuple[FloatArray, FloatArray] | None = None


@stored("DoubleSamplingGLMResults")
class DoubleSamplingGLMResults(
    TwoPhaseResults[DoubleSamplingGLMFit], GLMResults[DoubleSamplingGLMFit]
):
    """A fitted ``DoubleSamplingGLM``, and what its surrogates bought.

    Attributes
    ----------
    nobs, nobs_total : int
        The measured rows (n), and all rows used (N).
    costly : list of str
        The variables that are known on the measured rows only.
    subsample_params, subsample_bse : Series
        The weighted GLM of the subsample alone; NaN if it is separated.
    variance_ratio : Series
        Each coefficient's variance over that from the subsample alone. Below 1 is a gain.
    effective_nobs : Series
        How many measured rows the subsample alone would need for the same variance.
    llf, aic, bic : float
        The pseudo-log-likelihood. The criteria need every row measured, and no design.
    """

    _title: ClassVar[str] = "Double Sampling GLM Results"

    def _spread(self, sample: TwoPhaseSample, matrix: FloatArray) -> RegressionSpread:
        fit = self._fit
        return RegressionSpread.of(sample, self._family, fit.names, fit.params, matrix, False)

    @property
    def costly(self) -> list[str]:
        return self.model._inputs.all_costly

    def _criterion(self, value: float) -> float:
        if self.nobs == self.nobs_total and self._fit.design_facts is None:
            return value
        warn(
            "This fit maximises a pseudo-likelihood, so it has no aic or bic. Compare models with "
            "wald_test or wald_test_terms."
        )
        return np.nan

    @property
    def aic(self) -> float:
        return self._criterion(super().aic)

    @property
    def bic(self) -> float:
        return self._criterion(super().bic)

    def _averaged_rows(self) -> tuple[IntArray | slice, FloatArray]:
        sample = self.model._sample
        if sample.root.costly.any():
            return self._complete_rows()
        return super()._averaged_rows()

    def _complete_rows(self) -> tuple[IntArray | slice, FloatArray]:
        return self.model._sample.root_positions, self.model._sample.weights

    def _averaging_cov(self, effects: FloatArray, weights: FloatArray) -> Any:
        sample = self.model._sample
        if not sample.root.costly.any():
            return 0.0
        unmeasured = np.sqrt(sample.root_odds / (1 + sample.root_odds))
        errors = (effects - weights @ effects) * (weights * unmeasured)[:, None]
        return errors.T @ errors

    def _procedure(self) -> list[str]:
        return [
            self._model_sentence,
            *self._phase_sentences("through working regressions of the costly variables"),
        ]

    def _summary_facts(self) -> dict[str, object]:
        return super()._summary_facts() | self._subsample_facts

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        compared = (
            self.nobs < self.nobs_total
            and self.variance_ratio.ne(1).any()
            and self.subsample_params.notna().all()
        )
        return super()._summary_tables(alpha) + [self._gain_table] * int(compared)

    def _summary_notes(self, alpha: float) -> list[str]:
        if self.nobs == self.nobs_total:
            return ["The surrogates bought nothing: every row is measured already."]
        return self._subsample_notes
