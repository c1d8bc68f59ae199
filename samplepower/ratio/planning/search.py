"""Optimal designs with fractional runs.

Candidates are the rows f of ``rows``, in a basis where their mean outer product is the identity.
The design adds n runs at each to the information ``fixed``, spends ``budget`` at ``costs`` a run,
and makes the largest variance c'M^-c over the rows c of ``targets`` as small as it can.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from samplepower.base.types import FloatArray, IntArray

# Information added in every direction, as a share of the budget, so that a design that cannot
# estimate the whole model still has an inverse.
_TRACE_REQUIRED, _TRACE_MINIMAX = 1e-12, 1e-8


@dataclass(frozen=True)
class Problem:
    rows: FloatArray
    costs: FloatArray
    targets: FloatArray
    fixed: FloatArray
    budget: float

    def information(self, counts: FloatArray) -> FloatArray:
        used = np.flatnonzero(counts)
        return self.fixed + (self.rows[used].T * counts[used]) @ self.rows[used]

    @property
    def typical_runs(self) -> float:
        return self.budget / float(self.costs.mean()) + float(np.trace(self.fixed)) / len(
            self.fixed
        )


@dataclass(frozen=True)
class Optimum:
    """The counts and their variance, with the certificate of the equivalence theorem.

    The design is optimal if no candidate has a sensitivity above 1.
    """

    counts: FloatArray
    variance: float
    #: A matrix H such that the sensitivity of f is the squared length of Hf, over its cost.
    dual: FloatArray

    def sensitivity(self, rows: FloatArray, costs: FloatArray) -> FloatArray:
        return np.square(rows @ self.dual.T).sum(axis=1) / costs


def _normalised(problem: Problem, counts: FloatArray, variance: float, dual: FloatArray) -> Optimum:
    """Scale ``dual`` so that the design's own runs have a mean sensitivity of 1."""
    counts = np.where(counts * problem.costs > 1e-9 * problem.budget, counts, 0)
    gain = np.square(problem.rows @ dual.T).sum(axis=1) @ counts
    return Optimum(counts, variance, dual * np.sqrt(problem.budget / gain) if gain else dual)


def _elfving(problem: Problem) -> Optimum:
    """Write c as a signed sum of candidates with the least total of |coefficient| * sqrt(cost)."""
    size = np.linalg.norm(problem.targets[0])
    scaled = (problem.rows * np.sqrt(problem.costs.mean() / problem.costs)[:, None]).T
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = optimize.linprog(
        np.ones(2 * scaled.shape[1]),
        A_eq=np.hstack([scaled, -scaled]),
        b_eq=problem.targets[0] / size,
        method="highs-ds",
        options={**tolerances, "presolve": False},
    )
    if found.status:
        raise ValueError(f"Elfving's linear program failed: {found.message}")
    shares = found.x.reshape(2, -1).sum(axis=0) / found.fun
    variance = (size * found.fun) ** 2 * problem.costs.mean() / problem.budget
    return _normalised(
        problem, shares * problem.budget / problem.costs, variance, found.eqlin.marginals[None]
    )


def _with_required(problem: Problem) -> Optimum:
    """The same, where the fixed runs supply the rest of c at a quadratic price (Lemma 3.2).

    That is a non-negative least-squares problem in the signed coefficients.
    """
    k, size = len(problem.fixed), np.linalg.norm(problem.targets[0])
    root = np.linalg.cholesky(problem.fixed + _TRACE_REQUIRED * problem.typical_runs * np.eye(k))
    scaled = linalg.solve_triangular(
        root, (problem.rows / np.sqrt(problem.costs)[:, None]).T, lower=True
    )
    matrix = np.vstack(
        [np.hstack([scaled, -scaled]), np.full(2 * scaled.shape[1], problem.budget**-0.5)]
    )
    goal = np.append(linalg.solve_triangular(root, problem.targets[0] / size, lower=True), 0)
    signed, residual = optimize.nnls(matrix, goal, maxiter=50 * matrix.shape[1])
    amounts = signed.reshape(2, -1).sum(axis=0)
    counts = amounts / amounts.sum() * problem.budget / problem.costs
    information = problem.information(counts) - problem.fixed + root @ root.T
    dual = np.linalg.solve(information, problem.targets[0])
    return _normalised(problem, counts, (size * residual) ** 2, dual[None])


def _minimax(problem: Problem) -> Optimum:
    """Simplicial decomposition: a linear program names candidates, and SLSQP weighs them."""
    k, per_share = len(problem.fixed), problem.budget / problem.costs
    trace = _TRACE_MINIMAX * problem.typical_runs * np.eye(k)
    singles = [solve(replace(problem, targets=target[None])) for target in problem.targets]
    unit = max(single.variance for single in singles)

    def measure(shares: FloatArray) -> tuple[FloatArray, FloatArray]:
        duals = np.linalg.solve(
            problem.information(shares * per_share) + trace, problem.targets.T
        ).T
        return (duals * problem.targets).sum(axis=1) / unit, duals

    def gains(duals: FloatArray) -> FloatArray:
        return np.square(duals @ problem.rows.T) * per_share / unit

    shares = np.mean([single.counts for single in singles], axis=0) / per_share
    for _ in range(40):
        variances, duals = measure(shares)
        gain = gains(duals)
        # Each variance is convex, so its tangent plane bounds the optimum from below.
        bound = optimize.linprog(
            np.append(np.zeros(len(shares)), 1),
            A_ub=np.column_stack([-gain, -np.ones(len(gain))]),
            b_ub=-variances - gain @ shares,
            A_eq=np.append(np.ones(len(shares)), 0)[None],
            b_eq=[1],
            bounds=[(0, None)] * len(shares) + [(None, None)],
        )
        prior = np.maximum(-bound.ineqlin.marginals, 0)
        if variances.max() - bound.fun < 1e-7 * variances.max():
            break
        active = np.flatnonzero((shares > 1e-10) | (bound.x[:-1] > 0))

        def spread(x: FloatArray, active: IntArray = active) -> FloatArray:
            return np.bincount(active, np.maximum(x[:-1], 0), len(per_share)).astype(float)

        found = optimize.minimize(
            lambda x: x[-1],
            np.append(shares[active], variances.max()),
            jac=lambda x: np.eye(len(x))[-1],
            method="SLSQP",
            bounds=[(0, 1)] * len(active) + [(0, None)],
            constraints=[
                {
                    "type": "eq",
                    "fun": lambda x: x[:-1].sum() - 1,
                    "jac": lambda x: 1 - np.eye(len(x))[-1],
                },
                {
                    "type": "ineq",
                    "fun": lambda x: x[-1] - measure(spread(x))[0],
                    "jac": lambda x, a=active: np.column_stack(
                        [gains(measure(spread(x))[1])[:, a], np.ones(len(problem.targets))]
                    ),
                },
            ],
            options={"ftol": 1e-14, "maxiter": 300},
        )
        better = spread(found.x) / spread(found.x).sum()
        if not measure(better)[0].max() < variances.max() * (1 - 1e-12):
            break
        shares = better
    variances, duals = measure(shares)
    return _normalised(
        problem, shares * per_share, variances.max() * unit, duals * np.sqrt(prior)[:, None]
    )


def solve(problem: Problem) -> Optimum:
    if len(problem.targets) > 1:
        return _minimax(problem)
    return _with_required(problem) if problem.fixed.any() else _elfving(problem)
