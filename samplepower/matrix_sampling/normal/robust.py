"""The sandwich of incomplete data, adjusted for variables that few rows have."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.estimators.linear import LeastSquares, independent_in
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence
from samplepower.inference.satterthwaite import OBSERVED_NOISE, Largest, Satterthwaite, whitening
from samplepower.inputs.partitions.source import Block
from samplepower.matrix_sampling.normal.excerpt import Columns
from samplepower.matrix_sampling.normal.kernel import Solution
from samplepower.matrix_sampling.normal.patterns import PLENTY, Patterns
from samplepower.numerics.linalg import cross_products, triangular_factor, upper_factor
from samplepower.numerics.merging import Triangular, two_values, value_step

# A binary variable with a larger residual sum of squares needs no rare events added.
_MANY_ERRORS = 200


def on_the_others(patterns: Patterns, j: int, rows: IntArray) -> tuple[LeastSquares, list[int]]:
    """A rough regression of variable ``j`` on the others, with their means where they are missing.

    It has a constant, then the variables that are listed.
    """
    others = [i for i in range(len(patterns.columns)) if i != j]
    exog = np.ones((len(rows), 1 + len(others)), order="F")
    for position, i in enumerate(others, start=1):
        values = patterns.columns[i][rows]
        seen = ~np.isnan(values)
        exog[:, position] = np.where(seen, values - values[seen].sum() / max(seen.sum(), 1), 0)
    fit = LeastSquares.of(exog, patterns.columns[j][rows])
    # A residual variance needs a spare row.
    kept = independent_in(fit.factor[:-1, :-1])[: max(len(rows) - 1, 1)]
    if len(kept) < exog.shape[1]:
        fit = LeastSquares.of(exog[:, kept], fit.endog)
    return fit, [others[i - 1] for i in kept[1:]]


def influence_with(
    solution: Solution, sensitivity: FloatArray, j: int, column: FloatArray
) -> FloatArray:
    """The influence that each row would have, if variable ``j`` held ``column`` instead."""
    patterns = solution.problem.patterns
    columns = [column if i == j else each for i, each in enumerate(patterns.columns)]
    return solution.influence(sensitivity, replace(patterns, columns=columns))


@dataclass(frozen=True)
class Scores:
    """The rows' influence on the estimates. Those that are not at hand are summed when needed."""

    solution: Solution
    sensitivity: FloatArray

    @cached_property
    def values(self) -> FloatArray:
        """The influence of each row in memory."""
        return self.solution.influence(self.sensitivity)

    @cached_property
    def beyond(self) -> FloatArray:
        """The triangular factor of the influence of the rows that are not at hand."""
        solution, sensitivity = self.solution, self.sensitivity

        def factor(rows: Patterns) -> list[Triangular]:
            return [Triangular(triangular_factor([solution.influence(sensitivity, rows)]))]

        found = solution.problem.patterns.total(factor, "Summing robust errors")
        return found[0].factor if found else np.zeros((0, sensitivity.shape[1]))

    @property
    def cov(self) -> FloatArray:
        """The plain sandwich."""
        return cross_products(self.values[self.solution.problem.patterns.at_hand]) + cross_products(
            self.beyond
        )

    def largest(self, factor: FloatArray) -> FloatArray:
        """The rows not at hand that weigh most on the estimates whose influence has ``factor``."""
        solution, sensitivity = self.solution, self.sensitivity[:, : len(factor)]
        inverse = whitening(factor)[1]
        return solution.problem.patterns.total(
            lambda rows: [Largest.of(solution.influence(sensitivity, rows), inverse)],
            "Finding degrees of freedom",
        )[0].rows


