"""Choose the forms and the sample size by the real power.

The large-sample optimum starves the pairs of predictors that the test hardly needs, and the real
fit then fails. At one cost, this search lays out designs from one that covers every pair evenly to
that optimum: by lowering the floor on the pairs' coverage, and by mixing the two. It compares them
by rough simulation, moves the cost toward the goal, and sizes the winner precisely.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from samplepower.base.types import BoolArray, FloatArray
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.goal import Planner
from samplepower.matrix_sampling.planning.plan import Candidate, MatrixSamplingPlan
from samplepower.matrix_sampling.planning.search import Search
from samplepower.matrix_sampling.planning.surface import probit
from samplepower.planning.plan import money
from samplepower.planning.search import first_reaching

#: Floors as shares of the even design's coverage, and that design's shares in the mixtures.
_FLOORS, _MIXTURES = (0.85, 0.6, 0.35, 0.15, 0.05), (0.65, 0.35, 0.15)
#: A plan that costs more than this multiple of the large-sample one is refused.
_MOST = 100
# Rough powers closer than this are a tie, and one lower by the second ends a line of designs.
_TIE, _WORSE = 0.004, 0.025


@dataclass(frozen=True)
class Judge:
    """A design's power, rough or precise, and the sample size at which it reaches a target."""

    rough: Callable[[MatrixDesign, float], float]
    power: Callable[[MatrixDesign, float], float]
    nobs: Callable[[MatrixDesign, float, float], float]


