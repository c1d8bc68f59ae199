"""The calculations behind ``MatrixSamplingPower``, by either method."""

from __future__ import annotations

import contextlib
import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np

from samplepower.base.checks import check_count, check_number, check_option
from samplepower.base.errors import listed, warn
from samplepower.base.types import Alternative, BoolArray, FloatArray
from samplepower.matrix_sampling.normal.kernel import check_identified
from samplepower.matrix_sampling.planning import hypotheses
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.goal import Planner
from samplepower.matrix_sampling.planning.hypotheses import Hypothesis
from samplepower.matrix_sampling.planning.plan import MatrixSamplingPlan
from samplepower.matrix_sampling.planning.population import FRAGILE, Population, fragility_note
from samplepower.matrix_sampling.planning.refine import Judge, Refiner
from samplepower.matrix_sampling.planning.rejections import is_too_large, large_sample
from samplepower.matrix_sampling.planning.simulate import Surveys, simulated_pvalue
from samplepower.matrix_sampling.planning.surface import SIZES, Surface
from samplepower.matrix_sampling.planning.values import PilotNoise, observed_columns
from samplepower.numerics.distributions import linear_test_power
from samplepower.planning.arguments import Goal
from samplepower.planning.power import Studies, StudyPower
from samplepower.planning.search import first_reaching
from samplepower.planning.solver import Domain, solve
from samplepower.simulation.runner import counting_fits, one_at_a_time

Method = Literal["finite-sample", "asymptotic"]
_Self = TypeVar("_Self", bound="Questionnaire")


@dataclass(frozen=True)
class Limits:
    """The costs and the limits that ``optimal_design`` was given."""

    cost_respondent: float
    cost_item: Any
    max_items: int | None
    min_together: int | None
    forms: Sequence[Sequence[str]] | None


