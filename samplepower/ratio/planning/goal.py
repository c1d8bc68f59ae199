"""Meet a goal (a number of runs, a budget or a power) with the best design for a ratio."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np

from samplepower.base.checks import check_count, check_number
from samplepower.base.types import Alternative, FloatArray, IntArray
from samplepower.planning.plan import money
from samplepower.planning.search import LARGEST, Ladder, first_reaching
from samplepower.ratio.planning.candidates import Designer, Solved
from samplepower.ratio.planning.plan import Candidate, RatioPlan
from samplepower.ratio.planning.values import Study, Truth, exact_power, unit_root, variances

WorstCase = Literal["variance", "efficiency"]


@dataclass(frozen=True)
class Planner:
    """With an ``effect_size`` the design serves the test; without, the estimate."""

    study: Study
    truths: list[Truth]
    designer: Designer
    worst_case: WorstCase
    effect_size: float | None
    alpha: float
    alternative: Alternative
    design_df: float
    #: For assurance: the factor on the variance that a design with this root must allow for.
    inflation: Callable[[FloatArray], float] = lambda root: 1.0

    @cached_property
    def _effects(self) -> list[float]:
        """Each scenario's true ratio minus the null one, which is the same for them all."""
        if self.effect_size is None:
            return [0.0] * len(self.truths)
        null = self.study.truth.ratio - self.effect_size
        effects = [
            self.effect_size + (truth.ratio - self.study.truth.ratio) for truth in self.truths
        ]
        for truth, effect in zip(self.truths, effects, strict=True):
            if abs(effect) < 1e-12 * abs(null) or (
                self.alternative != "two-sided" and effect * self.effect_size < 0
            ):
                raise ValueError(
                    f"A scenario has the ratio {truth.ratio:g}, which the test of {null:g} cannot "
                    "detect."
                )
        return effects

    @cached_property
    def _contrasts(self) -> FloatArray:
        return np.array([t.contrast(e) for t, e in zip(self.truths, self._effects, strict=True)])

    def _solve(self, budget: float) -> Solved:
        targets = self._contrasts
        if self.effect_size is not None:
            # The worst scenario for a test is the one with the smallest effect in standard errors.
            targets = targets * (self.effect_size / np.array(self._effects))[:, None]
        # With nothing left to spend, the optimum only says where the next run would go.
        budget = max(budget, 1e-6 * self.designer.lowest_cost)
        if self.worst_case == "efficiency" and len(targets) > 1:
            best = [
                self.designer.solve(target[None], budget).optimum.variance for target in targets
            ]
            targets = targets / np.sqrt(best)[:, None]
        return self.designer.solve(targets, budget)

    def _judge(self, root: FloatArray, nobs: int, cost: float) -> Candidate:
        variance = variances(np.array([truth.contrast() for truth in self.truths]), root).max()
        power, df = math.nan, min(nobs - self.study.k, self.design_df)
        if self.effect_size is not None:
            power = 0.0
            if df > 0:
                noisy = root * math.sqrt(self.inflation(root))
                power = min(
                    exact_power(truth, noisy, df, effect, self.alpha, self.alternative)
                    for truth, effect in zip(self.truths, self._effects, strict=True)
                )
        return Candidate(
            nobs=nobs, cost=money(cost), power=power, bse=math.sqrt(variance), _root=root
        )

    def power_of(self, design: Candidate) -> float:
        assert design._root is not None
        return self._judge(design._root, design.nobs, design.cost).power

    def meet(
        self,
        nobs: int | None,
        budget: float | None,
        power: float | None,
        assumptions: dict[str, object],
    ) -> RatioPlan:
        """The plan for the one goal that is given."""
        if power is not None:
            return self.reaching(power, assumptions | {"Target power": float(power)})
        if budget is not None:
            budget = check_number("budget", budget, above=0)
            return self.within(budget, f"budget={budget:g}", assumptions | {"Budget": budget})
        designer = self.designer
        if designer.uniform_cost is None:
            raise ValueError(
                "With a cost that depends on the point, give budget or power, not nobs."
            )
        free = check_count("nobs", nobs) - len(designer.required)
        return self.within(
            free * designer.uniform_cost + designer.required_cost, f"nobs={nobs}", assumptions
        )

    def _root(self, solved: Solved, counts: FloatArray) -> FloatArray:
        """A root of the generalised inverse, since a fractional optimum may be singular."""
        values, vectors = np.linalg.eigh(solved.problem.information(counts))
        seen = values > 1e-13 * values[-1]
        return self.designer.basis @ (vectors[:, seen] / np.sqrt(values[seen]))

    def _whole(self, solved: Solved, budget: float) -> tuple[Candidate, IntArray] | None:
        counts = self.designer.whole(solved, budget)
        if counts is None:
            return None
        nobs = int(counts.sum()) + len(self.designer.required)
        cost = float(solved.problem.costs @ counts) + self.designer.required_cost
        return self._judge(self._root(solved, counts.astype(float)), nobs, cost), counts

    @cached_property
    def _current_price(self) -> float:
        assert self.study.points is not None
        return float(self.study.shares @ self.designer.price(self.study.points))

    def _current(self, nobs: int) -> Candidate:
        root = unit_root(self.study.rows, self.study.shares * nobs)
        return self._judge(root, nobs, nobs * self._current_price)

    def within(self, budget: float, what: str, assumptions: dict[str, object]) -> RatioPlan:
        free = budget - self.designer.required_cost
        if free < -1e-12 * budget:
            raise ValueError(
                f"{what} does not cover the {len(self.designer.required)} required runs."
            )
        solved = self._solve(free)
        found = self._whole(solved, max(free, 0))
        if found is None or found[0].power == 0:
            needed = self.study.k + (self.effect_size is not None)
            raise ValueError(
                f"{what} is too little: the model needs at least {needed} runs, at {self.study.k} "
                "well-placed points, and required runs count only once for each point."
            )
        affordable = budget * (1 + 1e-13) / self._current_price
        nobs = max(math.floor(affordable), 1) if math.isfinite(affordable) else found[0].nobs
        return self._plan(solved, *found, self._current(nobs), None, assumptions)

    def reaching(self, power: float, assumptions: dict[str, object]) -> RatioPlan:
        current = Ladder(self._current, self._current_price, self.study.k + 1).reaching(power)
        designer = self.designer
        step = designer.uniform_cost or designer.lowest_cost / 8
        budget = current.nobs * designer.lowest_cost

        def suffices(solved: Solved, multiple: int) -> bool:
            return self._fractional_power(solved, multiple * step) >= power

        for _ in range(3):
            # Find the scale at which the fractional design suffices, and optimise again there.
            solved = self._solve(budget)
            scaled = first_reaching(partial(suffices, solved), 1, LARGEST, round(budget / step))
            if scaled is None:
                raise ValueError(f"No design in this region reaches power {power:g}.")
            budget = scaled * step
            if not len(designer.required):
                break
        tried: dict[int, tuple[Candidate, IntArray] | None] = {}

        def reaches(multiple: int) -> bool:
            found = tried[multiple] = self._whole(solved, multiple * step)
            return found is not None and found[0].power >= power

        multiple = first_reaching(reaches, 0, LARGEST, round(budget / step))
        assert multiple is not None
        best = tried[multiple]
        assert best is not None
        return self._plan(solved, *best, current, 1 - best[0].cost / current.cost, assumptions)

    def _fractional_power(self, solved: Solved, budget: float) -> float:
        counts = solved.optimum.counts * budget / solved.problem.budget
        nobs = math.ceil(counts.sum() - 1e-9) + len(self.designer.required)
        return self._judge(self._root(solved, counts), nobs, 0).power

    def _plan(
        self,
        solved: Solved,
        best: Candidate,
        counts: IntArray,
        current: Candidate,
        saving: float | None,
        assumptions: dict[str, object],
    ) -> RatioPlan:
        designer, spent = self.designer, best.cost - self.designer.required_cost
        fractional = solved.optimum.counts * max(spent, 1e-12 * best.cost) / solved.problem.budget
        table = designer.table(solved, counts, fractional)
        required, added, amounts = (table[name].to_numpy() for name in table.columns)
        runs = amounts.sum() + required.sum()
        variance = float(variances(self._contrasts, self._root(solved, fractional)).max())
        current_root = unit_root(self.study.rows, self.study.shares)
        current_variance = float(variances(self._contrasts, current_root).max())
        if saving is None:
            saving = 1 - best.cost * best.bse**2 / (current.cost * current.bse**2)
        sensitivity = solved.candidates[designer.spec.variables].reset_index(drop=True)
        values = solved.optimum.sensitivity(solved.problem.rows, solved.problem.costs)
        sensitivity.insert(sensitivity.shape[1], "sensitivity", values, allow_duplicates=True)
        return RatioPlan(
            **vars(best),
            conventional=current,
            saving=saving,
            assumptions=assumptions,
            points=table.index.to_frame(index=False),
            counts=required + added,
            added=added,
            weights=(required + amounts) / runs,
            added_weights=amounts / amounts.sum(),
            asymptotic_variance=variance * runs,
            efficiency=variance * best.cost / (current_variance * self._current_price),
            certificate=designer.certificate(solved),
            sensitivity=sensitivity,
        )
