"""What the planners of a double sample share."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from samplepower.base.checks import check_number
from samplepower.double_sampling.planning.plan import DoubleSamplingPlan
from samplepower.planning.arguments import Goal
from samplepower.planning.power import StudyPower
from samplepower.planning.solver import Domain

_Plan = TypeVar("_Plan", bound=DoubleSamplingPlan)


class TwoPhasePower(StudyPower):
    """Its ``_arguments`` begin with the effect size, n, alpha and N."""

    #: The effect size as the pilot estimated it, after ``from_results``.
    pilot_effect_size: float | None = None

    @staticmethod
    def _check_sizes(nobs: float, nobs_total: float, fewest: int) -> tuple[float, float]:
        nobs = check_number("nobs", nobs, at_least=fewest)
        if (total := check_number("nobs_total", nobs_total, infinite=True)) < nobs:
            raise ValueError(
                f"nobs_total={total:g} is less than nobs={nobs:g}. It counts every unit with the "
                "cheap measures, including those that are measured in full."
            )
        return nobs, min(total, nobs * 1e12)

    @staticmethod
    def _size_domain(name: str, known: dict[str, Any], fewest: int, unit_nobs: float) -> Domain:
        """Where to look for n or N. About ``unit_nobs`` outcomes would detect an effect of 1."""
        if name == "nobs_total":
            nobs = check_number("nobs", known["nobs"], at_least=fewest)
            return Domain(nobs, np.inf, 3 * nobs)
        most = check_number("nobs_total", known["nobs_total"], above=fewest, infinite=True)
        return Domain(fewest, most, fewest + unit_nobs / known["effect_size"] ** 2)

    def _power_of_sizes(self, goal: Goal, effect: float, *more: float) -> Callable[..., float]:
        """The power as a function of n and N."""
        return lambda nobs, total, assurance=goal.assurance: self._at(
            (effect, nobs, goal.alpha, total, *more), goal.alternative, assurance
        )

    def _ranged(self, plan: _Plan, goal: Goal, *more: float) -> _Plan:
        power = self._power_of_sizes(goal, goal.effect_size, *more)
        return self._with_range(plan, goal, partial(power, plan.nobs, plan.nobs_total))
