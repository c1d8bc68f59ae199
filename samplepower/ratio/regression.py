"""The least-squares regression behind a ratio, with any of the package's covariances."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from samplepower.base.diagnostics import Diagnostic, report
from samplepower.base.errors import counted, warn
from samplepower.base.storage import stored
from samplepower.base.summary import number
from samplepower.base.types import CovType, FloatArray, PerRow
from samplepower.estimators.linear import LeastSquares
from samplepower.inference.diagnostics.clusters import lone_contrasts
from samplepower.inference.diagnostics.residuals import of_leverage, of_weights
from samplepower.inference.errors import Errors, robust_note
from samplepower.inputs.frames.columns import Variable
from samplepower.numerics.linalg import check_full_rank, square_root
from samplepower.ratio.kernel import gradients
from samplepower.ratio.points import Side
from samplepower.ratio.risks import arms_of
from samplepower.ratio.welch import WelchErrors
from samplepower.results.model import Inputs, Model
from samplepower.results.regression import RegressionFit, RegressionResults


@stored("ratio.inputs")
@dataclass(frozen=True, kw_only=True)
class RatioInputs(Inputs):
    """``variables`` holds the formula's raw predictors, which are the current design."""

    numerator: Side
    denominator: Side
    names: list[str]
    weights: FloatArray | None = None
    variables: dict[str, Variable] | None = field(default=None, metadata={"per_row": True})


@stored("ratio.linear_fit")
@dataclass(frozen=True, kw_only=True)
class LinearFit(RegressionFit):
    cov_root: FloatArray
    srs_root: FloatArray | None
    rsquared: float
    mean_weight: float
    #: If each ratio is of two groups' risks: their effective rows and variances, (ratio, 2, 2).
    arms: FloatArray | None = None


@stored("LinearResults")
class LinearResults(RegressionResults[LinearFit]):
    """The regression behind a ratio. It also has ``rsquared``, ``rsquared_adj`` and ``ssr``."""

    _title: ClassVar[str] = "Least Squares Regression Results"

    def __init__(self, model: Any, fit: LinearFit) -> None:
        super().__init__(model, fit)
        self.rsquared = fit.rsquared
        self.rsquared_adj = 1 - (1 - fit.rsquared) * (fit.nobs - self.k_constant) / self.df_resid

    @property
    def ssr(self) -> float:
        """The residual sum of squares."""
        # anova_lm compares fits by this alone, and offers no way to refuse it.
        if self.cov_type != "nonrobust":
            warn(
                "Tests that are made from ssr, as anova_lm's are, ignore this fit's "
                f"{self.cov_type} errors. Use larger.compare_f_test(smaller), or results.anova()."
            )
        return self.scale * self.df_resid

    def _classical_cov(self) -> FloatArray | None:
        return None if self._fit.design_facts else self.model._least_squares.classical_cov

    def _procedure(self) -> list[str]:
        return [
            f"The linear regression of {self.model.endog_names!r} was fitted to "
            f"{counted(self.nobs)} by least squares."
        ]

    def _call(self) -> str:
        return super()._call().replace("LinearModel", "RatioOfMeans", 1) + ".regression"

    def _summary_facts(self) -> dict[str, object]:
        return {
            "No. observations": self.nobs,
            "R-squared": f"{self.rsquared:.3f}",
            "Residual std. dev.": math.sqrt(self.scale),
            "Log-likelihood": number(self.llf, 2),
        }


