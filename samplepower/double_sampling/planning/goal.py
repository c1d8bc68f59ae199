"""Meet a goal with the best double sample, and find where a surrogate begins to pay."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from samplepower.base.checks import check_number
from samplepower.double_sampling.planning.plan import Candidate
from samplepower.double_sampling.planning.search import Search
from samplepower.double_sampling.planning.values import HIGHEST_RHO, Costs
from samplepower.planning.arguments import Goal
from samplepower.planning.plan import telling_effect
from samplepower.planning.solver import Domain, solve


def size_domain(name: str, known: dict[str, Any], fewest: int, unit_nobs: float) -> Domain:
    """Where to look for n or N. About ``unit_nobs`` outcomes would detect an effect of 1."""
    if name == "nobs_total":
        nobs = check_number("nobs", known["nobs"], at_least=fewest)
        return Domain(nobs, np.inf, 3 * nobs)
    most = check_number("nobs_total", known["nobs_total"], above=fewest, infinite=True)
    return Domain(fewest, most, fewest + unit_nobs / known["effect_size"] ** 2)


def best_design(
    search_for: Callable[[Goal], Search], goal: Goal
) -> tuple[Candidate, Candidate, float]:
    """The best design, the best single sample, and the share of the cost saved at equal power."""
    search, budget = search_for(goal), goal.budget
    if budget is None:
        assert goal.power is not None
        single = search.single_reaching(goal.power)
        if single is None:
            most = search.max_total
            raise ValueError(
                f"No design reaches power {goal.power:g}: measuring all {most:,} units in full "
                f"gives {search.power(most, most):.4f}."
            )
        best, rival = search.cheapest(goal.power, single), single
    else:

        @cache
        def at(effect: float) -> tuple[Search, Candidate, Candidate]:
            found = search_for(replace(goal, effect_size=effect))
            return found, *found.best_within(budget)

        judge, best, single = at(telling_effect(lambda f: at(f)[1].power, goal.effect_size))
        rival = judge.single_reaching(best.power, capped=False) or single
        best, single = (search.candidate(each.nobs, each.nobs_total) for each in (best, single))
    return best, single, 0.0 if best == single else 1 - best.cost / rival.cost


def break_even(search_at: Callable[[float], Search], power: float, guess: float) -> float:
    """The rho from which some double sample reaches ``power`` for less than a single one."""
    single = search_at(0.0).single_reaching(power)

    def power_for_less(rho: float) -> float:
        found = single and search_at(rho).double_within(single.cost * (1 - 1e-11))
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
