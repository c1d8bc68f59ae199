"""Results of a double-sampling GLM."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplepower.base.errors import counted, warn
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray
from samplepower.inference.selection.subsample import SelectsSubsample
from samplepower.results.glm import GLMResults
from samplepower.results.regression import RegressionFit


@stored("double_sampling.glm.fit")
@dataclass(frozen=True, kw_only=True)
class DoubleSamplingGLMFit(RegressionFit):
    nobs_total: int
    subsample_params: FloatArray
    subsample_cov: FloatArray
    #: With clusters, the second phase's covariance, and what it would be for single rows.
    second_covs: tuple[FloatArray, FloatArray] | None = None
    #: Each row's cluster, if ``groups`` was given for rows in memory.
    groups: IntArray | None = None

    def without_rows(self) -> DoubleSamplingGLMFit:
        return replace(super().without_rows(), groups=None)


@stored("DoubleSamplingGLMResults")
class DoubleSamplingGLMResults(SelectsSubsample, GLMResults[DoubleSamplingGLMFit]):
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

    def __init__(self, model: Any, fit: DoubleSamplingGLMFit) -> None:
        super().__init__(model, fit)
        self.nobs_total = fit.nobs_total

    @property
    def costly(self) -> list[str]:
        return list(self.model._inputs.costly)

    @property
    def subsample_params(self) -> pd.Series:
        return self._labelled(self._fit.subsample_params)

    @property
    def subsample_bse(self) -> pd.Series:
        return self._labelled(np.sqrt(np.diag(self._fit.subsample_cov)))

    @property
    def variance_ratio(self) -> pd.Series:
        return (self.bse / self.subsample_bse) ** 2

    @property
    def effective_nobs(self) -> pd.Series:
        return self.nobs / self.variance_ratio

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
        if sample.costly.any():
            return self.model._positions, sample.weights
        return super()._averaged_rows()

    def _complete_rows(self) -> tuple[IntArray | slice, FloatArray]:
        return self.model._positions, self.model._sample.weights

    def _averaging_cov(self, effects: FloatArray, weights: FloatArray) -> Any:
        sample = self.model._sample
        if not sample.costly.any():
            return 0.0
        unmeasured = np.sqrt(sample.stands_for / (1 + sample.stands_for))
        errors = (effects - weights @ effects) * (weights * unmeasured)[:, None]
        return errors.T @ errors

    def _summary_facts(self) -> dict[str, object]:
        inputs = self.model._inputs
        facts = super()._summary_facts()
        facts |= {"Measured rows (n)": self.nobs, "Rows in all (N)": self.nobs_total}
        if inputs.strata_labels:
            return facts | {"Subsample": f"{len(inputs.strata_labels):,} strata"}
        return facts | {"Subsample": "random" if inputs.subsample_prob is None else "weighted"}

    def _summary_tables(self, alpha: float) -> list[pd.DataFrame]:
        gain = {
            "subsample coef": self.subsample_params,
            "its std err": self.subsample_bse,
            "variance ratio": self.variance_ratio.map("{:.3f}".format),
            "effective n": self.effective_nobs.map("{:,.0f}".format),
        }
        compared = self.nobs < self.nobs_total and self.subsample_params.notna().all()
        return super()._summary_tables(alpha) + [pd.DataFrame(gain)] * int(compared)

    def _summary_notes(self, alpha: float) -> list[str]:
        if self.nobs == self.nobs_total:
            return ["The surrogates bought nothing: every row is measured already."]
        notes = [f"Measured on the subsample only: {', '.join(self.costly)}."]
        if partial := self.model._inputs.n_partial:
            notes.append(f"{counted(partial)} with only some of those count as unmeasured.")
        if self.variance_ratio.min() >= 0.95:
            notes.append(
                "The surrogates bought nothing of note: no variance is 5% below that of the "
                "subsample's own fit."
            )
        return notes
