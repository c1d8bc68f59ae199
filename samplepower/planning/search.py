"""The search that planners share: from a power or a budget to the best whole design."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from samplepower.planning.arguments import Goal
from samplepower.planning.plan import Plan

#: Above this power, designs differ by less than the error in computing it.
SATURATED = 0.9999
LARGEST = 10**15

_Design = TypeVar("_Design", bound=Plan)


def first_reaching(reaches: Callable[[int], bool], low: int, high: int, guess: int) -> int | None:
    """The smallest whole number from ``low`` to ``high`` that ``reaches``, which is monotone."""
    below, above, step = low - 1, min(max(guess, low), high), 1
    while not reaches(above):
        if above == high:
            return None
        below, above, step = above, min(above + step, high), step * 4
    step = 1
    while above - below > 1:
        trial = max(above - step, (above + below) // 2)
        if reaches(trial):
            above, step = trial, step * 4
        else:
            below = trial
    return above


def affordable(budget: float, price: float, spent: float = 0.0) -> int:
    """How many units ``budget`` buys after ``spent``. Rounding error does not lose the last one."""
    return math.floor((budget * (1 + 1e-13) - spent) / price)


@dataclass(frozen=True)
class Ladder(Generic[_Design]):
    """Designs that differ in one count, and cost ``fixed`` plus ``price`` times that count."""

    design: Callable[[int], _Design]
    price: float
    fewest: int
    most: int = LARGEST
    fixed: float = 0.0

    def count_for(self, power: float, guess: int = 16) -> int | None:
        return first_reaching(
            lambda n: self.design(n).power >= power, self.fewest, self.most, guess
        )

    def reaching(self, power: float) -> _Design:
        if (count := self.count_for(power)) is not None:
            return self.design(count)
        if self.most == LARGEST:
            raise ValueError(f"The effect is too small for any design to reach power {power:g}.")
        raise ValueError(
            f"No design reaches power {power:g}: measuring all {self.most:,} units in full gives "
            f"{self.design(self.most).power:.4f}."
        )

    def affords(self, budget: float) -> bool:
        return affordable(budget, self.price, self.fixed) >= self.fewest

    def within(self, budget: float) -> _Design:
        if not self.affords(budget):
            raise ValueError(
                f"budget={budget:g} buys no study. The smallest has {self.fewest} units and costs "
                f"{self.fixed + self.fewest * self.price:g}."
            )
        return self.design(min(affordable(budget, self.price, self.fixed), self.most))


def merit(design: Plan) -> tuple[float, float]:
    return design.power, -design.cost


@dataclass
class Search(Generic[_Design]):
    """The designs for one effect size. ``candidate`` makes one from its ``_sizes``.

    It tries every ladder. A family with an optimiser of its own overrides the two methods.
    """

    candidate: Callable[..., _Design]
    conventional: Ladder[_Design]
    others: Sequence[Ladder[_Design]] = ()

    def cheapest(self, power: float, plain: _Design) -> _Design:
        found, guess = [plain], plain.nobs
        for ladder in self.others:
            if (count := ladder.count_for(power, guess)) is not None:
                found.append(ladder.design(guess := count))
        return min(found, key=lambda each: (each.cost, -each.power))

    def most_powerful(self, budget: float, plain: _Design) -> _Design:
        found = (ladder.within(budget) for ladder in self.others if ladder.affords(budget))
        return max([plain, *found], key=merit)


def best_design(
    search_at: Callable[[float], Search[_Design]], goal: Goal
) -> tuple[dict[str, Any], Search[_Design], float]:
    """The best design as a plan's fields; and the search and power at which costs were compared."""
    judge = search = search_at(goal.effect_size)
    if goal.budget is None:
        assert goal.power is not None
        power = goal.power
        rival = plain = search.conventional.reaching(power)
        best = search.cheapest(power, plain)
    else:
        plain = search.conventional.within(goal.budget)
        best = search.most_powerful(goal.budget, plain)
        # A large budget gives all designs a power of 1, so the effect is halved until they differ.
        for halvings in range(1, 60 * (best.power >= SATURATED)):
            trial = search_at(goal.effect_size / 2**halvings)
            found = trial.most_powerful(goal.budget, trial.conventional.within(goal.budget))
            if found.power < SATURATED:
                judge, best = trial, found
                break
        power, unlimited = best.power, replace(judge.conventional, most=LARGEST)
        best = search.candidate(*(getattr(best, name) for name in best._sizes.values()))
        count = None if best == plain else unlimited.count_for(power)
        rival = plain if count is None else unlimited.design(count)
    return vars(best) | {"conventional": plain, "saving": 1 - best.cost / rival.cost}, judge, power
