"""What incomplete data show about the normal model that FIML and imputation assume."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.types import FloatArray, IntArray
from samplepower.estimators.linear import LeastSquares, unit_influence
from samplepower.inference.diagnostics.balance import (
    STRICT,
    Imbalance,
    imbalance_bounds,
    imbalance_in,
    imbalance_limit,
)
from samplepower.inference.diagnostics.residuals import ResidualMoments
from samplepower.inference.diagnostics.variances import (
    few_values_reason,
    pretest_level,
    trends,
    two_values_reason,
    unequal_reason,
    variance_pvalue,
)
from samplepower.inference.errors import Errors
from samplepower.inputs.partitions.source import Source
from samplepower.matrix_sampling.inputs import MatrixSampledModel
from samplepower.matrix_sampling.normal.kernel import Solution
from samplepower.matrix_sampling.normal.likelihood import REMEMBERED
from samplepower.matrix_sampling.normal.patterns import checked_rows, pair_counts
from samplepower.matrix_sampling.normal.robust import influence_with, on_the_others

# Observed rows that differ from the whole by fewer standard deviations can bias little.
_SELECTIVE = 0.1
# Residuals are found for this many rows at a time, or for more if their matrices fit in _CELLS.
_CHUNK, _CELLS = 256, 20_000
_SCARCE = 60
# With more outcomes than this, no likely skewness matters.
_PLENTY = 5000
NOT_NORMAL = "the variables are not normal, and that adds to the variance"


@dataclass(frozen=True)
class Checks:
    model: MatrixSampledModel
    solution: Solution

    @cached_property
    def _sample(self) -> tuple[IntArray, IntArray]:
        """Some rows and their patterns. Only the large patterns are thinned."""
        patterns = self.solution.problem.patterns
        places, owner = checked_rows(patterns.sizes)
        spreads = np.sqrt(
            np.diag(self.solution.problem.coordinates.moments(self.solution.maximum.point).cov)
        )
        return patterns.rows_at(places, spreads), owner

    @cached_property
    def _resid(self) -> FloatArray:
        """Each value's standardised residual on the rest of its row, or NaN.

        Under the model it is standard normal, and independent of the rest of the row.
        """
        problem, point = self.solution.problem, self.solution.maximum.point
        patterns, (rows, owner), d = problem.patterns, self._sample, len(point.mean)
        resid, size = np.empty((len(rows), d)), max(_CHUNK, _CELLS // d**2)
        for start in range(0, len(rows), size):
            span = slice(start, start + size)
            masks, own = patterns.masks, owner[span]
            if len(masks) > REMEMBERED:
                kinds, own = np.unique(own, return_inverse=True)
                masks = masks[kinds]
            inverses, seen = point.inverses(masks)[0], masks[own]
            working = problem.coordinates.working_rows(patterns.gather(rows[span]), patterns.centre)
            pulls = (inverses[own] @ ((working - point.mean) * seen)[..., None])[..., 0]
            resid[span] = pulls / np.sqrt(
                np.where(seen, np.einsum("pii->pi", inverses)[own], np.nan)
            )
        return resid

    def _observed(self, j: int) -> tuple[IntArray, FloatArray]:
        seen = ~np.isnan(self._resid[:, j])
        return self._sample[0][seen], self._resid[seen, j]

    @cached_property
    def _shapes(self) -> dict[int, ResidualMoments]:
        """The residuals of the variables whose distribution is modelled: all but complete x."""
        complete, p = self.solution.problem.patterns.complete, len(self.model._predictors)
        modelled = [j for j, whole in enumerate(complete) if j >= p or not whole]
        return {j: ResidualMoments.of(self._observed(j)[1]) for j in modelled}

    @cached_property
    def _outcome_fit(self) -> tuple[LeastSquares, list[int]]:
        patterns = self.solution.problem.patterns
        return on_the_others(patterns, len(patterns.columns) - 1, self._observed(-1)[0])

    @property
    def _is_usable(self) -> bool:
        return self.solution.maximum.converged

    @property
    def looks_normal(self) -> bool:
        return not self._is_usable or all(shape.is_normal for shape in self._shapes.values())

    @property
    def has_scarce_variable(self) -> bool:
        """Whether some incomplete variable has too few rows for a plain sandwich to be trusted."""
        patterns = self.solution.problem.patterns
        return bool(patterns.observed.min() < min(_SCARCE, patterns.sizes.sum()))

    @cached_property
    def cannot_be_normal(self) -> list[int]:
        """The incomplete columns that are not normal by construction."""
        patterns, found = self.solution.problem.patterns, []
        for j, source in enumerate(self.model._sources):
            # A transformed outcome is usually transformed to make it normal.
            derived = not source.is_plain and j < len(patterns.columns) - 1
            if not patterns.complete[j] and (derived or patterns.two_values(j)):
                found.append(j)
        return found

    def reason_for_robust(self) -> str | None:
        """Why the outcome cannot have a constant variance, if the data show that."""
        data, patterns = self.model._inputs, self.solution.problem.patterns
        if patterns.two_values(-1):
            return two_values_reason(data.endog_name)
        if not self._is_usable:
            return None
        (fit, others), (rows, resid) = self._outcome_fit, self._observed(-1)
        if fit.rare_variances.any():
            return few_values_reason(data.endog_name)
        p = len(self.model._predictors)
        positions = [i for i, j in enumerate(others, start=1) if j < p]
        if not positions:
            return None
        loadings = unit_influence(fit.exog, fit.factor[:-1, :-1], None)[:, positions]
        predictors = fit.exog[:, positions]
        for column, i in enumerate(positions):
            missing = np.isnan(patterns.columns[others[i - 1]][rows])
            loadings[missing, column] = predictors[missing, column] = np.nan
        resid = resid / np.sqrt(fit.one_minus_leverage)
        resid /= np.sqrt(np.mean(resid**2))
        # A residual that says nothing gets the mean size.
        resid[~fit.informative] = np.abs(resid[fit.informative]).mean()
        fewest = pair_counts(patterns.masks, patterns.sizes)[-1, :p].min()
        level = pretest_level(fewest, len(positions))
        uneven = variance_pvalue(resid, loadings, predictors) < level
        return unequal_reason(data.endog_name) if uneven else None

    def of_skewness(self, response: FloatArray, variances: FloatArray) -> list[Diagnostic]:
        """Whether the outcome is too skewed for the coefficients, which have ``variances``."""
        data, solution, patterns = self.model._inputs, self.solution, self.solution.problem.patterns
        if not self._is_usable or patterns.two_values(-1):
            return []
        outcome, endog = len(solution.problem.names) - 1, patterns.columns[-1]
        shape, nobs = self._shapes[outcome], int(patterns.observed[-1])
        if not shape.is_skewed or nobs > _PLENTY:
            return []
        # The change in the coefficients when an outcome moves by one residual standard deviation.
        unit = solution.problem.coordinates.loadings[-1, -1]
        step = abs(unit) / np.sqrt(solution.maximum.point.precision[-1, -1]) / 2
        up, down = (influence_with(solution, response, outcome, endog + s) for s in (step, -step))
        loadings = (up - down)[~np.isnan(endog), : len(variances)]
        share = np.minimum(np.square(loadings).sum(axis=0) / variances, 1)
        shape = replace(shape, skewness=shape.skewness * np.sign(unit))
        return shape.diagnose(data.endog_name, data.exog_names, loadings, share, nobs=nobs)

    def _misfits(self, j: int) -> bool:
        """Whether variable ``j`` is plainly not normal and linear in the others."""
        if j in self.cannot_be_normal:
            return True
        if not self._is_usable:
            return False
        if not self._shapes[j].is_normal:
            return True
        (rows, resid), columns = self._observed(j), self.solution.problem.patterns.columns
        others = np.column_stack([column[rows] for i, column in enumerate(columns) if i != j])
        others -= np.nansum(others, axis=0) / np.maximum((~np.isnan(others)).sum(axis=0), 1)
        bends = np.abs(trends(resid, others, absolute=True))
        return bool((bends > 3).any()) or variance_pvalue(resid, others, others) < STRICT

    def of_selection(self, errors: Errors) -> list[Diagnostic]:
        """Whether a variable that the model misfits is far from missing at random."""
        problem = self.solution.problem
        patterns, names = problem.patterns, problem.names
        incomplete = [group for group in problem.data.groups if not patterns.complete[group[0]]]
        outcome = len(names) - 1
        if incomplete == [[outcome]] and not self.model._inputs.auxiliary_names:
            return []  # This is least squares on the rows with an outcome.
        for group in incomplete:
            others = [j for j in range(len(names)) if j not in group]
            level = 2 * STRICT / len(incomplete)
            if not self._may_be_selective(group[0], others, level):
                continue
            if not (misfits := list(filter(self._misfits, group))):
                continue
            found = self._imbalance(errors.source or self.model._source, group[0], others, level)
            if found is None or found.size < _SELECTIVE:
                continue
            name, compared = names[misfits[0]], [names[i] for i in others]
            message = (
                f"The rows that have {name!r} are not a random subset: {found.describe(compared)}. "
                f"The fit then relies on {name!r} being normal and linear in the other variables, "
                "which it is not, so the estimates may be biased. If those rows were chosen by "
                "design, use DoubleSamplingGLM with subsample_strata= or subsample_prob=."
            )
            return [found.diagnostic("unbalanced_subsample", message, compared)]
        return []

    def _imbalance(
        self, source: Source, j: int, others: list[int], level: float
    ) -> Imbalance | None:
        """How the ``others`` show that the rows with variable ``j`` are no random subset."""
        read = self.model._columns
        return imbalance_in(
            source,
            lambda rows: ~np.isnan(read(rows)[j]),
            lambda rows: [read(rows)[i] for i in others],
            level,
        )

    @cached_property
    def _moments_by_partner(self) -> tuple[FloatArray, FloatArray]:
        """The mean and mean square of each working variable where each other one is observed."""
        data = self.solution.problem.data
        sums, squares = data.sums_by_partner()
        return sums / data.together, squares / data.together

    @cached_property
    def _imbalance_bounds(self) -> FloatArray:
        patterns = self.solution.problem.patterns
        if len(patterns.columns[0]) < patterns.sizes.sum():  # Only some rows are in memory.
            return np.full((len(patterns.columns),) * 2, np.inf)
        return imbalance_bounds(patterns.columns)

    def _may_be_selective(self, j: int, others: list[int], level: float) -> bool:
        """A cheap screen: do the others shift where ``j`` is seen?"""
        means, squares = (each[others, j] for each in self._moments_by_partner)
        counts = self.solution.problem.data.together[others, j]
        shifts = np.array([means, (squares - 1) / 2])
        rest = np.maximum(1 - counts / np.diag(self.solution.problem.data.together)[others], 1e-9)
        plain = (np.square(shifts) * counts / rest).sum(axis=1).max() > 4
        return bool(
            plain
            and np.linalg.norm(shifts, axis=1).max() > _SELECTIVE / 2
            and self._imbalance_bounds[j, others].max() > imbalance_limit(level, len(others))
        )
