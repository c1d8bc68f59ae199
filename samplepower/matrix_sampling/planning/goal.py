"""From a user's costs and limits to the search's arrays, and from its answer to a plan."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from samplepower.base.checks import by_name, check_count, check_number
from samplepower.base.errors import listed
from samplepower.base.types import Alternative, BoolArray, FloatArray, IntArray
from samplepower.matrix_sampling.normal.kernel import check_identified
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.hypotheses import Contrast
from samplepower.matrix_sampling.planning.plan import Candidate, MatrixSamplingPlan
from samplepower.matrix_sampling.planning.population import (
    FRAGILE,
    SAFE,
    Population,
    fragility_note,
)
from samplepower.matrix_sampling.planning.search import Search, candidate_forms
from samplepower.matrix_sampling.planning.values import observed_columns
from samplepower.numerics.distributions import linear_test_power, required_shift
from samplepower.planning.arguments import Goal
from samplepower.planning.plan import money
from samplepower.planning.search import SATURATED, Ladder

_FIRST_FLOOR = 20


class Planner:
    """Finds the plan for one truth, test and set of costs."""

    def __init__(
        self,
        design: MatrixDesign,
        needs: list[frozenset[str]],
        truth: Population,
        contrast: Contrast,
        goal: Goal,
        max_df: float,
        cost_respondent: float,
        cost_item: Any,
    ) -> None:
        self.design = design
        self.needs = needs
        self.truth = truth
        self.contrast = contrast
        self.goal, self.max_df, self.df_num = goal, max_df, len(contrast.difference)
        # The goal has checked the effect's sign, and the search sees only its size.
        self.sides: Alternative = "two-sided" if goal.alternative == "two-sided" else "larger"
        self.k, names = len(needs) + 1, design.variables
        self._needed_by_df: dict[float, float] = {}
        unused = [name for name in names if not any(name in need for need in needs)]
        if unused:
            raise ValueError(
                f"The design asks {listed(unused)}, which is not a predictor. Leave it out, and "
                "add its cost to cost_respondent."
            )
        self.cost_respondent = check_number("cost_respondent", cost_respondent, at_least=0)
        if not hasattr(cost_item, "keys"):
            cost_item = dict.fromkeys(names, cost_item)
        self.item_costs = by_name("cost_item", cost_item, names)
        if self.item_costs.min() < 0 or self.cost_respondent + self.item_costs.min() == 0:
            raise ValueError(
                "No cost may be negative, and a respondent with an item cannot be free."
            )

    def costs(self, masks: BoolArray) -> FloatArray:
        return self.cost_respondent + masks @ self.item_costs

    def search(self, masks: BoolArray, floor: int) -> Search:
        observed = observed_columns(masks, self.design.variables, self.needs)
        check_identified(
            observed.T.astype(float) @ observed, [", ".join(sorted(n)) for n in self.needs]
        )
        return Search(self.truth, self.contrast, observed, self.costs(masks), floor)

    def power(self, noncentrality: float, nobs: float) -> float:
        goal = self.goal
        shift = math.sqrt(noncentrality)
        return float(
            linear_test_power(
                shift, self.df_num, min(nobs - self.k, self.max_df), goal.alpha, self.sides
            )
        )

    def _candidate(self, search: Search, masks: BoolArray, counts: IntArray) -> Candidate:
        used, nobs = np.flatnonzero(counts), int(counts.sum())
        used = used[np.argsort(-counts[used], kind="stable")]
        design = MatrixDesign._from_masks(
            self.design.variables, masks[used], counts[used], self.design.blocks
        )
        power = self.power(search.noncentrality(counts), nobs)
        return Candidate(
            nobs=nobs, cost=money(float(search.costs @ counts)), power=power, design=design
        )

    @cached_property
    def _complete_unit(self) -> float:
        """The noncentrality that one full questionnaire adds."""
        masks = np.ones((1, len(self.design.variables)), dtype=bool)
        return self.search(masks, 1).noncentrality(np.ones(1))

    def _complete(self, power: float | None) -> Candidate:
        """Ask everyone everything: just enough people for ``power``, or the budget's worth."""
        masks = np.ones((1, len(self.design.variables)), dtype=bool)
        search = self.search(masks, 1)
        ladder = Ladder(
            lambda nobs: self._candidate(search, masks, np.array([nobs])),
            search.costs[0],
            self.k + 1,
        )
        return ladder.reaching(power) if power is not None else ladder.within(self.goal.budget or 0)

    def forms(self, max_items: int | None, forms: Sequence[Sequence[str]] | None) -> BoolArray:
        names, blocks = self.design.variables, self.design.blocks
        most = (
            len(names)
            if max_items is None
            else min(check_count("max_items", max_items), len(names))
        )
        if forms is None:
            units = [
                [names.index(name) for name in block]
                for block in blocks.values()
                if block[0] in names
            ]
            units += [[j] for j in range(len(names)) if not any(j in unit for unit in units)]
            masks = candidate_forms(units, len(names), most)
        else:
            given = MatrixDesign(forms, blocks=blocks)
            if not set(given.variables) <= set(names):
                raise ValueError(
                    f"forms may ask only {listed(names, 12)}; got {listed(given.variables, 12)}."
                )
            masks = np.array([[name in form for name in names] for form in given.forms])
        return masks[(masks.sum(axis=1) <= most) & (self.costs(masks) > 0)]

    def _needed(self, nobs: float) -> float:
        """The noncentrality that reaches the target power."""
        goal, df = self.goal, min(max(round(nobs) - self.k, 1), self.max_df)
        if df not in self._needed_by_df:
            shift = required_shift(goal.power, self.df_num, df, goal.alpha, self.sides)
            self._needed_by_df[df] = float(shift**2 * (1 + 1e-9))
        return self._needed_by_df[df]

    def _fractional(self, search: Search) -> FloatArray:
        if self.goal.budget is None:
            return search.cheapest(self._needed)
        counts = search.smallest()
        within = search.costs @ counts <= self.goal.budget
        return search.most_powerful(self.goal.budget, counts) if within else counts

    def _fragility(self, masks: BoolArray, counts: Any) -> float:
        observed = observed_columns(masks[counts > 0], self.design.variables, self.needs)
        return self.truth.fragility(observed, counts[counts > 0], self.contrast.on_slopes)

    def _rivals(self, search: Search, masks: BoolArray) -> list[FloatArray]:
        """Counts that meet the goal with the balanced design, and with the planner's own."""
        sizes = masks.sum(axis=1)
        position = {mask.tobytes(): f for f, mask in enumerate(masks)}
        own = [position.get(mask.tobytes(), -1) for mask in self.design.masks]
        designs = [(sizes == sizes.max()).astype(float)]
        if min(own) >= 0:
            designs.append(np.bincount(own, self.design.shares, len(masks)))
        rivals = []
        for counts in designs:
            if (search.pairs @ counts).min() > 0:
                if self.goal.budget is not None:
                    counts = counts * self.goal.budget / (search.costs @ counts)
                for _ in range(5 * (self.goal.budget is None)):
                    nobs = max(math.ceil(counts.sum()), 2 * self.k)
                    counts = counts * self._needed(nobs) / search.noncentrality(counts)
                rivals.append(counts)
        return rivals

    def _with_safe_floor(self, search: Search, masks: BoolArray) -> FloatArray:
        """Raise ``search.floor`` until the optimum can be trusted, and return its counts."""

        def worth(counts: FloatArray) -> float:
            cost, budget = float(search.costs @ counts), self.goal.budget
            if budget is None:
                return -cost
            return search.noncentrality(counts) * (cost <= budget * (1 + 1e-6))

        rivals = self._rivals(search, masks)
        while True:
            counts = self._fractional(search)
            beaten = [r for r in rivals if worth(r) > worth(counts) + 1e-4 * abs(worth(r))]
            if beaten:
                # At a rival's own floor the optimum is at least as good as that rival.
                search.floor = max(int(min((search.pairs @ r).min() for r in beaten)), 1)
                return self._fractional(search)
            fragility = self._fragility(masks, counts)
            if fragility <= SAFE or worth(counts) == 0:
                return counts
            shared = max(float((search.pairs @ counts).min()), search.floor)
            search.floor = math.ceil(shared * np.clip(fragility / SAFE, 1.15, 3))

    def _rounded(self, search: Search, masks: BoolArray, counts: FloatArray) -> Candidate:
        """A rival with its shares as they are, for a whole number of respondents."""
        nobs, used = math.ceil(counts.sum() - 1e-9), np.flatnonzero(counts)
        design = MatrixDesign._from_masks(
            self.design.variables, masks[used], counts[used], self.design.blocks
        )
        power = self.power(search.noncentrality(counts * nobs / counts.sum()), nobs)
        cost = money(float(search.costs[used] @ design.counts(nobs)))
        return Candidate(nobs=nobs, cost=cost, power=power, design=design)

    def plan(
        self,
        max_items: int | None,
        min_together: int | None,
        forms: Sequence[Sequence[str]] | None,
        assumptions: dict[str, object],
    ) -> MatrixSamplingPlan:
        goal, masks = self.goal, self.forms(max_items, forms)
        complete = self._complete(goal.power)
        floor = _FIRST_FLOOR if min_together is None else check_count("min_together", min_together)
        try:
            search = self.search(masks, floor)
        except ValueError as error:
            raise ValueError(f"With max_items={max_items} and these forms: {error}") from None
        fractional = (
            self._with_safe_floor(search, masks)
            if min_together is None
            else self._fractional(search)
        )
        counts: Any = search.whole(fractional, goal.budget, self._needed)
        options = [complete] * bool(masks.all(axis=1).any())
        if counts is not None and counts.sum() > self.k:
            options.append(self._candidate(search, masks, counts))
        if not options:
            raise ValueError(
                f"No design fits the budget: asking each pair of predictors of {search.floor} "
                f"respondents costs {search.costs @ np.ceil(search.smallest()):g}. Raise the "
                "budget or max_items, or lower min_together."
            )
        information = [self._complete_unit * complete.nobs] * (options[0] is complete)
        information += (
            [] if options[-1] is complete or counts is None else [search.noncentrality(counts)]
        )
        if goal.budget is None:
            best = min(options, key=lambda each: (each.cost, -each.power))
            # Where a rival is itself optimal, rounding must not make the plan dearer than it.
            for rival in self._rivals(search, masks) if min_together is None else []:
                rounded = self._rounded(search, masks, rival)
                if rounded.cost < best.cost and rounded.power >= (goal.power or 0):
                    best, counts = rounded, rival
        else:
            # A large budget gives every design a power of 1, and only the noncentrality tells.
            ranks = [
                (min(c.power, SATURATED), x) for c, x in zip(options, information, strict=True)
            ]
            best = options[ranks.index(max(ranks))]
        fragility = 0.0 if best is complete else self._fragility(masks, counts)
        caution = fragility_note(fragility, best.nobs) if fragility > FRAGILE else None
        rival_cost = complete.cost
        if goal.budget is not None and best is not complete:
            rival_cost *= information[-1] / (self._complete_unit * complete.nobs)
        return MatrixSamplingPlan(
            **vars(best),
            conventional=complete,
            saving=1 - best.cost / rival_cost,
            assumptions=assumptions,
            min_together=min(search.floor, best.nobs),
            caution=caution,
        )