class Questionnaire(StudyPower):
    _arguments: ClassVar[dict[str, str]] = {
        "effect_size": "Multiple of the planned effect",
        "nobs": "Respondents",
        "alpha": "Significance level",
    }

    hypothesis: Any
    method: Method
    _names: list[str]
    _needs: list[frozenset[str]]
    _planned: Population
    _noise: PilotNoise | None = None
    #: Whether the power comes from one short simulation, which is enough to compare designs.
    _rough = False

    def _use(self, design: MatrixDesign) -> None:
        self.design = design
        self._masks = observed_columns(design.masks, design.variables, self._needs)
        check_identified((self._masks.T * design.shares) @ self._masks, self._names[1:])
        self._planned_shift = self._unit_shift(self._test, self._masks, design.shares, 1.0)
        self._orientation = math.copysign(1.0, self._planned_shift)
        self._ratios: dict[float, FloatArray] = {}

    def _by(self: _Self, method: Method | None) -> _Self:
        if method is None:
            return self
        check_option("method", method, Method)
        planner = copy.copy(self)
        planner.method = method
        return planner

    def _with(self: _Self, design: MatrixDesign, *, rough: bool = False) -> _Self:
        planner = copy.copy(self)
        planner._use(design)
        planner._rough = rough
        return planner

    def _working(self) -> contextlib.AbstractContextManager[Any]:
        return contextlib.nullcontext() if self.method == "asymptotic" else counting_fits()

    @cached_property
    def _test(self) -> Hypothesis:
        return hypotheses.read(self.hypothesis, self._names, self._planned)

    def __getstate__(self) -> dict[str, Any]:
        # The test is made of closures, and is read again from ``hypothesis``.
        return {name: value for name, value in vars(self).items() if name != "_test"}

    @property
    def _df_num(self) -> int:
        return self._test.df_num

    @property
    def _surface(self) -> Surface:
        return Surface(self._test, self.design, self._masks)

    def _truth(self, test: Hypothesis, effect_size: float) -> Population:
        return test.truth(test.bounded(effect_size))

    def _unit_shift(
        self, test: Hypothesis, masks: BoolArray, shares: FloatArray, effect_size: float
    ) -> float:
        """The root of the noncentrality per respondent, signed if there is one contrast."""
        return large_sample(test, self._truth(test, effect_size), masks, shares).shift

    def _shift(self, effect_size: float) -> float:
        if effect_size == 1:
            return self._planned_shift
        return self._unit_shift(self._test, self._masks, self.design.shares, effect_size)

    def _multiple(self, difference: Any) -> float:
        """The effect size that puts the contrast, or a named coefficient, so far from its null."""
        test = self._test
        rows = test.contrast(self._planned).matrix[:, :-2]
        if not rows.any() or isinstance(self.hypothesis, hypotheses.RSquaredIncrease):
            raise ValueError(
                f"The test of {test.label} has no difference in the outcome's units. State the "
                "effect in the planning values or in the hypothesis."
            )
        row = rows[0]
        if isinstance(difference, Mapping) and len(difference) == 1:
            ((name, difference),) = difference.items()
            if name not in self._names:
                raise ValueError(f"difference must name one of {listed(self._names, 12)}.")
            row = np.eye(len(self._names))[self._names.index(name)]
        elif len(rows) > 1:
            raise ValueError(
                f"The test has {len(rows)} constraints, so name the coefficient that the "
                f"difference is for, as in {{{self._names[-1]!r}: 0.3}}."
            )
        planned = row @ (test.truth(1).params - test.truth(0).params)
        if abs(planned) <= 1e-12 * np.abs(self._planned.params[1:]).max():
            raise ValueError("That difference is planned to be zero, so no multiple of it will do.")
        return check_number("difference", difference) / float(planned)

    def _power(
        self, effect_size: float, nobs: float, alpha: float, alternative: Alternative
    ) -> float:
        k, r = len(self._names), self._df_num
        nobs = check_number("nobs", nobs, at_least=k + 1)
        # A design effect is mimicked by a smaller sample.
        size, effect = nobs / self.deff, self._test.bounded(effect_size)

        def formula(df: float = self._df(nobs - k, r)) -> float:
            shift = self._shift(effect) * math.sqrt(size)
            return float(linear_test_power(shift, r, df, alpha, alternative))

        if self.method == "asymptotic":
            return formula()
        plain = partial(formula, nobs - k)
        if self._rough:
            power = self._surface.at(effect, size, rough=True).rate(alpha, alternative)
        else:
            power = self._surface.power(effect, size, alpha, alternative, plain)
        return power if math.isinf(self.design_df) else power * formula() / max(plain(), 1e-300)

    def _variance_ratios(self, in_units: bool, given: dict[str, Any]) -> FloatArray:
        # The ratios change slowly with the effect, so they are found on its grid and interpolated.
        effect = self._test.bounded(given["effect_size"])
        corners = self._surface.effects(effect).corners(abs(effect))
        return np.sum([w * self._ratios_at(math.copysign(x, effect)) for x, w in corners], axis=0)

    def _ratios_at(self, effect: float) -> Any:
        assert self._noise is not None
        if effect not in self._ratios:
            truth, shares = self._truth(self._test, effect), self.design.shares
            self._ratios[effect] = self._noise.variance_ratios(
                self._test, truth, self._masks, shares
            )
        return self._ratios[effect]

    def _inflated(self, given: dict[str, Any], factor: float) -> dict[str, Any]:
        """The smaller effect whose shift is that of the larger variance."""
        effect, (low, high) = self._test.bounded(given["effect_size"]), self._test.limits
        if not (shift := self._shift(effect)):
            return given
        exponent = np.clip(math.log(self._shift(effect / 1.2) / shift) / -math.log(1.2), 0.3, 2)
        effect = np.clip(effect * factor ** (-0.5 / exponent), low * 0.999, high * 0.999)
        return given | {"effect_size": float(effect)}

    def _check_reachable(
        self, known: dict[str, Any], power: float | None, alternative: Alternative
    ) -> None:
        if self._planned_shift == 0:
            raise ValueError(
                f"The planned effect is zero: the planning values satisfy the hypothesis "
                f"({self._test.label}), so the power stays at alpha."
            )
        super()._check_reachable(known, power, alternative)

    def _domain(self, name: str, known: dict[str, Any]) -> Domain:
        if name == "nobs":
            k = len(self._names)
            return Domain(k + 1, np.inf, k + 8 / self._shift(known["effect_size"]) ** 2)
        if name == "effect_size":
            limit = self._test.limits[known["sign"] > 0]
            return Domain(0.0, min(abs(limit) * (1 - 1e-6), 1e4), 1.0)
        return super()._domain(name, known)

    def _find(
        self,
        power_at: Callable[[float], float],
        power: float,
        name: str,
        known: dict[str, Any],
        alternative: Alternative,
    ) -> float:
        """Walk the grid from the formula's answer, so that few of its points are simulated."""
        domain = self._domain(name, known)
        if self.method == "asymptotic" or name == "alpha":
            return solve(power_at, power, name, domain)
        formula, sign = self._by("asymptotic"), known["sign"]

        def formula_at(x: float) -> float:
            return formula._at(
                [(known | {name: sign * x})[key] for key in self._arguments], alternative
            )

        try:
            start = known.get("guess") or solve(formula_at, power, name, domain)
        except ValueError:
            start = min(max(domain.start, domain.low * 2), domain.high / 2)
        axis, unit = (SIZES, self.deff) if name == "nobs" else (self._surface.effects(sign), 1.0)

        def point(index: int) -> float:
            return min(max(axis.at(index) * unit, domain.low), domain.high)

        first = axis.below(start / unit) + 1
        found = first_reaching(lambda j: power_at(point(j)) >= power, first - 30, first + 30, first)
        if found is None:
            raise ValueError(
                f"No {name} gives power {power:g}: at {name}={sign * point(first + 30):.6g} it is "
                f"{power_at(point(first + 30)):.4f}. Too many fits end on the boundary; ask more "
                "predictors together, or change one of the other arguments."
            )
        low, high = point(found - 1), point(found)
        return solve(power_at, power, name, Domain(low, high, high))

    def _caution(self, effect_size: float, nobs: float) -> str | None:
        truth = self._truth(self._test, effect_size)
        counts, corrected = self.design.shares * nobs / self.deff, self.method != "asymptotic"
        if corrected and not is_too_large(Surveys(truth, self._masks, counts.round().astype(int))):
            return None
        fragility = truth.fragility(self._masks, counts, self._test.contrast(truth).on_slopes)
        return fragility_note(fragility, nobs, corrected=corrected) if fragility > FRAGILE else None

    def _warn_if_fragile(self, effect_size: float, nobs: float) -> None:
        if caution := self._caution(effect_size, nobs):
            warn(caution)

    def _judge(self, goal: Goal, rough_effect: float) -> Judge:
        planners: dict[int, Questionnaire] = {}

        def power(design: MatrixDesign, nobs: float) -> float:
            if id(design) not in planners:
                planners[id(design)] = self._with(design)
            values = goal.effect_size, max(nobs, len(self._names) + 1), goal.alpha
            return planners[id(design)]._at(values, goal.alternative, goal.assurance)

        def rough(design: MatrixDesign, nobs: float) -> float:
            if not design.is_identified or nobs < len(self._names) + 1:
                return 0.0
            values = rough_effect, nobs, goal.alpha
            return self._with(design, rough=True)._at(values, goal.alternative)

        def nobs(design: MatrixDesign, target: float, guess: float) -> float:
            if power(design, fewest := len(self._names) + 1) >= target:
                return fewest
            known = {"effect_size": goal.effect_size, "sign": 1, "guess": guess}
            planner = planners[id(design)]
            return planner._find(partial(power, design), target, "nobs", known, goal.alternative)

        return Judge(rough, power, nobs)

    def _plan(self, goal: Goal, limits: Limits, facts: dict[str, object]) -> MatrixSamplingPlan:
        given, max_df = {"effect_size": goal.effect_size}, self._df(math.inf, self._df_num)
        costs, design = (limits.cost_respondent, limits.cost_item), self.design
        # What assurance must allow for depends on the design, which settles in a second round.
        for _ in range(2 if goal.assurance else 1):
            effect = goal.effect_size
            if goal.assurance:
                factor = goal.assurance.factor(self._with(design)._variance_ratios(False, given))
                effect = self._inflated(given, factor)["effect_size"]
            truth = self._truth(self._test, effect)
            contrast = self._test.contrast(truth)
            contrast = replace(contrast, difference=contrast.difference / math.sqrt(self.deff))
            planner = Planner(self.design, self._needs, truth, contrast, goal, max_df, *costs)
            plan = planner.plan(limits.max_items, limits.min_together, limits.forms, facts)
            design = plan.design
        corrected = self.method != "asymptotic"
        if corrected or goal.assurance:
            masks = planner.forms(limits.max_items, limits.forms)
            refiner = Refiner(planner, self._judge(goal, effect), masks, limits.min_together)
            rate = (
                self._with(design)._surface.at(effect, plan.nobs / self.deff, rough=True)
                if corrected
                else None
            )
            plan = refiner.plan(plan, search=rate is not None and not rate.is_formula)
            caution = self._with(plan.design)._caution(effect, plan.nobs)
            plan = replace(plan, caution=caution, method=self.method)
        if plan.caution:
            warn(plan.caution)
        if self._noise is None or not self._noise.repeats:
            return plan
        chosen = self._with(plan.design, rough=True)
        values = (goal.effect_size, plan.nobs, goal.alpha)
        return self._with_range(plan, goal, partial(chosen._at, values, goal.alternative))

    def _studies(
        self, effect_size: float, nobs: int, alternative: Alternative, ridge: float
    ) -> Studies:
        nobs = check_count("nobs", nobs, at_least=len(self._names) + 1)
        truth = self._truth(self._test, effect_size)
        ridge = check_number("ridge", ridge, at_least=0)
        counts = self.design.counts(round(nobs / self.deff))
        study = partial(
            simulated_pvalue, truth, self._masks, counts, self._test.pvalue, alternative, ridge
        )
        return Studies(one_at_a_time(study), nobs * len(self._names), 20)
