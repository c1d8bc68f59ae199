"""Imputations held against the data and against FIML: which errors to use, and what to warn of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from samplepower.base.errors import ConvergenceWarning, collect_warnings, listed, warn
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.matrix_sampling.checks import NOT_NORMAL, Checks
from samplepower.matrix_sampling.imputation.chains import Method
from samplepower.matrix_sampling.imputation.diagnostics import has_drifted, inflated, strays
from samplepower.matrix_sampling.imputation.pooling import Pool, excess
from samplepower.matrix_sampling.inputs import MatrixSampledModel
from samplepower.matrix_sampling.normal.kernel import Solution
from samplepower.matrix_sampling.normal.robust import adjusted_sandwich
from samplepower.numerics.sandwich import sandwich
from samplepower.numerics.satterthwaite import Satterthwaite

# The adjusted sandwich errs on the large side, so a smaller excess over Rubin's is no evidence.
_CLEARLY_LARGER = 1.3


@dataclass(frozen=True)
class Review:
    """``solution`` is FIML's. ``chosen`` says that the covariance is the fit's to choose."""

    model: MatrixSampledModel
    solution: Solution
    method: Method
    chosen: bool

    @cached_property
    def _checks(self) -> Checks:
        return Checks(self.model, self.solution)

    @cached_property
    def _response(self) -> FloatArray:
        return self.solution.sensitivity("observed")[:, :-2] @ self.model._to_params.T

    @cached_property
    def _naive(self) -> FloatArray:
        return self.model._to_params @ self.solution.regression.jacobian[:-2] @ self._response

    @cached_property
    def _robust(self) -> tuple[FloatArray, Satterthwaite]:
        return adjusted_sandwich(self.solution, self._response, len(self._naive))

    def doubts(self, codes: IntArray | None) -> list[str]:
        """Warn of what can be seen before imputing, and return the warnings as notes."""
        problem, doubts = self.solution.problem, []
        if self.solution.maximum.on_boundary and not all(problem.patterns.complete):
            doubts.append(
                "The normal likelihood peaks at a singular covariance, so the imputations may be "
                "wild. Use fewer columns, or MatrixSampledFIML with ridge=10."
            )
        complete, sources = problem.patterns.complete, self.model._sources
        products = [
            problem.names[j]
            for j, source in enumerate(sources)
            if len(source.variables) > 1
            and not complete[j]
            and any(other.variables < source.variables for other in sources)
        ]
        if products and self.method == "pmm":
            doubts.append(
                f"Matching imputes {listed(products, 3)} apart from the variables that it is made "
                "of, which can bias its coefficient. Prefer MatrixSampledFIML."
            )
        if clustered := self._clustered(codes):
            doubts.append(
                f"{listed(clustered, 3)} is clustered, but is imputed as if the rows were "
                "independent, so tests may reject too often. Prefer MatrixSampledFIML."
            )
        doubts += self._checks.selection_doubts(codes)
        if self.chosen and self.solution.maximum.converged:
            doubts += self._checks.skew_doubts(self._response, np.diag(self._naive))
        for doubt in doubts:
            warn(doubt)
        return doubts

    def _clustered(self, codes: IntArray | None) -> list[str]:
        """The columns whose imputations would dilute a design effect that matters."""
        design, problem = self.model._data.design, self.solution.problem
        if design is None and codes is None:
            return []
        values = np.column_stack(problem.patterns.columns)
        seen, values = ~np.isnan(values), np.nan_to_num(values)
        weights = np.ones(len(values)) if problem.weights is None else problem.weights

        def means(weights: FloatArray) -> FloatArray:
            return weights @ values / (weights @ seen)

        influence = (values - means(weights)) * seen * weights[:, None] / (weights @ seen)
        with collect_warnings():
            cov = (
                sandwich(influence, codes)
                if design is None
                else design.covariance(means(weights), influence, means).cov
            )
        excess = (np.diag(cov) / np.square(influence).sum(axis=0) - 1) * (1 - seen.mean(axis=0))
        return [problem.names[j] for j in np.flatnonzero(excess > 1).tolist()]

    def _allowance(self, pool: Pool) -> FloatArray:
        """What FIML's sandwich adds to normal theory, less what Rubin's rules hold already."""
        return excess(self._robust[0], self._naive + excess(pool.within + pool.added, self._naive))

    def reason_for_robust(self, pool: Pool) -> str | None:
        """Why the classical errors in ``pool`` do not apply, if the data show that."""
        if not self.chosen:
            return None
        checks = self._checks
        if (reason := checks.reason_for_robust()) or not self.solution.maximum.converged:
            return reason
        if checks.looks_normal and not checks.cannot_be_normal():
            return None
        held = np.maximum(np.diag(pool.within + pool.added), np.diag(self._naive))
        return NOT_NORMAL if (np.diag(self._robust[0]) > _CLEARLY_LARGER * held).any() else None

    def robust_fields(self, pool: Pool) -> dict[str, Any]:
        """The fields of the fit that make up for imputing with a constant variance."""
        if not self.solution.maximum.converged:
            return {}
        return {"allowance": self._allowance(pool), "satterthwaite": self._robust[1]}

    def _named(self, coefficients: BoolArray) -> str:
        return listed((self.model._inputs.exog_names[j] for j in np.flatnonzero(coefficients)), 3)

    def verdict(self, pool: Pool, n_sweeps: int, *, mixed: bool) -> tuple[bool, list[str]]:
        """Warn of what the imputations show. Return whether they drifted, and the warnings."""
        problem, notes = self.solution.problem, []
        drifted, noisy, moved = False, np.zeros(0, dtype=bool), np.zeros(0, dtype=bool)
        if (
            self.method == "pmm"
            and self.solution.maximum.converged
            and not all(problem.patterns.complete)
        ):
            weights, variances = problem.weights, np.diag(self._naive)
            kish = 1.0 if weights is None else np.mean(weights**2) / np.mean(weights) ** 2
            params = self.model._to_params @ self.solution.regression.estimates[:-2]
            drifted, moved = has_drifted(pool, kish * variances), strays(pool, params, variances)
            if self._is_nearly_exact:
                noisy = inflated(pool, kish * variances)
        if noisy.any():
            notes.append(
                f"Matching inflates the standard error of {self._named(noisy)}: the variables "
                "nearly determine each other, so no donor lies close enough. Use "
                "MatrixSampledFIML or method='normal'."
            )
            warn(notes[-1])
            drifted = False
        if drifted:
            notes.append(
                "The matched imputations have drifted apart, as they do with few rows for so many "
                "incomplete columns, so the estimates are needlessly noisy. More sweeps make that "
                "worse. Use MatrixSampledFIML or method='normal'."
            )
            warn(notes[-1], ConvergenceWarning)
        elif not mixed:
            notes.append(
                f"The chains had not mixed after n_sweeps={n_sweeps}, so the estimates still "
                "depend on their random start. Double n_sweeps, and see plot_trace()."
            )
            warn(notes[-1], ConvergenceWarning)
        if moved.any():
            notes.append(
                f"Matching and FIML disagree on {self._named(moved)} by more than a standard "
                "error. Matching is biased when a variable is not linear in its predictors, and "
                "FIML is erratic when two columns share few rows. If values are missing completely "
                "at random, use MatrixSampledFIML with ridge=10, which guards against both."
            )
            warn(notes[-1])
        return drifted, notes

    @property
    def _is_nearly_exact(self) -> bool:
        """Whether the others explain over nine tenths of some incomplete variable."""
        point, complete = self.solution.maximum.point, self.solution.problem.patterns.complete
        inflation = np.diag(point.cov) * np.diag(point.precision)
        return bool(inflation[~np.array(complete)].max() > 10)