@stored("LinearModel")
class LinearModel(Model[RatioInputs]):
    """Ordinary or weighted least squares."""

    @cached_property
    def _least_squares(self) -> LeastSquares:
        data = self._data
        if len(data.endog) <= len(data.exog_names):
            raise ValueError(
                f"Too few rows: {counted(len(data.exog_names), 'coefficient')} need at least "
                f"{len(data.exog_names) + 1} complete ones, and there are {len(data.endog)}."
            )
        weights = data.weights if data.design is None else data.design.unit_weights
        fit = LeastSquares.of(data.exog, data.endog, weights)
        check_full_rank(fit.factor, data.exog_names, "the data")
        return fit

    def _loglike_at(self, ssr: float) -> float:
        data, n = self._data, len(self._data.endog)
        constant = 0.0 if data.weights is None else np.log(data.weights).sum() / 2
        with np.errstate(divide="ignore"):
            return float(constant - n * (np.log(2 * math.pi * ssr / n) + 1) / 2)

    def loglike(self, params: Any) -> float:
        """The normal log-likelihood, maximised over the variance."""
        resid = self._least_squares.factor @ np.append(-self._check_params(params), 1)
        return self._loglike_at(float(resid @ resid))

    def fit(
        self,
        *,
        cov_type: CovType | None = None,
        groups: PerRow = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> LinearResults:
        """Fit, with the arguments of ``RatioOfMeans.fit``."""
        errors = self._errors(CovType, cov_type, groups, cov_kwds, small_sample)
        is_exact = errors.cov_type == "HC2" and bool(small_sample)
        if errors.cov_type == "HC2" and small_sample is None:
            errors = replace(errors, small_sample=True)
        data, raw = self._data, self._least_squares
        (n, k), notes, reason = data.exog.shape, report(self._of_fit(errors)), None
        # The covariance is found for orthonormal columns. Raw powers of a year would ruin it.
        back = np.linalg.inv(raw.factor[:-1, :-1])
        welch = WelchErrors.of(data.exog @ back, data.exog, data.endog, raw.weights)
        if errors.is_default:
            reason, diagnostics = self._of_ratios(welch, back)
            notes += report(diagnostics)
            # The jackknife cannot leave out a row that has a coefficient to itself.
            jackknife = reason and welch.cells is None and welch.fit.informative.all()
            errors = errors.choosing("HC3" if jackknife else "HC2" if reason else "nonrobust")
        found = welch.covariance(errors, data.exog_names)
        if is_exact and welch.cells is None:
            found = replace(found, satterthwaite=welch.bell_mccaffrey)
        has_failures = any(getattr(x, "code", "") == "failed_replicates" for x in found.notes)
        sides = np.vstack([data.numerator.contrasts, data.denominator.contrasts])
        if not has_failures and lone_contrasts(self._source.examples, errors, sides).any():
            raise ValueError(
                "One of the means rests on a single cluster or PSU, which gives it no variance. "
                "Each group needs at least two."
            )
        if found.is_linearized:
            notes += report(of_weights(data.design.weights, k))
        srs_root = None if found.srs_cov is None else back @ square_root(found.srs_cov)
        fields = found.transformed(back).fields(notes, robust_note(reason))
        fields["srs_cov"] = None if srs_root is None else srs_root @ srs_root.T
        ssr = float(raw.factor[-1, -1] ** 2)
        weights = np.ones(n) if raw.weights is None else raw.weights
        centre = 0.0 if self._constant is None else np.average(data.endog, weights=weights)
        total = float(weights @ np.square(data.endog - centre))
        result = LinearFit(
            names=data.exog_names,
            params=raw.params,
            srs_root=srs_root,
            nobs=n,
            scale=raw.scale,
            llf=self._loglike_at(ssr),
            k_free=k,
            constant=self._constant,
            rsquared=1 - ssr / total if total else math.nan,
            mean_weight=float(weights.mean()),
            **fields,
        )
        result = replace(result, arms=arms_of(data, welch, errors))
        if errors.cov_type == "HC2" and errors.small_sample and not is_exact:
            errors = replace(errors, small_sample=None)
        return LinearResults(self, result)._fitted(errors, use_t)

    def _of_ratios(
        self, welch: WelchErrors, back: FloatArray
    ) -> tuple[str | None, list[Diagnostic]]:
        """Any reason for robust errors, and the diagnostics, by what matters to the ratios."""
        data = self._data
        top, bottom = data.numerator.contrasts, data.denominator.contrasts
        contrasts = gradients(top, bottom, self._least_squares.params)
        contrasts = np.where(np.isfinite(contrasts).all(axis=1, keepdims=True), contrasts, bottom)
        free = np.flatnonzero(contrasts.any(axis=1))
        if self._is_exact or not len(free):
            return None, []
        contrasts = contrasts[free] @ back
        found = welch.diagnose(contrasts, [data.names[j] for j in free], data.endog_name)
        return welch.reason_for_robust(contrasts, data.endog_name), found

    @property
    def _is_exact(self) -> bool:
        factor = self._least_squares.factor
        return bool(abs(factor[-1, -1]) <= 1e-13 * np.linalg.norm(factor[:, -1]))

    def _of_fit(self, errors: Errors) -> Iterator[Diagnostic]:
        if self._is_exact:
            message = "The regression fits exactly, so the errors and tests rest on rounding alone."
            yield Diagnostic("exact_fit", message, [self._inputs.endog_name])
        if not (errors.is_default or errors.is_adjusted or errors.cov_type in ("nonrobust", "HC3")):
            message = (
                "The fit passes exactly through {} (leverage 1), so robust standard errors miss "
                "their noise."
            )
            yield from of_leverage(self._least_squares.leverages, message)