@dataclass(frozen=True, kw_only=True)
class LikelihoodInfluence(Influence):
    """The ``scores`` for the core. A cluster counts if it has an outcome."""

    scores: Scores
    read: Columns

    def products(self, cov_type: str | None) -> FloatArray:
        return self.factor(cov_type) * self.scores.cov

    def by_cluster(self, errors: Errors) -> tuple[FloatArray, int]:
        solution, sensitivity, read = self.scores.solution, self.scores.sensitivity, self.read

        def of(rows: Block) -> FloatArray:
            patterns = Patterns.of(read(rows), solution.problem.patterns.centre)
            return np.column_stack(
                [solution.influence(sensitivity, patterns), ~np.isnan(rows.endog)]
            )

        assert errors.source is not None
        totals = errors.source.by_cluster(of)
        return totals[:, :-1] * math.sqrt(self.factor("cluster")), int(
            np.count_nonzero(totals[:, -1])
        )


def _unseen_cov(scores: Scores, j: int, fit: LeastSquares, variances: FloatArray) -> FloatArray:
    """What these ``variances`` of variable ``j``, which has the regression ``fit``, would add."""
    column = scores.solution.problem.patterns.columns[j]
    if two_values(fit.endog):
        step, moved = float(np.ptp(fit.endog)), fit.endog.min() + fit.endog.max() - column
    else:
        step = value_step(fit.endog) if fit.rare_variances.any() else np.sqrt(fit.scale)
        moved = column + step
    change = influence_with(scores.solution, scores.sensitivity, j, moved) - scores.values
    return cross_products(change[~np.isnan(column)] * (np.sqrt(variances) / step)[:, None])


def rare_outcomes(scores: Scores) -> FloatArray | None:
    """The covariance of the rare values of a few-valued outcome that the rows happened to lack."""
    patterns = scores.solution.problem.patterns
    j, rows = len(patterns.columns) - 1, np.flatnonzero(~np.isnan(patterns.columns[-1]))
    if patterns.observed[j] > PLENTY or not value_step(patterns.columns[j][rows]):
        return None
    fit = on_the_others(patterns, j, rows)[0]
    return _unseen_cov(scores, j, fit, fit.rare_variances) if fit.rare_variances.any() else None


def adjusted_sandwich(plain: Scores, k: int) -> tuple[FloatArray, Satterthwaite]:
    """The covariance of the estimates, and the df of the first ``k``.

    Each row's influence is divided by 1 - h, as in HC3, where h is its largest leverage in the
    regression of the outcome, or of an incomplete variable, on the others. What those regressions'
    residuals cannot show is added, at the rate at which the row's influence responds to the value.
    """
    problem, patterns = plain.solution.problem, plain.solution.problem.patterns
    influence, outcome = plain.values, len(patterns.columns) - 1
    one_minus_leverage, unseen = np.ones(len(influence)), np.zeros((influence.shape[1],) * 2)
    leaders = {group[-1] for group in problem.data.groups}
    for j, column in enumerate(patterns.columns):
        if (patterns.complete[j] and j != outcome) or patterns.observed[j] > PLENTY:
            continue
        rows, binary = np.flatnonzero(~np.isnan(column)), patterns.two_values(j)
        if not (binary or j in leaders):
            continue
        fit = on_the_others(patterns, j, rows)[0]
        one_minus_leverage[rows] = np.minimum(one_minus_leverage[rows], fit.one_minus_leverage)
        variances, span = fit.unseen_variances, np.ptp(fit.endog)
        if not variances.any() or (binary and fit.scale * len(rows) > _MANY_ERRORS * span**2):
            continue
        unseen += _unseen_cov(plain, j, fit, variances)
    influence = (influence / one_minus_leverage[:, None])[patterns.at_hand]
    cov = cross_products(influence) + cross_products(plain.beyond) + unseen
    largest, factor = influence[:, :k], None
    if len(plain.beyond):
        factor = upper_factor(np.vstack([largest, plain.beyond[:, :k]]))
        largest = np.vstack([largest, plain.largest(factor)])
    noise = np.full(len(largest), OBSERVED_NOISE)
    limit = int(patterns.sizes.sum()) - k
    return cov, Satterthwaite.of(largest, noise, limit, factor=factor)
