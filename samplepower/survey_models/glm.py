"""Gaussian, binomial and Poisson regression with survey weights and design-based errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplepower.base.errors import counted, warn
from samplepower.base.storage import stored
from samplepower.base.types import Alternative, BoolArray, FloatArray, PerRow
from samplepower.estimators.glm import GLM, inverse_link, loglike
from samplepower.estimators.glm_replicates import refit_all
from samplepower.inference.diagnostics.regression import judge
from samplepower.inputs.formula.terms import caller_namespace, read_formula, with_drop_cols
from samplepower.inputs.frames.rows import (
    Rows,
    any_missing,
    read_matrix,
    read_outcome,
    rows_of_arrays,
)
from samplepower.numerics.linalg import square_root
from samplepower.results import glm_model
from samplepower.results.domains import both_tails, sided
from samplepower.results.glm import GLMResults
from samplepower.results.glm_model import GLMInputs, GLMModel
from samplepower.results.habits import Missing
from samplepower.results.regression import RegressionFit
from samplepower.sampling.designs.base import Design, bind, drop_weightless, refuse_groups
from samplepower.sampling.designs.survey import SurveyDesign
from samplepower.sampling.variance.replicated import Replicated


@stored("survey_models.glm_inputs")
@dataclass(frozen=True, kw_only=True)
class SurveyGLMInputs(GLMInputs):
    pass


@stored("survey_models.glm_fit")
@dataclass(frozen=True, kw_only=True)
class SurveyGLMFit(RegressionFit):
    """``lowered_df`` holds each coefficient's degrees of freedom, if the rows are few."""

    lowered_df: FloatArray | None = None


def _usable(
    rows: Rows,
    endog: FloatArray,
    name: str,
    no_predictor: BoolArray,
    family: Any,
    **offsets: PerRow,
) -> tuple[BoolArray, dict[str, Any]]:
    """The mask of the complete rows, and the fields of the inputs that do not involve ``exog``."""
    family = glm_model.read_family(family)
    offset = glm_model.read_offset(rows, family, **offsets)
    reasons = {"with a missing outcome": np.isnan(endog), "with a missing predictor": no_predictor}
    if offset is not None:
        reasons[glm_model.NO_OFFSET] = np.isnan(offset)
    rows, keep = rows.drop_each(reasons)
    if not keep.any():
        raise ValueError(f"No row has {name!r} and every predictor.")
    glm_model.check_outcome(family, endog[keep], name)
    return keep, {
        "endog": endog[keep],
        "endog_name": name,
        "rows": rows,
        "family": family,
        "offset": None if offset is None else offset[keep],
        "offset_sources": glm_model.offset_sources(**offsets),
    }


