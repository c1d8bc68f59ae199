"""The least-squares regression behind a ratio, with any of the package's covariances."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from samplepower.base.checks import check_option
from samplepower.base.errors import UndefinedError, counted, warn
from samplepower.base.storage import stored
from samplepower.base.summary import number
from samplepower.base.types import FloatArray, PerRow
from samplepower.estimators.linear import LeastSquares, fitted_exactly
from samplepower.inference.diagnostics.residuals import (
    is_adjusted,
    robust_note,
    warn_of_few_weighted_rows,
)
from samplepower.inputs.frames.columns import Variable
from samplepower.inputs.frames.groups import read_groups
from samplepower.numerics.linalg import check_full_rank, square_root
from samplepower.ratio.kernel import gradients
from samplepower.ratio.points import Side
from samplepower.ratio.welch import RatioCovType, Welch
from samplepower.results.habits import ANOVA, spelt
from samplepower.results.model import Inputs, Model
from samplepower.results.regression import RegressionFit, RegressionResults
from samplepower.sampling.designs.base import refuse_cov_options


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
        # anova_lm compares fits by this alone, and offers no other way to refuse it.
        caller = sys._getframe(1).f_globals.get("__name__")
        if caller == "statsmodels.stats.anova" and self.cov_type != "nonrobust":
            raise UndefinedError(ANOVA)
        return self.scale * self.df_resid

    def _classical_cov(self) -> FloatArray | None:
        return None if self._fit.design_facts else self.model._least_squares.cov("nonrobust")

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
        cov_type: RatioCovType | None = None,
        groups: PerRow = None,
        cov_kwds: Mapping[str, Any] | None = None,
        small_sample: bool | None = None,
        use_t: bool | None = None,
        disp: Any = None,
    ) -> LinearResults:
        """Fit, with the arguments of ``RatioOfMeans.fit``."""
        cov_type = spelt(cov_type, groups, cov_kwds or None)
        data, raw = self._data, self._least_squares
        (n, k), notes = data.exog.shape, self._doubts(cov_type, small_sample)
        # The covariance is found for orthonormal columns. Raw powers of a year would ruin it.
        back = np.linalg.inv(raw.factor[:-1, :-1])
        fit = LeastSquares.of(data.exog @ back, data.endog, raw.weights)
        fields: dict[str, Any]
        if data.design is not None:
            refuse_cov_options(
                cov_type=cov_type, groups=groups, cov_kwds=cov_kwds, small_sample=small_sample
            )
            influence, refit = fit.influence(), partial(fit.refit, names=data.exog_names)
            found = data.design.covariance(fit.params, influence, refit)
            cov, fields = found.cov, data.design.fit_fields(influence, found, k)
            if found.replicates is not None:
                fields["replicate_params"] = found.replicates @ back.T
            else:
                notes += warn_of_few_weighted_rows(data.design.weights, k)
            notes += found.notes
        else:
            welch, default = Welch(fit, data.exog), cov_type in (None, "HC2")
            check_option("cov_type", cov_type or "nonrobust", RatioCovType)
            codes = read_groups(data.rows, cov_type or "nonrobust", groups, cov_kwds)
            if cov_type is None:
                cov_type, said = self._choose(welch, back)
                notes += said
            cov = welch.hc2 if cov_type == "HC2" else fit.cov(cov_type, codes)
            fields = {"cov_type": cov_type, "df": n - k}
            if is_adjusted(cov_type, small_sample, default=default):
                cov = cov + fit.unseen_cov
                fields["satterthwaite"] = welch.satterthwaite.transformed(back)
            if codes is not None:
                count = int(codes.max()) + 1
                fields |= {"df": count - 1, "n_groups": count, "srs_cov": fit.cov("HC1")}
        srs_root = back @ square_root(fields["srs_cov"]) if "srs_cov" in fields else None
        if srs_root is not None:
            fields["srs_cov"] = srs_root @ srs_root.T
        root, ssr = back @ square_root(cov), float(raw.factor[-1, -1] ** 2)
        weights = np.ones(n) if raw.weights is None else raw.weights
        centre = 0.0 if self._constant is None else np.average(data.endog, weights=weights)
        total = float(weights @ np.square(data.endog - centre))
        result = LinearFit(
            names=data.exog_names,
            params=raw.params,
            cov=root @ root.T,
            cov_root=root,
            srs_root=srs_root,
            nobs=n,
            notes=notes,
            scale=raw.scale,
            llf=self._loglike_at(ssr),
            k_free=k,
            constant=self._constant,
            rsquared=1 - ssr / total if total else math.nan,
            mean_weight=float(weights.mean()),
            **fields,
        )
        return LinearResults(self, result)._using(use_t)

    def _choose(self, welch: Welch, back: FloatArray) -> tuple[RatioCovType, list[str]]:
        """The default covariance, judged by what matters to the ratios, with its notes."""
        data = self._data
        top, bottom = data.numerator.contrasts, data.denominator.contrasts
        contrasts = gradients(top, bottom, self._least_squares.params)
        contrasts = np.where(np.isfinite(contrasts).all(axis=1, keepdims=True), contrasts, bottom)
        free = np.flatnonzero(contrasts.any(axis=1))
        if self._is_exact or not len(free):
            return "nonrobust", []
        contrasts = contrasts[free] @ back
        notes = welch.doubts(contrasts, [data.names[j] for j in free], data.endog_name)
        for note in notes:
            warn(note)
        reason = welch.reason_for_robust(contrasts, data.endog_name)
        if reason is None:
            return "nonrobust", notes
        # The jackknife cannot leave out a row that has a coefficient to itself.
        jackknife = welch.cells is None and welch.fit.informative.all()
        return "HC3" if jackknife else "HC2", [*notes, robust_note(reason)]

    @property
    def _is_exact(self) -> bool:
        factor = self._least_squares.factor
        return bool(abs(factor[-1, -1]) <= 1e-13 * np.linalg.norm(factor[:, -1]))

    def _doubts(self, cov_type: RatioCovType | None, small_sample: bool | None) -> list[str]:
        fit, doubts = self._least_squares, []
        if self._is_exact:
            doubts.append(
                "The regression fits exactly, so the errors and tests rest on rounding alone."
            )
        plain = cov_type == "HC1" and not small_sample
        plain |= cov_type == "HC2" and small_sample is False
        plain |= cov_type == "cluster" or self._data.design is not None
        if plain and (alone := fitted_exactly(fit.leverages)):
            doubts.append(
                f"The fit passes exactly through {counted(alone)} (leverage 1), so robust standard "
                "errors miss their noise."
            )
        for doubt in doubts:
            warn(doubt)
        return doubts
