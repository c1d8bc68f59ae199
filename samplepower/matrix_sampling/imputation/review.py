"""Imputations held against the data and against FIML: which errors to use, and what to warn of."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from samplepower.base.diagnostics import Diagnostic, Note, flagged
from samplepower.base.errors import listed
from samplepower.base.types import BoolArray, FloatArray
from samplepower.inference.covariance import variances_of_totals
from samplepower.inference.errors import Errors
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.matrix_sampling.diagnostics import NOT_NORMAL, Checks
from samplepower.matrix_sampling.imputation.chains import Method
from samplepower.matrix_sampling.imputation.diagnostics import disagreement, distances, inflations
from samplepower.matrix_sampling.imputation.pooling import Pool, excess
from samplepower.matrix_sampling.inputs import MatrixSampledModel
from samplepower.matrix_sampling.normal.kernel import Solution
from samplepower.matrix_sampling.normal.robust import Scores, adjusted_sandwich, rare_outcomes
from samplepower.numerics.distributions import t_critical

# The adjusted sandwich errs on the large side, so a smaller excess over Rubin's is no evidence.
_CLEARLY_LARGER = 1.3
# A bias of fewer standard errors than this costs an interval under half a point.
_BIASED = 0.2


Bias = Literal["donors", "fiml"]


@dataclass
class Review:
    """``solution`` is FIML's. ``chosen`` says that the covariance is the fit's to choose."""

    model: MatrixSampledModel
    solution: Solution
    method: Method
    chosen: bool
    _reason: str | None = None
    _is_normal: bool = True

    @cached_property
    def _response(self) -> FloatArray:
        return self.solution.sensitivity("observed")[:, :-2] @ self.model._to_params.T

    @cached_property
    def _naive(self) -> FloatArray:
        return self.model._to_params @ self.solution.regression.jacobian[:-2] @ self._response

    @cached_property
    def _robust(self) -> tuple[FloatArray, Satterthwaite]:
        return adjusted_sandwich(Scores(self.solution, self._response), len(self._naive))

    def of_data(self, errors: Errors) -> Iterator[Diagnostic]:
        """What can be seen before imputing."""
        problem = self.solution.problem
        if self.solution.maximum.on_boundary and not all(problem.patterns.complete):
            message = (
                "The normal likelihood peaks at a singular covariance, so the imputations may be "
                "wild. Use fewer columns, or MatrixSampledFIML with ridge=10."
            )
            yield Diagnostic("singular_covariance", message)
        complete, sources = problem.patterns.complete, self.model._sources
        products = [
            problem.names[j]
            for j, source in enumerate(sources)
            if len(source.variables) > 1
            and not complete[j]
            and any(other.variables < source.variables for other in sources)
        ]
        if products and self.method == "pmm":
            message = (
                f"Matching imputes {listed(products, 3)} apart from the variables that it is made "
                "of, which can bias its coefficient. Prefer MatrixSampledFIML."
            )
            yield Diagnostic("imputed_product", message, products)
        if errors.design is not None or errors.groups is not None:
            yield from self._of_clusters(errors)
        checks = Checks(self.model, self.solution)
        yield from checks.of_selection(errors)
        if self.chosen:
            # These are settled now, so that the checks' arrays are gone before the donors come.
            self._reason = checks.reason_for_robust()
            self._is_normal = checks.looks_normal and not checks.cannot_be_normal
        if self.chosen and self.solution.maximum.converged:
            yield from checks.of_skewness(self._response, np.diag(self._naive))

    def _of_clusters(self, errors: Errors) -> list[Diagnostic]:
        """The columns whose imputations would dilute a design effect that matters."""
        problem = self.solution.problem
        values = np.column_stack(problem.patterns.columns)
        seen, values = ~np.isnan(values), np.nan_to_num(values)
        weights = np.ones(len(values)) if problem.weights is None else problem.weights

        def means(weights: FloatArray) -> FloatArray:
            return weights @ values / (weights @ seen)

        influence = (values - means(weights)) * seen * weights[:, None] / (weights @ seen)
        variances = variances_of_totals(
            influence, errors, lambda other: means(other) - means(weights)
        )
        lost = (variances / np.square(influence).sum(axis=0) - 1) * (1 - seen.mean(axis=0))
        message = (
            "{some} is clustered, but is imputed as if the rows were independent, so tests may "
            "reject too often. Prefer MatrixSampledFIML."
        )
        return flagged("clustered_imputation", message, problem.names, lost > 1, lost, 1)

    def _allowance(self, pool: Pool) -> FloatArray:
        """What FIML's sandwich adds to normal theory, less what Rubin's rules hold already."""
        return excess(self._robust[0], self._naive + excess(pool.within + pool.added, self._naive))

    def reason_for_robust(self, pool: Pool) -> str | None:
        """Why the classical errors in ``pool`` do not apply, if the data show that."""
        if self._reason or self._is_normal or not self.solution.maximum.converged:
            return self._reason
        held = np.maximum(np.diag(pool.within + pool.added), np.diag(self._naive))
        return NOT_NORMAL if (np.diag(self._robust[0]) > _CLEARLY_LARGER * held).any() else None

    def allowances(
        self, pool: Pool, errors: Errors, draws: FloatArray | None
    ) -> tuple[dict[str, Any], list[Note]]:
        """The fields of the fit that make up for what Rubin's rules leave out, with notes.

        ``draws`` are each imputation's estimate of the bias that is to be allowed for.
        """
        fields: dict[str, Any] = {}
        if errors.is_adjusted and self.solution.maximum.converged:
            fields = {"allowance": self._allowance(pool), "satterthwaite": self._robust[1]}
        elif errors.is_padded and self.solution.maximum.converged:
            unseen = rare_outcomes(Scores(self.solution, self._response))
            fields = {} if unseen is None else {"allowance": unseen}
        if draws is None:
            return fields, []
        bias = draws.mean(axis=0)
        sizes = np.abs(bias) / np.sqrt(np.diag(pool.within + pool.added))
        note = (
            f"Matching biases {self._named((sizes > _BIASED) | (sizes == sizes.max()))}, through "
            "distant donors or variables that are not linear in each other. The standard errors "
            "allow for that."
        )
        return fields | {"allowance": fields.get("allowance", 0) + np.outer(bias, bias)}, [note]

    @cached_property
    def _fiml_params(self) -> FloatArray:
        return self.model._to_params @ self.solution.regression.estimates[:-2]

    def biases(self, pool: Pool, shortfall: FloatArray) -> dict[Bias, FloatArray]:
        """Each imputation's estimates of matching's bias."""
        return {"donors": shortfall, "fiml": pool.estimates - self._fiml_params}

    def plain_bias(self, pool: Pool, biases: Mapping[Bias, FloatArray]) -> Bias | None:
        """The largest of those that is beyond doubt and matters, if the fit is to choose."""
        bse, kinds = np.sqrt(np.diag(pool.within + pool.added)), list(biases) * self.chosen
        is_usable = self.method == "pmm" and not self._is_normal and self.solution.maximum.converged
        # FIML is the yardstick only where it is not the more erratic of the two.
        if not (is_usable and (np.diag(self._naive) < _CLEARLY_LARGER * bse**2).all()):
            kinds = kinds[:1]
        sizes: dict[Bias, float] = {}
        for kind in kinds:
            draws = biases[kind]
            bias, noise = draws.mean(axis=0), draws.std(axis=0, ddof=1) / len(draws) ** 0.5
            if (np.abs(bias) > _BIASED * bse + t_critical(0.025, len(draws) - 1) * noise).any():
                sizes[kind] = np.abs(bias / bse).max()
        return max(sizes, key=sizes.__getitem__, default=None)

    def _named(self, coefficients: BoolArray) -> str:
        return listed((self.model._inputs.exog_names[j] for j in np.flatnonzero(coefficients)), 3)

    def of_imputations(
        self, pool: Pool, cov: FloatArray, n_sweeps: int, *, mixed: bool
    ) -> list[Diagnostic]:
        problem, names, k = self.solution.problem, self.model._inputs.exog_names, len(cov)
        inflation: FloatArray = np.zeros(k)
        drift, distance = (0.0, 0.0), inflation
        if (
            self.method == "pmm"
            and self.solution.maximum.converged
            and not all(problem.patterns.complete)
        ):
            weights, variances = problem.weights, np.diag(self._naive)
            kish = 1.0 if weights is None else np.mean(weights**2) / np.mean(weights) ** 2
            drift = disagreement(pool, kish * variances)
            # Where the variables are normal, the errors have allowed for all of the difference.
            allowed = np.diag(cov) if self._is_normal else 0
            distance = distances(pool, self._fiml_params, np.maximum(variances, allowed))
            if self._is_nearly_exact:
                inflation = inflations(pool, kish * variances)
        message = (
            "Matching inflates the standard error of {some}: the variables nearly determine each "
            "other, so no donor lies close enough. Use MatrixSampledFIML or method='normal'."
        )
        found = flagged(
            "matching_noise",
            message,
            names,
            inflation > _CLEARLY_LARGER,
            inflation,
            _CLEARLY_LARGER,
        )
        if not found and drift[0] > drift[1]:
            message = (
                "The matched imputations have drifted apart, as they do with few rows for so many "
                "incomplete columns, so the estimates are needlessly noisy. More sweeps make that "
                "worse. Use MatrixSampledFIML or method='normal'."
            )
            found.append(Diagnostic("drifted", message, (), *drift))
        elif not mixed:
            message = (
                f"The chains had not mixed after n_sweeps={n_sweeps}, so the estimates still "
                "depend on their random start. Double n_sweeps, and see plot_trace()."
            )
            found.append(Diagnostic("not_mixed", message))
        message = (
            "Matching and FIML disagree on {some} by more than a standard error. Matching is "
            "biased when a variable is not linear in its predictors, and FIML is erratic when two "
            "columns share few rows. If values are missing completely at random, use "
            "MatrixSampledFIML with ridge=10, which guards against both."
        )
        return found + flagged("matching_bias", message, names, distance > 1, distance, 1)

    @property
    def _is_nearly_exact(self) -> bool:
        """Whether the others explain over nine tenths of some incomplete variable."""
        point, complete = self.solution.maximum.point, self.solution.problem.patterns.complete
        inflation = np.diag(point.cov) * np.diag(point.precision)
        return bool(inflation[~np.array(complete)].max() > 10)
