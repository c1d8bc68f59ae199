"""The best design in whole runs that still estimates every coefficient.

Runs are added and exchanged one at a time by rank-two updates of the inverse information. To escape
a local optimum, a few runs are then replaced at random and the search is repeated. The random
stream is fixed, so the answer is always the same.
"""

from __future__ import annotations

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.ratio.continuous import Problem

# In the candidates' own basis, a smaller eigenvalue or determinant ratio means no information.
_SINGULAR = 1e-9
_RESTARTS = 40


class _Search:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.rows, self.costs = problem, problem.rows, problem.costs
        self.budget = problem.budget * (1 + 1e-13)

    def _inverse(self, counts: IntArray) -> FloatArray:
        return np.linalg.inv(self.problem.information(counts.astype(float)))

    def variance(self, counts: IntArray) -> float:
        targets = self.problem.targets
        return float((targets @ self._inverse(counts) * targets).sum(axis=1).max())

    def _complete(self, counts: IntArray, thrifty: bool) -> None:
        """Add runs until the model is estimable: the cheapest useful, or the most useful."""
        while True:
            values, vectors = np.linalg.eigh(self.problem.information(counts.astype(float)))
            unknown = vectors[:, values < _SINGULAR * max(values[-1], 1)]
            if not unknown.size:
                return
            news = np.square(self.rows @ unknown).sum(axis=1)
            useful = news > 1e-5 * news.max()
            counts[
                np.lexsort((-news, self.costs, ~useful))[0]
                if thrifty
                else (news / self.costs).argmax()
            ] += 1

    def _trim(self, counts: IntArray) -> bool:
        """Drop the runs that are missed least until the budget is met, if that can be done."""
        while self.costs @ counts > self.budget:
            used, inverse = np.flatnonzero(counts), self._inverse(counts)
            solved, targets = self.rows[used] @ inverse, self.problem.targets
            left = 1 - (solved * self.rows[used]).sum(axis=1)
            if left.max() < _SINGULAR:
                return False
            loss = (
                np.square(targets @ solved.T).max(axis=0)
                / np.maximum(left, 1e-300)
                / self.costs[used]
            )
            counts[used[np.where(left < _SINGULAR, np.inf, loss).argmin()]] -= 1
        return True

    def _improve(self, counts: IntArray) -> bool:
        """Make the best single addition or, if none is affordable, the best exchange."""
        inverse, targets = self._inverse(counts), self.problem.targets
        solved, variances = self.rows @ inverse, (targets @ inverse * targets).sum(axis=1)
        own, link = (solved * self.rows).sum(axis=1), targets @ solved.T
        slack = self.budget - self.costs @ counts
        if slack >= self.costs.min():
            after = (variances[:, None] - link**2 / (1 + own)).max(axis=0)
            gain = np.where(self.costs <= slack, (variances.max() - after) / self.costs, -np.inf)
            counts[gain.argmax()] += 1
            return True
        used = np.flatnonzero(counts)
        cross, left = solved[used] @ self.rows.T, (1 - own[used])[:, None]
        determinant = left * (1 + own) + cross**2
        new, old = link[:, None, :], link[:, used, None]
        fall = (left * new**2 + 2 * cross * new * old - (1 + own) * old**2) / np.maximum(
            determinant, _SINGULAR
        )
        after = (variances[:, None, None] - fall).max(axis=0)
        after[(determinant < 1e3 * _SINGULAR) | (self.costs - self.costs[used, None] > slack)] = (
            np.inf
        )
        out, into = divmod(int(after.argmin()), len(self.rows))
        if not after[out, into] < variances.max() * (1 - 1e-9):
            return False
        counts[used[out]] -= 1
        counts[into] += 1
        return True

    def descend(self, start: IntArray) -> IntArray | None:
        for thrifty in (False, True):
            counts = start.copy()
            self._complete(counts, thrifty)
            if self._trim(counts):
                for _ in range(2000):
                    if not self._improve(counts):
                        break
                return counts
        return None


def best_whole(problem: Problem, fractional: FloatArray) -> IntArray | None:
    """Whole counts, starting from the fractional optimum; None if the budget cannot do it."""
    search, rng = _Search(problem), np.random.default_rng(0)
    best = search.descend(np.floor(fractional + 1e-6).astype(int))
    if best is None:
        best = search.descend(np.zeros(len(fractional), dtype=int))
    if best is None or not best.any():
        return best
    lowest = search.variance(best)
    # Rounding matters less the more runs there are.
    for _ in range(_RESTARTS if best.sum() <= 20 * len(problem.fixed) else _RESTARTS // 10):
        start, count = best.copy(), int(min(rng.integers(2, 2 + len(problem.fixed)), best.sum()))
        for _ in range(count):
            start[rng.choice(np.flatnonzero(start))] -= 1
        np.add.at(start, rng.integers(len(start), size=rng.integers(1, count + 1)), 1)
        found = search.descend(start)
        if found is not None and (variance := search.variance(found)) < lowest * (1 - 1e-9):
            best, lowest = found, variance
    return best
