"""From a region, costs and required runs to an optimal design for a ratio."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_number
from samplepower.base.types import FloatArray, IntArray
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.frames.columns import as_floats
from samplepower.inputs.frames.rows import as_frame
from samplepower.ratio.planning import search as continuous
from samplepower.ratio.planning.exchange import best_whole
from samplepower.ratio.planning.region import Region
from samplepower.ratio.planning.search import Optimum, Problem
from samplepower.ratio.points import design_rows

_ZOOMS = 5


def read_costs(
    cost: Any, region: Any, variables: list[str]
) -> Callable[[pd.DataFrame], FloatArray]:
    """The cost of a run at each point, from a number, a function of a frame, or a column's name."""
    if isinstance(cost, str):
        table = None if isinstance(region, dict) else as_frame(region, "region")
        if table is None or cost not in table.columns:
            raise ValueError(f"cost={cost!r} must name a column of a region that is a frame.")
        prices = table.groupby(variables, observed=True)[cost].min()
        lookup = {key if isinstance(key, tuple) else (key,): value for key, value in prices.items()}
        return lambda points: np.array(
            [
                lookup.get(key, np.nan)
                for key in points[variables].itertuples(index=False, name=None)
            ]
        )
    if not callable(cost):
        price = check_number("cost", cost, above=0)
        return lambda points: np.full(len(points), price)
    return lambda points: as_floats(
        "cost", np.broadcast_to(np.asarray(cost(points.copy())), len(points))
    )


@dataclass(frozen=True)
class Solved:
    """A fractional optimum, and the candidates of the ``problem`` that it solves."""

    candidates: pd.DataFrame
    problem: Problem
    optimum: Optimum


class Designer:
    """Solves design problems over one region, in a basis that suits its candidates."""

    def __init__(
        self,
        spec: DesignSpec,
        region: Any,
        required: Any,
        price: Callable[[pd.DataFrame], FloatArray],
        contrast: FloatArray,
    ) -> None:
        self.spec, self.price, self.region = spec, price, Region.of(region, spec)
        rows = design_rows("region", self.region.candidates, spec)
        self.required, required_rows = self.region.candidates[spec.variables][:0], rows[:0]
        if required is not None:
            frame = as_frame(required, "required")
            if len(frame):
                required_rows = design_rows("required", frame, spec)
                self.required = frame[spec.variables]
        self.basis = _basis(np.vstack([rows, required_rows]), contrast, spec.column_names)
        self._rows = rows @ self.basis
        self._costs = self._prices("the region", self.region.candidates)
        self.required_cost = (
            float(self._prices("required", self.required).sum()) if len(self.required) else 0.0
        )
        self.fixed = (required_rows @ self.basis).T @ (required_rows @ self.basis)

    def _prices(self, name: str, points: pd.DataFrame) -> FloatArray:
        costs = self.price(points)
        if not costs.min() > 0:
            bad = points.iloc[int((costs > 0).argmin())].to_dict()
            raise ValueError(f"cost must be known and positive, but is not at {bad} in {name}.")
        return costs

    @property
    def uniform_cost(self) -> float | None:
        return float(self._costs[0]) if np.ptp(self._costs) == 0 else None

    @property
    def lowest_cost(self) -> float:
        return float(self._costs.min())

    def rows(self, points: pd.DataFrame) -> FloatArray:
        return design_rows("region", points, self.spec) @ self.basis

    def solve(self, targets: FloatArray, budget: float) -> Solved:
        """The fractional optimum for contrasts of the coefficients and a budget for new runs."""
        first = self.region.candidates
        base = Problem(self._rows, self._costs, targets @ self.basis, self.fixed, budget)
        best = Solved(first, base, continuous.solve(base))
        for zoom in range(1, _ZOOMS + 1 if self.region.intervals else 0):
            support = best.candidates[best.optimum.counts > 0]
            extra = pd.concat([support, self.region.around(support, zoom)], ignore_index=True)
            rows, costs = self.rows(extra), self._prices("the region", extra)
            if best.optimum.sensitivity(rows, costs).max() <= 1 + 1e-8:
                continue
            problem = replace(
                base, rows=np.vstack([base.rows, rows]), costs=np.append(base.costs, costs)
            )
            optimum = continuous.solve(problem)
            if optimum.variance < best.optimum.variance * (1 - 1e-9):
                best = Solved(pd.concat([first, extra], ignore_index=True), problem, optimum)
        # The fine points that the optimum does not use would only invite near-duplicate runs.
        keep = (np.arange(len(best.candidates)) < len(first)) | (best.optimum.counts > 0)
        problem = replace(
            best.problem, rows=best.problem.rows[keep], costs=best.problem.costs[keep]
        )
        return Solved(
            best.candidates[keep], problem, replace(best.optimum, counts=best.optimum.counts[keep])
        )

    def whole(self, solved: Solved, budget: float) -> IntArray | None:
        """Whole runs for a budget near the one that ``solved`` is for."""
        start = solved.optimum.counts * budget / solved.problem.budget
        return best_whole(replace(solved.problem, budget=budget), start)

    def certificate(self, solved: Solved) -> float:
        """The highest sensitivity, over the candidates and a finer grid around the support."""
        highest = solved.optimum.sensitivity(solved.problem.rows, solved.problem.costs).max()
        if self.region.intervals:
            near = self.region.around(solved.candidates[solved.optimum.counts > 0], 1)
            highest = max(
                highest, solved.optimum.sensitivity(self.rows(near), self.price(near)).max()
            )
        return float(highest)

    def table(self, solved: Solved, counts: IntArray, fractional: FloatArray) -> pd.DataFrame:
        """The points in either design, with the required, added and fractional runs at each."""
        names, used = self.spec.variables, (counts > 0) | (fractional > 0)
        points = solved.candidates[names][used]
        amounts = np.column_stack([0 * counts, counts, fractional])[used]
        if len(self.required):
            points = pd.concat([points, self.required])
            amounts = np.vstack([amounts, np.tile([1, 0, 0], (len(self.required), 1))])
        index = pd.MultiIndex.from_frame(points)
        table = pd.DataFrame(amounts, index, ["required", "added", "fractional"])
        return (
            table.groupby(level=names, observed=True).sum().astype({"required": int, "added": int})
        )


def _basis(rows: FloatArray, contrast: FloatArray, names: list[str]) -> FloatArray:
    """The matrix that makes the mean outer product of ``rows`` the identity."""
    scale = np.sqrt(np.square(rows).mean(axis=0))
    scale[scale == 0] = 1
    padded = np.vstack([rows / scale, np.zeros((len(names), len(names)))]) / math.sqrt(len(rows))
    _, values, vectors = np.linalg.svd(padded, full_matrices=False)
    unseen = vectors[values <= 1e-10 * values[0]]
    if len(unseen):
        involved = [
            name
            for name, weight in zip(names, np.abs(unseen).max(axis=0), strict=True)
            if weight > 1e-6
        ]
        lost = np.linalg.norm(unseen @ (contrast / scale)) > 1e-8 * np.linalg.norm(contrast / scale)
        raise ValueError(
            f"No runs in this region can estimate {'the ratio' if lost else 'the whole model'}: it "
            f"leaves the coefficients {', '.join(map(repr, involved))} undetermined. Widen the "
            "region, or simplify the formula."
        )
    return vectors.T / values / scale[:, None]
