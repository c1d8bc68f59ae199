"""The best design in whole runs that still estimates every coefficient.

Few enough designs are simply all tried. Otherwise runs are added and exchanged one at a time by
rank-two updates of the inverse information. To escape a local optimum, a few runs are then replaced
at random and the search is repeated. The random stream is fixed, so the answer is always the same.
"""

from __future__ import annotations

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.ratio.planning.search import Problem

# In the candidates' own basis, a smaller eigenvalue or determinant ratio means no information.
_SINGULAR = 1e-9
_RESTARTS = 40
_ENUMERATED = 30_000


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
        if not len(used):
            return False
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


def _every_design(problem: Problem) -> IntArray | None:
    """All the counts that leave no run affordable, unless there are too many to list."""
    budget = problem.budget * (1 + 1e-13)
    designs, spent = np.zeros((1, 0), dtype=int), np.zeros(1)
    for cost in problem.costs:
        options = np.floor((budget - spent) / cost) + 1
        if options.sum() > _ENUMERATED:
            return None
        parent = np.repeat(np.arange(len(designs)), options.astype(int))
        runs = np.arange(len(parent)) - np.searchsorted(parent, parent)
        designs, spent = np.column_stack([designs[parent], runs]), spent[parent] + runs * cost
    return designs[budget - spent < problem.costs.min()]


def _best_of(problem: Problem, designs: IntArray) -> IntArray | None:
    k = len(problem.fixed)
    products = (problem.rows[:, :, None] * problem.rows[:, None, :]).reshape(-1, k * k)
    information = problem.fixed + (designs @ products).reshape(-1, k, k)
    values = np.linalg.eigvalsh(information)
    estimable = values[:, 0] > _SINGULAR * np.maximum(values[:, -1], 1)
    if not estimable.any():
        return None
    solved = problem.targets @ np.linalg.inv(information[estimable])
    return designs[estimable][(solved * problem.targets).sum(axis=-1).max(axis=1).argmin()]


def best_whole(problem: Problem, fractional: FloatArray) -> IntArray | None:
    """Whole counts, starting from the fractional optimum; None if the budget cannot do it."""
    if len(problem.rows) <= 30 and (designs := _every_design(problem)) is not None:
        return _best_of(problem, designs)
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
