"""The weights nearest to the design's that reproduce known totals (Deville and Sarndal, 1992).

Each weight is multiplied by g = 1 + u for "linear" or exp(u) for "raking", cut off at the bounds,
where u is a linear function of the row's variables. Newton's method finds that function.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from samplepower.base.types import BoolArray, FloatArray

Method = Literal["linear", "raking"]

_MAX_STEPS, _TOLERANCE = 200, 1e-11
# It keeps a step finite when the bounds hold every row of a category.
_RIDGE = 1e-10


@dataclass(frozen=True)
class Solution:
    """``misfit`` is what remains between the targets and the weighted means."""

    ratios: FloatArray
    multipliers: FloatArray
    misfit: FloatArray

    @property
    def converged(self) -> bool:
        return bool(np.abs(self.misfit).max() < 1e3 * _TOLERANCE)


@dataclass(frozen=True)
class Raking:
    """``columns`` (p, row) are whitened, and ``means`` are their targets per unit of ``size``.

    If ``size`` is None, the weights keep their own sum. The ``unpopulated`` rows get none.
    """

    columns: FloatArray
    means: FloatArray
    size: float | None
    method: Method
    bounds: tuple[float, float]
    unpopulated: BoolArray

    def _ratios(self, u: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """g, its derivative and its integral."""
        low, high = self.bounds
        if self.method == "linear":
            inside = np.clip(u, low - 1, high - 1)
            ratios, slope, area = 1 + inside, np.ones(len(u)), inside + inside * inside / 2
        else:
            inside = np.clip(u, math.log(max(low, 1e-100)), math.log(min(high, 1e100)))
            ratios = slope = area = np.exp(inside)
        return ratios, slope * (inside == u), area + ratios * (u - inside)

    def solve(self, weights: FloatArray, start: FloatArray | None = None) -> Solution:
        """Minimise the convex dual, halving each step until it falls."""
        shares, columns = weights / (self.size or weights.sum()), self.columns
        shares[self.unpopulated] = 0
        if start is None:
            level = min(max(1 / shares.sum(), self.bounds[0]), self.bounds[1])
            start = columns.mean(axis=1) * (level - 1 if self.method == "linear" else np.log(level))
        point, ridge = start, _RIDGE * shares.sum() * np.eye(len(columns))
        ratios, slope, area = self._ratios(point @ columns)
        value, misfit = shares @ area - point @ self.means, self.means - columns @ (shares * ratios)
        for _ in range(_MAX_STEPS):
            if np.abs(misfit).max() < _TOLERANCE or np.abs(point).max() > 1e6 / shares.sum() + 1e6:
                break
            step = np.linalg.solve((columns * (shares * slope)) @ columns.T + ridge, misfit)
            for _ in range(60):
                trial = point + step
                found = self._ratios(trial @ columns)
                lower = shares @ found[2] - trial @ self.means
                if lower <= value + 1e-13 * (1 + abs(value)):
                    break
                step = step / 2
            else:
                break
            point, value, (ratios, slope, area) = trial, lower, found
            misfit = self.means - columns @ (shares * ratios)
        return Solution(np.where(self.unpopulated, 0.0, ratios), point, misfit)