@dataclass(frozen=True)
class Refiner:
    planner: Planner
    judge: Judge
    masks: BoolArray
    min_together: int | None

    @cached_property
    def _search(self) -> Search:
        return self.planner.search(self.masks, 1000)

    def _design(self, counts: FloatArray) -> MatrixDesign:
        used = np.argsort(-counts.round(6), kind="stable")
        used = used[counts[used] >= min(0.5, counts.max())]
        own = self.planner.design
        return MatrixDesign._from_masks(own.variables, self.masks[used], counts[used], own.blocks)

    def _cost(self, design: MatrixDesign, nobs: int) -> float:
        return money(float(self.planner.costs(design.masks) @ design.counts(nobs)))

    def _price(self, design: MatrixDesign) -> float:
        return float(self.planner.costs(design.masks) @ design.shares)

    @staticmethod
    def _together(design: MatrixDesign, nobs: int) -> int:
        return int(((design.masks.T * design.counts(nobs)) @ design.masks).min())

    def _candidate(self, design: MatrixDesign, nobs: int) -> Candidate:
        power = self.judge.power(design, nobs)
        return Candidate(nobs=nobs, cost=self._cost(design, nobs), power=power, design=design)

    def _keeps_floor(self, design: MatrixDesign, nobs: int) -> bool:
        return bool(design.masks.all()) or self._together(design, nobs) >= (self.min_together or 1)

    def _reaching(self, design: MatrixDesign, power: float, guess: float) -> Candidate:
        nobs = math.ceil(self.judge.nobs(design, power, guess) - 1e-6)
        kept = first_reaching(lambda n: self._keeps_floor(design, n), nobs, 10**15, nobs)
        return self._candidate(design, kept or nobs)

    def sized(self, design: MatrixDesign, cost: float) -> Candidate:
        """The design at the size that meets the goal, which is expected near this ``cost``."""
        goal, guess = self.planner.goal, cost / self._price(design)
        if goal.power is not None:
            return self._reaching(design, goal.power, guess)
        assert goal.budget is not None
        nobs = math.floor(goal.budget * guess / cost) + 2
        while nobs > 1 and self._cost(design, nobs) > goal.budget:
            nobs -= 1
        return self._candidate(design, nobs)

    @cached_property
    def _plain(self) -> list[FloatArray]:
        """Designs that owe nothing to the test, each for a cost of 1. The first is the even one."""
        search, sizes = self._search, self.masks.sum(axis=1)
        search.floor, balanced = 1000, (sizes == sizes.max()).astype(float)
        designs = [search.smallest()]
        if (search.pairs @ balanced).min() > 0 and balanced.sum() <= 150:
            designs.insert(int(balanced.sum() > 40), balanced)
        position = {mask.tobytes(): f for f, mask in enumerate(self.masks)}
        own = [position.get(mask.tobytes(), -1) for mask in self.planner.design.masks]
        if min(own) >= 0:
            designs.append(
                np.bincount(own, self.planner.design.shares, len(self.masks)).astype(float)
            )
        return [counts / (search.costs @ counts) for counts in designs]

    def _lines(self, cost: float) -> Iterator[Iterator[FloatArray]]:
        """Sequences of designs for this cost, each from the safer to the more daring."""
        search, even = self._search, self._plain[0] * cost
        coverage = float((search.pairs @ even).min())

        def optimum(share: float) -> FloatArray:
            search.floor = int(min(max(share * coverage, (self.min_together or 1) + 2), coverage))
            return search.most_powerful(cost, even)

        yield from (iter([counts * cost]) for counts in self._plain)
        if coverage >= 4:
            yield map(optimum, _FLOORS)
            daring = optimum(_FLOORS[-1])
            yield (share * even + (1 - share) * daring for share in _MIXTURES)

    def _best_at(self, cost: float, known: MatrixDesign) -> tuple[MatrixDesign, float]:
        """The design with the most rough power for this cost. It must beat ``known`` clearly."""
        best, most = known, self.judge.rough(known, cost / self._price(known))
        seen: list[FloatArray] = [np.zeros(len(self.masks))]
        for line in self._lines(cost):
            top = 0.0
            for counts in line:
                if min(np.abs(counts - each).sum() for each in seen) < 0.04 * counts.sum():
                    continue
                design, nobs = self._design(counts), counts.sum()
                if len(design.variables) > design.masks.any(axis=0).sum() or nobs <= self.planner.k:
                    continue
                bound = self.planner.power(self._search.noncentrality(counts), nobs)
                if bound < most + _TIE or not self._keeps_floor(design, int(nobs)):
                    continue
                seen.append(counts)
                power = self.judge.rough(design, nobs)
                if power > most + _TIE:
                    best, most = design, power
                if power < top - _WORSE:
                    break
                top = max(top, power)
        return best, most

    def _step(self, power: float) -> float:
        """The factor on the cost that should take this power to the target."""
        goal = self.planner.goal
        assert goal.power is not None
        level = -probit(goal.alpha / 2)
        factor = ((level + probit(goal.power)) / max(level + probit(power), 0.1)) ** 2
        return float(np.clip(factor, 0.6, 2.0))

    def _cheapest(self, start: float) -> tuple[MatrixDesign, float]:
        """The best design for the target power, and about what it costs."""
        cost, even = start, self._plain[0]
        for _ in range(12):
            step = self._step(self.judge.rough(self._design(even * cost), even.sum() * cost))
            if abs(math.log(step)) < 0.1 or cost > _MOST * start:
                break
            cost *= step**0.8
        best = self._design(even * cost)
        for _ in range(3):
            best, power = self._best_at(cost, best)
            cost *= (step := self._step(power)) ** 0.8
            if abs(math.log(step)) < 0.2:
                break
        if cost > _MOST * start:
            raise ValueError(
                f"No sound plan exists with these forms: at {_MOST} times the large-sample cost "
                f"the power is {power:.2f}, because too many fits end on the boundary. The "
                "variables nearly determine each other. Allow more items on a form, or drop a "
                "predictor."
            )
        return best, cost

    def plan(self, formula: MatrixSamplingPlan, *, search: bool) -> MatrixSamplingPlan:
        """Improve on the large-sample plan; without ``search``, only find its size again."""
        goal, allowed = self.planner.goal, bool(self.masks.all(axis=1).any())
        complete = self.sized(formula.conventional.design, formula.conventional.cost)
        design, cost = formula.design, formula.cost
        if search and not (formula.asks_everything and allowed):
            design, cost = (
                self._cheapest(cost)
                if goal.budget is None
                else (self._best_at(goal.budget, design)[0], cost)
            )
        best = complete if design.masks.all() else self.sized(design, cost)
        saving = 1 - best.cost / complete.cost
        if goal.budget is None:
            best = complete if allowed and complete.cost <= best.cost else best
        elif min(best.power, complete.power) > 0.999:
            saving = formula.saving
        elif allowed and complete.power >= best.power:
            best = complete
        elif best.power > goal.alpha:
            rival = self._reaching(complete.design, min(best.power, 0.999), complete.nobs)
            saving = 1 - best.cost / rival.cost
        else:
            raise ValueError(
                f"budget={goal.budget:g} buys no sound plan with these forms: nearly every fit "
                "would end on the boundary. Raise the budget or max_items."
            )
        return replace(
            formula,
            **vars(best),
            conventional=complete,
            saving=0.0 if best is complete else saving,
            min_together=self._together(best.design, best.nobs),
        )
