"""The sandwich of incomplete data, adjusted for variables that few rows have."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.matrix_sampling.normal.kernel import Solution
from samplepower.matrix_sampling.normal.patterns import Patterns
from samplepower.numerics.assumptions import two_values
from samplepower.numerics.least_squares import LeastSquares, independent_columns
from samplepower.numerics.sandwich import sandwich
from samplepower.numerics.satterthwaite import Satterthwaite

# A variable that more rows than this have needs no adjustment.
_PLENTY = 20_000
# Nor does a binary one with a larger residual sum of squares need rare events added.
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
    # A residual variance needs a spare row.
    kept = independent_columns(exog)[: max(len(rows) - 1, 1)]
    exog = exog if len(kept) == exog.shape[1] else exog[:, kept]
    return LeastSquares.of(exog, patterns.columns[j][rows]), [others[i - 1] for i in kept[1:]]


def influence_with(
    solution: Solution, sensitivity: FloatArray, j: int, column: FloatArray
) -> FloatArray:
    """The influence that each row would have, if variable ``j`` held ``column`` instead."""
    problem, patterns = solution.problem, solution.problem.patterns
    columns = [column if i == j else each for i, each in enumerate(patterns.columns)]
    altered = replace(problem, patterns=replace(patterns, columns=columns))
    return replace(solution, problem=altered).influence(sensitivity)


def adjusted_sandwich(
    solution: Solution, sensitivity: FloatArray, k: int
) -> tuple[FloatArray, Satterthwaite]:
    """The covariance of the estimates, and the df of the first ``k``.

    Each row's influence is divided by 1 - h, as in HC3, where h is its largest leverage in the
    regression of the outcome, or of an incomplete variable, on the others. What those regressions'
    residuals cannot show is added, at the rate at which the row's influence responds to the value.
    """
    problem, patterns = solution.problem, solution.problem.patterns
    influence, outcome = solution.influence(sensitivity), len(patterns.columns) - 1
    room, unseen = np.ones(len(influence)), np.zeros((influence.shape[1],) * 2)
    leaders = {group[-1] for group in problem.data.groups}
    for j, column in enumerate(patterns.columns):
        if patterns.complete[j] and j != outcome:
            continue
        rows, binary = np.flatnonzero(~np.isnan(column)), two_values(column)
        if not (binary or j in leaders) or len(rows) > _PLENTY:
            continue
        fit = on_the_others(patterns, j, rows)[0]
        room[rows] = np.minimum(room[rows], fit.room)
        variances, span = fit.unseen_variances, np.ptp(fit.endog)
        if not variances.any() or (binary and fit.scale * len(rows) > _MANY_ERRORS * span**2):
            continue
        if binary:
            step, moved = span, fit.endog.min() + fit.endog.max() - column
        else:
            step, moved = np.sqrt(fit.scale), column + np.sqrt(fit.scale)
        change = (influence_with(solution, sensitivity, j, moved) - influence)[rows]
        unseen += sandwich(change * (np.sqrt(variances) / step)[:, None])
    influence /= room[:, None]
    # The noise is read from fourth powers. For normal errors their weight would be a third, but a
    # small sample understates a heavy tail.
    noise = np.full(len(influence), 2 / 3)
    limit = int(patterns.sizes.sum()) - k
    return sandwich(influence) + unseen, Satterthwaite.of(influence[:, :k], noise, limit)
