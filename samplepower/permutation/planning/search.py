"""The best sample size, with the auxiliary data or without."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from samplepower.permutation.planning.plan import Candidate, PermutationPlan
from samplepower.planning.arguments import Goal
from samplepower.planning.plan import affordable, first_reaching, money, telling_effect


@dataclass(frozen=True)
class Search:
    """``power`` takes whether the auxiliaries are used, the sample's size and the effect."""

    power: Callable[[bool, int, float], float]
    cost_unit: float
    cost_auxiliary: float
    #: The smallest sample without the auxiliaries, and with them.
    fewest: tuple[int, int]
    population_size: float

    @property
    def _most(self) -> int:
        return int(min(self.population_size, 1e15))

    def _candidate(self, use: bool, nobs: int, effect: float) -> Candidate:
        cost = money(self.cost_unit * nobs + self.cost_auxiliary * use)
        return Candidate(
            nobs=nobs, cost=cost, power=self.power(use, nobs, effect), use_auxiliary=use
        )

    def _reaching(self, use: bool, target: float, effect: float) -> Candidate:
        guess = round(min(8 / effect**2, self._most))
        nobs = first_reaching(
            lambda n: self.power(use, n, effect) >= target, self.fewest[use], self._most, guess
        )
        if nobs is None:
            raise ValueError(f"The effect is too small for any sample to reach power {target:g}.")
        return self._candidate(use, nobs, effect)

    def _within(self, budget: float, effect: float) -> tuple[Candidate, Candidate, float, float]:
        """The best design, the plain one, and the power and effect at which to compare costs."""
        sizes = [
            min(affordable(budget, self.cost_unit, self.cost_auxiliary * use), self._most)
            for use in (False, True)
        ]
        if sizes[0] < 2:
            raise ValueError(
                f"budget={budget:g} buys no study. The smallest costs {2 * self.cost_unit:g}."
            )
        census = sizes[0] >= self.population_size
        uses = [False, True][: 1 + (not census and sizes[1] >= self.fewest[True])]

        def best_at(effect: float) -> Candidate:
            options = (self._candidate(use, sizes[use], effect) for use in uses)
            return max(options, key=lambda each: each.power)

        telling = effect if census else telling_effect(lambda e: best_at(e).power, effect)
        chosen, plain = best_at(telling), self._candidate(False, sizes[0], effect)
        best = self._candidate(True, chosen.nobs, effect) if chosen.use_auxiliary else plain
        return best, plain, chosen.power, telling

    def plan(self, goal: Goal, assumptions: dict[str, object]) -> PermutationPlan:
        if goal.budget is None:
            assert goal.power is not None
            power, effect = goal.power, goal.effect_size
            plain = self._reaching(False, power, effect)
            best = min(plain, self._reaching(True, power, effect), key=lambda each: each.cost)
        else:
            best, plain, power, effect = self._within(goal.budget, goal.effect_size)
        without, with_them = (self._reaching(use, power, effect) for use in (False, True))
        return PermutationPlan(
            **vars(best),
            conventional=plain,
            saving=0.0 if best is plain else 1 - best.cost / without.cost,
            break_even_cost=money(self.cost_unit * (without.nobs - with_them.nobs)),
            assumptions=assumptions,
        )
