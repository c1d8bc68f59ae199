"""Gaussian, binomial and Poisson regression with survey weights and design-based errors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from samplepower.base.diagnostics import report
from samplepower.base.errors import counted
from samplepower.base.storage import stored
from samplepower.base.types import PerRow
from samplepower.estimators.glm import GLM, inverse_link, loglike
from samplepower.estimators.glm_replicates import GLMEstimator
from samplepower.estimators.linear import LeastSquares
from samplepower.inference.covariance import covariance, with_unseen_events
from samplepower.inference.diagnostics.dropped import complete_rows
from samplepower.inference.diagnostics.regression import of_regression
from samplepower.inference.diagnostics.shape import of_constant_outcomes
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence
from samplepower.inputs.formula.terms import caller_namespace, with_drop_cols
from samplepower.inputs.frames.rows import Rows, rows_of_arrays
from samplepower.inputs.variables import Variables
from samplepower.numerics.merging import value_step
from samplepower.results.glm import GLMResults
from samplepower.results.glm_model import (
    GLMInputs,
    GLMModel,
    check_outcome,
    glm_fields,
    read_family,
    read_offset,
)
from samplepower.results.habits import Missing
from samplepower.results.regression import RegressionFit
from samplepower.sampling.designs.base import Design, bind, drop_weightless, refuse_groups
from samplepower.sampling.designs.survey import SurveyDesign


@stored("survey_models.glm_inputs")
@dataclass(frozen=True, kw_only=True)
class SurveyGLMInputs(GLMInputs):
    pass


@stored("survey_models.glm_fit")
@dataclass(frozen=True, kw_only=True)
class SurveyGLMFit(RegressionFit):
    pass


def _read(variables: Variables, design: Design, family: Any, **offsets: PerRow) -> SurveyGLMInputs:
    family, name = read_family(family), variables.outcome.name
    offset = read_offset(variables.rows, family, **offsets)
    rows, keep = complete_rows(variables, offset)
    if not keep.any():
        raise ValueError(f"No row has {name!r} and every predictor.")
    check_outcome(family, variables.outcome.values[keep], name)
    fields = variables.fields(keep)
    fields |= {"rows": rows, "design": bind(design, rows, share=True, outcome=fields["endog"])}
    return SurveyGLMInputs(**fields, **glm_fields(family, offset, offsets, keep, fields))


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
        variables = Variables.of_arrays(
            drop_weightless(rows_of_arrays(endog, exog), design), endog, exog
        )
        super().__init__(_read(variables, design, family, offset=offset, exposure=exposure))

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
        eval_env, missing, drop_cols : optional
            As in ``DoubleSamplingOLS.from_formula``.
        """
        arguments = dict(locals())
        formula = with_drop_cols(formula, drop_cols)
        design = SurveyDesign() if design is None else design
        rows = drop_weightless(Rows.of(data, subset), design)
        variables = Variables.of_formula(rows, formula, caller_namespace(eval_env))
        read = _read(variables, design, family, offset=offset, exposure=exposure)
        return cls._from_call(read, arguments)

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
        estimator, weights = GLMEstimator(names), design.unit_weights
        influence = Influence.of(estimator, glm, weights)
        # The covariance is found in whitened coordinates, where contrasts lose no digits.
        found = covariance(influence.transformed(glm.whitening.factor), Errors(design=design))
        found, params = found.transformed(glm.whitening.inverse), influence.params
        eta = glm.eta(params)
        mean = inverse_link(data.family, eta)
        lowered, diagnostics = of_regression(
            glm, estimator.solved(glm, weights, params), design, found
        )
        is_gaussian, endog = data.family == "gaussian", data.endog
        if is_gaussian and data.offset is None and value_step(endog) and weights.min() > 0:
            found = with_unseen_events(found, LeastSquares.of(data.exog, endog, weights))
        elif is_gaussian and data.offset is None and not np.ptp(endog):
            diagnostics = of_constant_outcomes(names, np.ones(k, dtype=bool))
        fit = SurveyGLMFit(
            names=names,
            params=params,
            nobs=n,
            scale=float(weights @ np.square(data.endog - mean) / (n - k)) if is_gaussian else 1.0,
            llf=loglike(data.family, data.endog, eta, weights),
            k_free=k + is_gaussian,
            constant=self._constant,
            lowered_df=lowered,
            **found.fields(after=report(diagnostics)),
        )
        return SurveyGLMResults(self, fit)._fitted(Errors(design=design), use_t)


@stored("SurveyGLMResults")
class SurveyGLMResults(GLMResults[SurveyGLMFit]):
    """A fitted ``SurveyGLM``.

    Its tests have the design's degrees of freedom. Linearised errors from 50 rows or fewer are too
    small, so each coefficient then gets fewer, by its rows' leverage.

    ``llf`` is the pseudo-log-likelihood, so ``aic`` and ``bic`` ignore the design. Compare models
    with ``wald_test_terms``.
    """

    _title: ClassVar[str] = "Survey Regression Results"

    def _procedure(self) -> list[str]:
        found = [
            self._model_sentence,
            f"It maximises the likelihood of {counted(self.nobs)}, under any survey weights.",
        ]
        return found + ["The degrees of freedom are lowered for the rows' leverage."] * (
            self._fit.lowered_df is not None
        )

    def _summary_facts(self) -> dict[str, object]:
        return {**super()._summary_facts(), "No. observations": self.nobs}

    def _summary_notes(self, alpha: float) -> list[str]:
        notes = super()._summary_notes(alpha)
        if self._fit.lowered_df is not None and self.use_t:
            notes.append("The rows are few, so the degrees of freedom allow for their leverage.")
        return notes