@stored("SurveyGLM")
class SurveyGLM(GLMModel[SurveyGLMInputs]):
    """Linear, logistic or Poisson regression for a survey, with design-based errors.

    It estimates the coefficients that the whole population would give, so the errors do not rest on
    the family's variance. Incomplete rows are dropped and counted, and their PSUs stay.

    Parameters
    ----------
    endog, exog : array_like
        The outcome, and the predictors with any constant.
    design : SurveyDesign, ReplicateDesign or CalibratedDesign, optional
        By default a simple random sample.
    family : {"gaussian", "binomial", "poisson"}
        Or statsmodels' object for one, with its canonical link.
    offset, exposure : Series or array, optional
        Added to the linear predictor; ``exposure``, for "poisson", as its logarithm.

    Examples
    --------
    >>> import samplepower as sp
    >>> data = sp.datasets.nhanes2.load_pandas().data
    >>> design = sp.SurveyDesign("finalwgt", "stratid", "psuid")
    >>> model = sp.SurveyGLM.from_formula(
    ...     "highbp ~ diabetes", data, design=design, family="binomial"
    ... )
    >>> model.fit().odds_ratios().loc["diabetes"].round(2).tolist()
    [2.76, 2.19, 3.48]
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        *,
        design: Design | None = None,
        family: Any = "gaussian",
        offset: PerRow = None,
        exposure: PerRow = None,
    ) -> None:
        design = SurveyDesign() if design is None else design
        rows = drop_weightless(rows_of_arrays(endog, exog), design)
        matrix, names = read_matrix("exog", exog, rows, "x")
        keep, fields = _usable(
            rows,
            *read_outcome(endog, rows),
            any_missing(matrix),
            family,
            offset=offset,
            exposure=exposure,
        )
        bound = bind(design, fields["rows"], share=True)
        super().__init__(
            SurveyGLMInputs(exog=matrix[keep], exog_names=names, design=bound, **fields)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        design: Design | None = None,
        family: Any = "gaussian",
        offset: PerRow = None,
        exposure: PerRow = None,
        subset: PerRow = None,
        eval_env: int | Mapping[str, Any] = 0,
        missing: Missing = "drop",
        drop_cols: Sequence[str] | None = None,
    ) -> SurveyGLM:
        """Build the model from a formula and the whole sample's frame.

        Parameters
        ----------
        formula : str
        data : DataFrame
        design, family, offset, exposure : optional
            As in the constructor; the last two may name columns.
        subset : str, Series or array, optional
            The rows to fit. The design keeps the PSUs of the others.
        eval_env : int or mapping
            How many callers up to look for the formula's other names, or the names themselves.
        missing : {"drop", "none", "raise"}
            Rows that the method cannot use are dropped and counted, or with "raise" are an error.
            Incomplete rows that it can use always stay.
        drop_cols : list of str, optional
            Columns of the design matrix to leave out.
        """
        formula = with_drop_cols(formula, drop_cols)
        design = SurveyDesign() if design is None else design
        rows = drop_weightless(Rows.of(data, subset), design)
        outcome, terms = read_formula(formula, rows, caller_namespace(eval_env))
        keep, fields = _usable(
            rows,
            outcome.values,
            outcome.name,
            terms.any_missing,
            family,
            offset=offset,
            exposure=exposure,
        )
        exog, spec = terms.build(keep)
        return cls._from_state(
            SurveyGLMInputs(
                exog=exog,
                exog_names=spec.column_names,
                formula=formula,
                spec=spec,
                variables=glm_model.formula_variables(spec, fields["rows"]),
                design=bind(design, fields["rows"], share=True),
                **fields,
            )
        )._allowing(missing)

    def loglike(self, params: Any) -> float:
        """The pseudo-log-likelihood, with weights of mean 1. The inference does not use it."""
        data = self._data
        eta = data.exog @ self._check_params(params) + (0 if data.offset is None else data.offset)
        return loglike(data.family, data.endog, eta, data.design.unit_weights)

    def fit(
        self,
        *,
        cov_type: None = None,
        groups: None = None,
        cov_kwds: None = None,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> SurveyGLMResults:
        """Estimate the coefficients, and their covariance under the design.

        Clusters belong in the design, so ``cov_type``, ``groups`` and ``cov_kwds`` are refused.
        """
        refuse_groups("SurveyGLM", groups=groups, cov_kwds=cov_kwds, cov_type=cov_type)
        data = self._data
        design, names, (n, k) = data.design, data.exog_names, data.exog.shape
        if n <= k:
            raise ValueError(f"Too few rows: {counted(n, 'usable row')} for {k} coefficients.")
        glm = GLM.of(data.family, data.exog, data.endog, offset=data.offset, names=names)
        weights = design.unit_weights
        solution = glm.fit(weights).check(names)
        params, influence = solution.params, glm.influence(solution, weights)

        # The covariance is found in whitened coordinates, where contrasts lose no digits.
        whiten, restore = glm.whitening.factor, glm.whitening.inverse

        def refit(replicate: FloatArray) -> FloatArray:
            found = glm.fit(replicate / design.weights.mean(), start=params, last_step=1e-5)
            return whiten @ found.check(names, "the rows that have weight").params

        known = []
        if isinstance(design, Replicated):
            known = [refit_all(glm, params, design.replicates) @ whiten.T]
        white = design.covariance(whiten @ params, (whiten @ influence.T).T, refit, *known)
        root = restore @ square_root(white.cov)
        replicates = None if white.replicates is None else white.replicates @ restore.T
        found = replace(white, cov=root @ root.T, replicates=replicates)
        fields = design.fit_fields(influence, found, k)
        eta = glm.eta(params)
        mean = inverse_link(data.family, eta)
        lowered, notes = judge(
            glm, solution, design, np.diag(found.cov), np.diag(fields["srs_cov"])
        )
        for note in notes:
            warn(note)
        is_gaussian = data.family == "gaussian"
        fit = SurveyGLMFit(
            names=names,
            params=params,
            cov=found.cov,
            cov_root=root,
            nobs=n,
            notes=found.notes + notes,
            scale=float(weights @ np.square(data.endog - mean) / (n - k)) if is_gaussian else 1.0,
            llf=loglike(data.family, data.endog, eta, weights),
            k_free=k + is_gaussian,
            constant=self._constant,
            lowered_df=lowered,
            **fields,
        )
        return SurveyGLMResults(self, fit)._using(use_t)


@stored("SurveyGLMResults")
class SurveyGLMResults(GLMResults[SurveyGLMFit]):
    """A fitted ``SurveyGLM``.

    Its tests have the design's degrees of freedom. Linearised errors from 50 rows or fewer are too
    small, so each coefficient then gets fewer, by its rows' leverage.

    ``llf`` is the pseudo-log-likelihood, so ``aic`` and ``bic`` ignore the design. Compare models
    with ``wald_test_terms``.
    """

    _title: ClassVar[str] = "Survey Regression Results"

    def conf_int(
        self, alpha: float = 0.05, *, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """t intervals. ``alternative="larger"`` gives lower limits, and "smaller" upper ones."""
        return sided(super().conf_int(both_tails(alpha, alternative)), alternative)

    def _summary_facts(self) -> dict[str, object]:
        return {**super()._summary_facts(), "No. observations": self.nobs}

    def _contrast_df(self, matrix: FloatArray) -> FloatArray:
        fit = self._fit
        if fit.lowered_df is None or not self.use_t:
            return super()._contrast_df(matrix)
        parts = np.square(matrix) * np.diag(fit.cov) + 1e-300
        return parts.sum(axis=1) / (parts @ (1 / fit.lowered_df))

    def _joint_test(self, matrix: FloatArray, values: FloatArray) -> tuple[float, float]:
        fit = self._fit
        if fit.lowered_df is None or not self.use_t:
            return super()._joint_test(matrix, values)
        df = 1 / np.mean(1 / self._contrast_df(matrix)) + len(matrix) - 1
        fit = replace(fit, df=min(float(df), fit.df))
        return fit.joint_test(matrix @ fit.params - values, fit.contrast_cov(matrix))

    def _summary_notes(self, alpha: float) -> list[str]:
        notes = super()._summary_notes(alpha)
        if self._fit.lowered_df is not None and self.use_t:
            notes.append("The rows are few, so the degrees of freedom allow for their leverage.")
        return notes
