"""The search for the best forms, and the number of respondents for each.

The test's noncentrality is concave in those numbers, and its gradient is cheap for every candidate
form. A linear program on the gradient names the forms worth adding and bounds what is left to gain;
SLSQP then optimises over the forms named so far. The result is rounded and improved by exchanges.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, optimize, sparse

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.matrix_sampling.normal.likelihood import expected_information
from samplepower.matrix_sampling.planning.forms import refuse_too_many_forms
from samplepower.matrix_sampling.planning.hypotheses import Contrast
from samplepower.matrix_sampling.planning.population import Population, information_along
from samplepower.planning.plan import money

# The search stops when no design can be better by more than this share.
_GAP = 1e-5
_ROUNDS = 60
MAX_CELLS = 50_000_000


def candidate_forms(units: list[list[int]], n_variables: int, max_items: int) -> BoolArray:
    """Every combination of the blocks in ``units`` that has at most ``max_items`` variables."""
    ways = [1] + [0] * max_items
    for unit in units:
        ways = [
            count + (ways[j - len(unit)] if j >= len(unit) else 0) for j, count in enumerate(ways)
        ]
    remedy = "Lower max_items, group the variables into blocks, or list the candidates in forms=."
    refuse_too_many_forms(sum(ways), remedy)
    forms: list[list[int]] = [[]]
    for unit in units:
        forms += [form + unit for form in forms if len(form) + len(unit) <= max_items]
    masks = np.zeros((len(forms), n_variables), dtype=bool)
    for mask, form in zip(masks, forms, strict=True):
        mask[form] = True
    return masks


class Search:
    """Numbers of respondents for candidate forms that observe the predictors in ``masks``.

    Every pair of predictors must be asked of at least ``floor`` respondents.
    """

    def __init__(
        self, truth: Population, contrast: Contrast, masks: BoolArray, costs: FloatArray, floor: int
    ) -> None:
        if len(masks) * (masks.shape[1] + 1) ** 2 > MAX_CELLS:
            raise ValueError(
                f"{len(masks):,} candidate forms of {masks.shape[1]} predictors are too many to "
                "search. Lower max_items, or group the variables into blocks."
            )
        self.inverses, self.costs, self.floor = truth.inverses(masks), costs, floor
        jacobian = contrast.matrix @ truth.regression.jacobian
        norms = np.linalg.norm(jacobian, axis=1)
        self.jacobian, self.difference = jacobian / norms[:, None], contrast.difference / norms
        # Columns that are always asked together need one constraint between them, and a
        # predictor's own coverage follows from that of its pairs.
        distinct = list({column.tobytes(): column for column in masks.T}.values())
        pairs = [a & b for a, b in itertools.combinations(distinct, 2)] or distinct
        self.pairs = sparse.csc_array(np.array(pairs)).astype(float)

    def _evaluate(self, forms: IntArray, counts: FloatArray) -> tuple[float, FloatArray]:
        """The noncentrality, and the direction a in which its gradient is a'Ia."""
        information = expected_information(self.inverses[forms], counts)
        # A line search may step just outside the constraints, where the information is singular.
        information.flat[:: len(information) + 1] += 1e-13 * information.diagonal().max()
        factor = linalg.cho_factor(information, check_finite=False)
        solved = linalg.cho_solve(factor, self.jacobian.T, check_finite=False)
        weights = np.linalg.solve(self.jacobian @ solved, self.difference)
        return float(weights @ self.difference), solved @ weights

    def noncentrality(self, counts: FloatArray | IntArray) -> float:
        forms = np.flatnonzero(counts)
        return self._evaluate(forms, counts[forms].astype(float))[0]

    def _gradient(self, counts: FloatArray | IntArray) -> tuple[float, FloatArray]:
        forms = np.flatnonzero(counts)
        value, direction = self._evaluate(forms, counts[forms].astype(float))
        return value, information_along(self.inverses, direction)

    def _program(self, gains: FloatArray, budget: float | None) -> FloatArray | None:
        """The counts with the largest gain within the budget and the floor."""
        rows, limits = -self.pairs, np.full(self.pairs.shape[0], -float(self.floor))
        if budget is not None:
            rows, limits = sparse.vstack([rows, self.costs[None]]), np.append(limits, budget)
        found = optimize.linprog(-gains / np.abs(gains).max(), rows, limits, method="highs-ds")
        return np.maximum(found.x, 0) if found.status == 0 else None

    def smallest(self) -> FloatArray:
        """The cheapest counts that meet the floor."""
        counts = self._program(-self.costs, None)
        assert counts is not None
        return counts

    def _polish(self, counts: FloatArray, forms: IntArray, budget: float) -> FloatArray:
        """Optimise the shares of the budget that ``forms`` get."""
        per_share, inverses = budget / self.costs[forms], self.inverses[forms]
        coverage = self.pairs[:, forms].toarray() * per_share / per_share.max()
        floor, start = self.floor / per_share.max(), self.noncentrality(counts)

        def objective(shares: FloatArray) -> tuple[float, FloatArray]:
            value, direction = self._evaluate(forms, np.maximum(shares, 0) * per_share)
            return -value / start, -information_along(inverses, direction) * per_share / start

        constraints = [
            {"type": "eq", "fun": lambda s: s.sum() - 1, "jac": np.ones_like},
            {"type": "ineq", "fun": lambda s: coverage @ s - floor, "jac": lambda s: coverage},
        ]
        found = optimize.minimize(
            objective,
            counts[forms] / per_share,
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(0, 1),
            constraints=constraints,
            options={"ftol": 1e-13, "maxiter": 200},
        )
        polished = np.zeros(len(counts))
        polished[forms] = np.where(found.x > 1e-11, found.x, 0) * per_share
        feasible = (self.pairs @ polished).min() > self.floor * (
            1 - 1e-4
        ) and found.x.sum() < 1 + 1e-6
        return polished if feasible and self.noncentrality(polished) >= start else counts

    def most_powerful(self, budget: float, counts: FloatArray) -> FloatArray:
        """The best fractional counts for ``budget``, from an affordable start above the floor."""
        counts = counts * budget / (self.costs @ counts)
        for _ in range(_ROUNDS):
            value, gradient = self._gradient(counts)
            best = self._program(gradient, budget)
            # Concavity makes the linear program's value a bound on the optimum.
            if best is None or gradient @ best <= value * (1 + _GAP):
                break
            promising = np.argsort(-gradient / self.costs)[:5]
            forms = np.union1d(np.flatnonzero(counts + best), promising)
            counts = self._polish(counts, forms, budget)
            if self.noncentrality(counts) <= value * (1 + _GAP / 100):
                break
        return counts

    def cheapest(self, needed: Callable[[float], float]) -> FloatArray:
        """The cheapest fractional counts whose noncentrality is ``needed(nobs)``."""
        smallest = counts = self.smallest()
        least = budget = float(self.costs @ smallest)
        for _ in range(12):
            value, gradient = self._gradient(counts)
            wanted = needed(counts.sum())
            if counts is not smallest and abs(wanted / value - 1) < 1e-4:
                break
            # Money at the margin goes to the best form, so this step is Newton's.
            marginal = (gradient / self.costs).max() if counts is not smallest else value / budget
            previous, budget = budget, max(budget + (wanted - value) / marginal, least)
            if budget == least == previous and counts is not smallest:
                break
            kept = 1.0 if budget >= previous else (budget - least) / (previous - least)
            counts = self.most_powerful(budget, kept * counts + (1 - kept) * smallest)
        return counts

    def whole(
        self, fractional: FloatArray, budget: float | None, needed: Callable[[float], float]
    ) -> IntArray | None:
        """Round the counts up, then drop, add or exchange single respondents while that helps.

        Without a ``budget``, the goal is the noncentrality that is ``needed``.
        """

        def rank(counts: IntArray) -> tuple[float, float, float]:
            """The shortfall from the goal, then what is to be made small, then the tie-break."""
            cost, value = money(float(self.costs @ counts)), self.noncentrality(counts)
            if budget is None:
                return max(needed(counts.sum()) - value, 0), cost, -value
            return max(cost - budget, 0), -value, cost

        counts = np.ceil(fractional - 1e-3).astype(int)
        counts += (counts > 0) * int((self.pairs @ counts).min() < self.floor)
        current = rank(counts)
        for _ in range(20 * np.count_nonzero(counts) + 50):
            better = (
                (trial, ranked)
                for trial in self._neighbours(counts, budget, needed)
                if (ranked := rank(trial)) < current
            )
            found = next(better, None)
            if found is None:
                break
            counts, current = found
        return counts if current[0] == 0 else None

    def _neighbours(
        self, counts: IntArray, budget: float | None, needed: Callable[[float], float]
    ) -> Iterator[IntArray]:
        """The few changes of one respondent that the gradient expects to help most."""
        value, gradient = self._gradient(counts)
        used = np.flatnonzero(counts)
        # Position -1 stands for no form, and so for a pure addition or removal.
        out, into = (grid.ravel() for grid in np.meshgrid(np.append(used, -1), np.append(used, -1)))
        gains, prices = np.append(gradient, 0), np.append(self.costs, 0)
        gain, price = gains[into] - gains[out], prices[into] - prices[out]
        if budget is None:
            slack, spend, benefit = value - needed(counts.sum()), -gain, -price
        else:
            slack, spend, benefit = budget * (1 + 1e-13) - float(self.costs @ counts), price, gain
        if slack < 0:
            useful = (spend < 0) & ((into < 0) | (out < 0))
            merit = benefit / np.where(useful, -spend, 1)
        else:
            useful, merit = (spend <= slack) & (benefit > 0), benefit
        tried = 0
        for move in np.flatnonzero(useful)[np.argsort(-merit[useful], kind="stable")]:
            trial = np.append(counts, 0)
            trial[out[move]] -= 1
            trial[into[move]] += 1
            if tried < 8 and (self.pairs @ trial[:-1]).min() >= self.floor:
                tried += 1
                yield trial[:-1]
