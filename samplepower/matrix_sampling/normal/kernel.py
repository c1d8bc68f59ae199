"""Full-information maximum likelihood for a regression (Kolenikov and Hammer, section 5)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from samplepower.base.errors import ConvergenceWarning, listed, warn
from samplepower.base.types import FloatArray
from samplepower.matrix_sampling.normal.coordinates import Coordinates, Regression
from samplepower.matrix_sampling.normal.likelihood import (
    Evaluation,
    Information,
    Normal,
    evaluate,
    row_scores,
    rows_per_chunk,
)
from samplepower.matrix_sampling.normal.optimize import (
    Maximum,
    Restriction,
    cho_solve,
    cholesky,
    maximize,
    starting_point,
)
from samplepower.matrix_sampling.normal.patterns import Patterns, Reduced
from samplepower.numerics.linalg import check_full_rank, upper_factor

MAXITER = 200
# A working variable has variance 1, so less than this among some rows is none.
_FLAT = 1e-12
#: The information matrix grows with the fourth power of this, and then takes 0.4 GB.
MAX_VARIABLES = 120


def check_size(n_variables: int) -> None:
    if n_variables > MAX_VARIABLES:
        raise ValueError(
            f"The model has {n_variables:,} columns, counting the outcome, the auxiliaries and "
            f"each dummy; the limit is {MAX_VARIABLES}. Combine items into scales, or merge "
            "categories."
        )


def check_identified(together: FloatArray, names: Sequence[str]) -> None:
    """Raise if two variables are never observed together, as in the paper's Design 1."""
    pairs = [
        f"{names[i]!r} and {names[j]!r}" for i, j in np.argwhere(np.triu(together <= 0, 1)).tolist()
    ]
    if pairs:
        more = f", and {len(pairs) - 4:,} more pairs" if len(pairs) > 4 else ""
        raise ValueError(
            f"These variables are never observed together: {'; '.join(pairs[:4])}{more}. Their "
            "covariance, and so the regression, cannot be estimated. Every pair must share a form."
        )


def check_overlaps(data: Reduced, names: Sequence[str]) -> None:
    """Raise if some variable does not vary where another is observed, as after a skip pattern.

    Their covariance is then not identified, although the two are seen together.
    """
    counts, seen = data.together, data.masks[data.owner]
    sums, squares = data.sums_by_partner()
    spread = squares - np.square(sums) / counts
    found = [([i], j) for i, j in np.argwhere(spread < _FLAT * counts).tolist()]
    # Dummies can each vary and still miss a level between them.
    for group in (group for group in data.groups if len(group) > 1):
        block = data.rows[:, [0, *(i + 1 for i in group)]]
        for j in (other[0] for other in data.groups if other is not group):
            gram = (block.T * seen[:, j]) @ block
            if np.linalg.eigvalsh(gram)[0] < _FLAT * gram[0, 0]:
                found.append((group, j))
    if found:
        i, j = found[0]
        group = next(group for group in data.groups if i[0] in group)
        raise ValueError(
            f"In the rows where {names[j]!r} is observed, {listed(names[g] for g in group)} "
            f"{'is constant' if len(group) == 1 else 'lack a level or are collinear'}, so the "
            "regression cannot be estimated. If that question was skipped by design, fit the "
            "groups separately or code the skip as a value."
        )


