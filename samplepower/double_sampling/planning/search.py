"""The search for the best (n, N).

For each n the money left buys as many surrogate rows as it can, which leaves a search in n alone.
Rounding N down makes the power along that frontier jagged, so the search finds the peak of the
smooth curve with fractional N, and then tries every n where that curve beats the best found.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from samplepower.double_sampling.planning.plan import Candidate
from samplepower.double_sampling.planning.values import HIGHEST_RHO, Costs
from samplepower.planning.search import LARGEST, Ladder, Search, affordable, first_reaching, merit
from samplepower.planning.solver import Domain, solve

# With no more values of n than this, all are tried.
_FEW = 12
# The most steps taken to each side of the peak. Beyond them the power differs by rounding only.
_STEPS = 25


def _peak(function: Callable[[int], float], low: int, high: int) -> int:
    """The whole number at which a function with one peak is highest."""
    while low < high:
        middle = (low + high) // 2
        # A wide step looks past ripples that are only integration error.
        step = max(1, (high - low) // 16)
        if function(middle) >= function(middle + step):
            high = middle + step - 1
        else:
            low = middle + 1
    return low


class DoubleSearch(Search[Candidate]):
    """Designs for one effect, level and correlation, given the power as a function of (n, N)."""

    def __init__(
        self,
        power: Callable[[float, float], float],
        costs: Costs,
        rho: float,
        fewest_single: int,
        fewest_double: int,
        max_total: int | None,
    ) -> None:
        self.power, self.costs, self.rho = cache(power), costs, rho
        self.fewest_double, self.max_total = fewest_double, max_total or LARGEST

        def candidate(nobs: int, total: int) -> Candidate:
            cost, power = costs.of(nobs, total), self.power(nobs, total)
            return Candidate(nobs=nobs, nobs_total=total, cost=cost, power=power)

        single = Ladder(lambda n: candidate(n, n), costs.single, fewest_single, self.max_total)
        super().__init__(candidate, single)

    def most_powerful(self, budget: float, plain: Candidate) -> Candidate:
        double = self.double_within(budget)
        return double if double is not None and double.power > plain.power else plain

    def _most_total(self, budget: float, nobs: int) -> tuple[int, float]:
        """The largest N that the budget allows, whole and fractional."""
        if self.costs.auxiliary == 0:
            return self.max_total, self.max_total
        spent = self.costs.outcome * nobs
        whole = nobs + affordable(budget, self.costs.auxiliary, spent)
        fractional = max(nobs + (budget - spent) / self.costs.auxiliary, whole)
        return min(whole, self.max_total), min(fractional, self.max_total)

    def _likely_nobs(self, budget: float) -> float:
        """The best n in large samples, where N / n follows Cochran's square-root rule."""
        extra, auxiliary = self.costs.outcome - self.costs.auxiliary, self.costs.auxiliary
        odds = self.rho**2 / (1 - self.rho**2)
        uncapped = budget / (extra + max(math.sqrt(odds * extra * auxiliary), auxiliary))
        return max(uncapped, (budget - auxiliary * self.max_total) / extra)

    def double_within(self, budget: float) -> Candidate | None:
        """The most powerful design with N > n that the budget buys."""
        low = self.fewest_double
        high = min(affordable(budget, self.costs.outcome, self.costs.auxiliary), self.max_total - 1)
        if high < low or self.costs.auxiliary >= self.costs.outcome:
            return None

        def whole(nobs: int) -> Candidate:
            return self._best_total(nobs, self._most_total(budget, nobs)[0])

        def smooth(nobs: int) -> float:
            return self.power(nobs, self._most_total(budget, nobs)[1])

        if high - low < _FEW:
            return max(map(whole, range(low, high + 1)), key=merit)
        start = self._climb(smooth, low, high, round(self._likely_nobs(budget)))
        best = max(whole(start), whole(high), key=merit)
        for side in (range(start - 1, low - 1, -1), range(start + 1, high + 1)):
            for nobs in side[:_STEPS]:
                if smooth(nobs) <= best.power:
                    break
                best = max(best, whole(nobs), key=merit)
        return best

    @staticmethod
    def _climb(function: Callable[[int], float], low: int, high: int, guess: int) -> int:
        """Walk uphill from ``guess`` until the peak is enclosed, then find it."""
        centre = min(max(guess, low), high)
        step = max(1, centre // 50)
        while True:
            left, right = max(centre - step, low), min(centre + step, high)
            best = max((centre, left, right), key=function)
            if best == centre:
                return max(centre, _peak(function, left, right), key=function)
            centre, step = best, step * 2

    def _best_total(self, nobs: int, most: int) -> Candidate:
        """More rows can lower the power, when gamma is too poorly estimated to be of use."""
        fewer = most - max(1, (most - nobs) // 16)
        if fewer > nobs and self.power(nobs, fewer) > self.power(nobs, most):
            peak = _peak(lambda total: self.power(nobs, total), nobs + 1, most)
            most = max(peak, most, key=lambda total: self.power(nobs, total))
        return self.candidate(nobs, most)

    def cheapest(self, target: float, single: Candidate) -> Candidate:
        """The cheapest design that reaches ``target``, as ``single`` is known to."""
        best = single
        budget = self._likely_cost(single)
        while True:
            # A first try near the likely answer spares several rounds of shrinking.
            found = self.double_within(min(budget, _just_under(best.cost)))
            if found is not None and found.power >= target:
                best = self._trim(found, target)
            elif budget >= _just_under(best.cost):
                break
            budget = budget * 1.25 if best is single else math.inf
        if best is single:
            return single
        # Of the designs that cost the same, take the most powerful.
        tied = self.double_within(best.cost)
        return tied if tied is not None and tied.power > best.power else best

    def _likely_cost(self, single: Candidate) -> float:
        extra = max(self.costs.outcome - self.costs.auxiliary, 0)
        per_unit = math.sqrt((1 - self.rho**2) * extra) + abs(self.rho) * math.sqrt(
            self.costs.auxiliary
        )
        return 1.02 * per_unit**2 * single.nobs + self.costs.outcome * self.fewest_double

    def _trim(self, found: Candidate, target: float) -> Candidate:
        """Shrink ``found`` in proportion, and then its N alone, while the target holds."""
        ratio = found.nobs_total / found.nobs

        def total_for(nobs: int) -> int:
            capped = found.nobs_total == self.max_total
            return found.nobs_total if capped else max(math.ceil(nobs * ratio - 1e-9), nobs + 1)

        nobs = first_reaching(
            lambda n: self.power(n, total_for(n)) >= target,
            self.fewest_double,
            found.nobs,
            found.nobs,
        )
        assert nobs is not None
        most = total_for(nobs)
        total = first_reaching(lambda t: self.power(nobs, t) >= target, nobs + 1, most, most)
        assert total is not None
        return self.candidate(nobs, total)


def _just_under(cost: float) -> float:
    return cost * (1 - 1e-11)


def break_even(search_at: Callable[[float], DoubleSearch], power: float, guess: float) -> float:
    """The rho from which some double sample reaches ``power`` for less than a single one."""
    single = search_at(0.0).conventional
    count = single.count_for(power)

    def power_for_less(rho: float) -> float:
        found = count and search_at(rho).double_within(_just_under(single.design(count).cost))
        return found.power if found else 0.0

    if power_for_less(HIGHEST_RHO) < power:
        raise ValueError(
            f"No correlation makes the surrogate pay: no double sample reaches power {power:g} "
            "for less than a single sample costs."
        )
    if power_for_less(0.0) >= power:
        return 0.0
    return solve(power_for_less, power, "rho", Domain(0.0, HIGHEST_RHO, guess))


def large_sample_break_even(costs: Costs) -> float:
    """The rho at which the best double sample and a single sample give equal variance per cost.

    The double sample's variance times its cost is (sqrt((1 - rho^2)(c1 - c2)) + rho sqrt(c2))^2,
    which is c1 cos^2(arcsin(rho) - arcsin(sqrt(c2 / c1))).
    """
    if costs.auxiliary >= costs.single:
        raise ValueError(
            f"No correlation makes the surrogate pay: it costs {costs.auxiliary:g}, and the "
            f"outcome itself {costs.single:g}."
        )
    angle = np.arcsin(np.sqrt(costs.auxiliary / costs.outcome))
    return float(np.sin(angle + np.arccos(np.sqrt(costs.single / costs.outcome))))