@dataclass(frozen=True)
class Problem:
    """Reduced data in working coordinates. The variables are ordered as in ``Coordinates``."""

    patterns: Patterns
    names: list[str]
    weights: FloatArray | None
    coordinates: Coordinates
    data: Reduced
    #: Sets of columns that are made from one raw variable.
    related: Sequence[list[int]]

    @classmethod
    def of(
        cls,
        patterns: Patterns,
        names: list[str],
        p: int,
        weights: FloatArray | None = None,
        related: Sequence[list[int]] = (),
    ) -> Problem:
        data = patterns.reduce(weights)
        check_identified(data.together, names)
        coordinates = Coordinates.whitening(data, patterns.centre, names, p)
        data = coordinates.convert(data, patterns.centre)
        check_overlaps(data, names)
        return cls(patterns, names, weights, coordinates, data, related)

    @cached_property
    def pseudo_rows(self) -> FloatArray:
        """One pseudo-observation, in which unrelated predictors are uncorrelated.

        Columns that are missing together, or are made from the same variable, keep their observed
        relation: a square cannot be uncorrelated with its root. The outcome is left out, so the
        slopes are not pulled to zero.
        """
        d = len(self.names)
        linked = np.eye(d, dtype=bool)
        for group in (*self.data.groups, *self.related):
            linked[np.ix_(group, group)] = True
        rows, labels = np.eye(d, d + 1), csgraph.connected_components(linked[:-1, :-1])[1]
        for columns in (np.flatnonzero(labels == label) for label in np.unique(labels)):
            seen = (~self.data.masks[:, columns]).sum(axis=1)[self.data.owner] == 0
            if seen.sum() <= len(columns):
                raise ValueError(
                    f"ridge needs rows in which {listed(self.names[j] for j in columns)} are all "
                    "observed, because they share variables."
                )
            positions = np.append(0, columns + 1)
            factor = upper_factor(self.data.rows[:, positions][seen])
            rows[positions[:, None], columns + 1] = factor[:, 1:] / factor[0, 0]
        return rows

    def with_ridge(self, ridge: float, data: Reduced | None = None) -> Reduced:
        """The data, or a reweighted version of them, with ``ridge`` pseudo-observations added."""
        data, d = data or self.data, len(self.names)
        if not ridge or d == 1:
            return data
        return data.with_pattern(np.arange(d) < d - 1, ridge, self.pseudo_rows * np.sqrt(ridge))

    def solve(
        self, ridge: float = 0.0, maxiter: int = MAXITER, *, patient: bool = True
    ) -> Solution:
        data = self.with_ridge(ridge)
        maximum = maximize(data, starting_point(data), maxiter, patient=patient)
        if maximum.on_boundary:
            self._refuse_collinear(maximum)
        return Solution(self, data, maximum)

    def outcome_loglike(self, moments: Normal) -> float:
        """The log-likelihood of the outcome given the observed predictors, without auxiliaries."""
        p, patterns, coordinates = self.coordinates.p, self.patterns, self.coordinates
        # The predictors keep their working coordinates. The outcome is only rescaled.
        convert = np.zeros((len(self.names), p + 1))
        convert[:p, :p] = coordinates.inverse[:p, :p]
        convert[-1, -1] = moments.cov[-1, -1] ** -0.5
        mean, cov = (moments.mean - patterns.centre) @ convert, convert.T @ moments.cov @ convert
        data, total = patterns.reduce(self.weights), 0.0
        rows = np.column_stack([data.rows[:, 0], data.rows[:, 1:] @ convert])
        masks = data.masks[:, [*range(p), -1]]
        for sign, kept in ((1, masks), (-1, masks & (np.arange(p + 1) < p))):
            total += (
                sign * evaluate(replace(data, masks=kept, rows=rows), Normal(mean, cov)).loglike
            )
        return total + float(data.counts @ masks[:, -1] * np.log(convert[-1, -1]))

    def _refuse_collinear(self, maximum: Maximum) -> None:
        """Tell an exact relation in the data from a boundary that more data would cure."""
        direction = self.coordinates.inverse @ np.linalg.eigh(maximum.point.cov)[1][:, 0]
        share = np.abs(direction) * np.linalg.norm(self.coordinates.loadings, axis=0)
        involved = np.flatnonzero(share > 1e-3 * share.max())
        data = self.patterns.reduce()
        have = np.asarray(data.masks[:, involved].all(axis=1))
        if self.patterns.sizes @ have > 2 * len(involved) + 2:
            names = [self.names[j] for j in involved.tolist()]
            factor = upper_factor(data.rows[np.ix_(have[data.owner], np.append(0, involved + 1))])
            check_full_rank(factor, ["const", *names], f"the rows that have {listed(names)}")


@dataclass(frozen=True)
class Solution:
    """A maximum of the likelihood of ``data``, which is the problem's with any ridge."""

    problem: Problem
    data: Reduced
    maximum: Maximum

    @cached_property
    def regression(self) -> Regression:
        return Regression(self.problem.coordinates, self.maximum.point)

    def evaluate(self, information: Information | None) -> Evaluation:
        return evaluate(self.data, self.maximum.point, information)

    @property
    def loglike(self) -> float:
        """The log-likelihood of the real rows."""
        data = self.problem.data
        working = evaluate(data, self.maximum.point).loglike
        return working - self.problem.coordinates.log_jacobian(data)

    def sensitivity(self, information: Information) -> FloatArray:
        """How the regression's estimates respond to the score: the inverse information times J'."""
        # Away from an interior maximum the observed information need not be positive definite.
        kind = information if self.maximum.converged else "expected"
        factor = cholesky(self.evaluate(kind).information)
        if factor is None:
            raise ValueError(
                "The information matrix is singular, so the data do not determine the model. Some "
                "variables are seen together too seldom, or almost determine each other. Try "
                "ridge=10, or use fewer variables."
            )
        return cho_solve(factor, self.regression.jacobian.T)

    def influence(self, sensitivity: FloatArray, patterns: Patterns | None = None) -> FloatArray:
        """Each row's influence on the regression's estimates, or that of other rows."""
        problem, patterns = self.problem, patterns or self.problem.patterns
        owner = patterns.owner
        values = np.empty((len(owner), sensitivity.shape[1]))
        size = rows_per_chunk(len(problem.names))
        for start in range(0, len(owner), size):
            rows, own = patterns.order[start : start + size], owner[start : start + size]
            working = problem.coordinates.working_rows(patterns.gather(rows), patterns.centre)
            masks = patterns.masks[own[0] : own[-1] + 1]
            values[rows] = (
                row_scores(self.maximum.point, working, masks, own - own[0]) @ sensitivity
            )
        return values if problem.weights is None else values * problem.weights[:, None]

    def refit(self, weights: FloatArray, ridge: float) -> FloatArray:
        """The regression's estimates under other row weights, starting from this solution."""
        problem = self.problem
        data = problem.patterns.reduce(weights)
        check_identified(data.together, problem.names)
        data = problem.coordinates.convert(data, problem.patterns.centre)
        check_overlaps(data, problem.names)
        found = maximize(problem.with_ridge(ridge, data), self.maximum.point, MAXITER)
        if not found.converged:
            raise ValueError("The fit reached the boundary or did not converge; ridge=10 may help.")
        return Regression(problem.coordinates, found.point).estimates

    def loglike_drop(self, matrix: FloatArray, values: FloatArray) -> float:
        """How far the maximum falls when ``matrix @ coefficients == values`` is imposed."""
        restriction = Restriction(self.problem.coordinates, matrix, values)
        start = self.maximum.point if self.maximum.converged else starting_point(self.data)
        found = maximize(self.data, start, 10 * MAXITER, restriction)
        if not found.converged:
            warn(
                "The fit under the hypothesis reached the boundary or did not converge, so its "
                "likelihood is unreliable.",
                ConvergenceWarning,
            )
        return self.evaluate(None).loglike - evaluate(self.data, found.point).loglike
