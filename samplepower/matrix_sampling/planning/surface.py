"""The real power of one design, as a continuous function of the effect and the sample size.

Rejection rates are found on a fixed grid, and only at the corners of the cell that is asked about.
Between them the power's probit, which is nearly linear in the effect and in the root of the sample
size, is interpolated. Where the corners need no simulation, the power is the formula's exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from samplepower.base.types import Alternative, BoolArray
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.hypotheses import Hypothesis
from samplepower.matrix_sampling.planning.rejections import Rejections, large_sample, rejections

#: Grid points double in this many steps, so an effect of 1, a half or 2 is one.
_PER_DOUBLING = 3
# Past this probit a rate is 0 or 1 for any purpose.
_LIMIT = 5.0
# An effect that lifts R-squared above this is plain to see in any data, even from a fit that ends
# on the boundary because so little residual is left. It gets the formula's power.
_HUGE = 0.99


@dataclass(frozen=True)
class Axis:
    """Points in a geometric sequence, which crowd toward ``limit`` and are whole if ``whole``."""

    limit: float = math.inf
    whole: bool = False

    @property
    def _unit(self) -> float:
        return 1 / (1 - 1 / self.limit) if self.limit > 1 else self.limit

    def at(self, index: int) -> float:
        x = self._unit * 2 ** (index / _PER_DOUBLING)
        return float(round(x)) if self.whole else x / (1 + x / self.limit)

    def below(self, value: float) -> int:
        """The index of the last point that is not above ``value``."""
        x = value / (1 - value / self.limit) / self._unit
        index = math.floor(math.log2(x) * _PER_DOUBLING) + 1
        while self.at(index) > value * (1 + 1e-12):
            index -= 1
        return index

    def corners(self, value: float) -> list[tuple[float, float]]:
        """The one or two points around ``value``, with their weights."""
        if value < 1e-12 or value > min(self.limit * (1 - 1e-9), 1e15):
            return [(value, 1.0)]
        index = self.below(value)
        low, high = self.at(index), self.at(index + 1)
        if value <= low * (1 + 1e-12):
            return [(low, 1.0)]
        x, x0, x1 = np.power([value, low, high], 0.5 if self.whole else 1)
        return [(low, (x1 - x) / (x1 - x0)), (high, (x - x0) / (x1 - x0))]


SIZES = Axis(whole=True)


def probit(power: float) -> float:
    return float(np.clip(special.ndtri(power), -_LIMIT, _LIMIT))


@dataclass(frozen=True)
class Surface:
    test: Hypothesis
    design: MatrixDesign
    masks: BoolArray

    def effects(self, sign: float) -> Axis:
        """The grid of the effect's absolute value, on this side of zero."""
        return Axis(abs(self.test.limits[sign >= 0]))

    def at(self, effect_size: float, nobs: float, *, rough: bool = False) -> Rejections:
        truth = self.test.truth(self.test.bounded(effect_size))
        counts = self.design.counts(int(np.clip(round(nobs), 1, 1e15)))
        if truth.rsquared > _HUGE and abs(effect_size) > 1 and self.test.truth(1).rsquared < _HUGE:
            return large_sample(self.test, truth, self.masks, self.design.shares * nobs)
        return rejections(self.test, truth, self.masks, counts, rough=rough)

    def corners(self, effect_size: float, nobs: float) -> list[tuple[Rejections, float]]:
        sign = math.copysign(1, effect_size)
        return [
            (self.at(sign * effect, size), across * along)
            for effect, across in self.effects(effect_size).corners(abs(effect_size))
            for size, along in SIZES.corners(max(nobs, 1))
        ]

    def power(
        self,
        effect_size: float,
        nobs: float,
        alpha: float,
        alternative: Alternative,
        formula: Callable[[], float],
    ) -> float:
        """``formula`` gives the large-sample power at the same arguments."""
        corners = self.corners(effect_size, nobs)
        if all(corner.is_formula for corner, _ in corners):
            return formula()
        found = special.ndtr(sum(w * probit(c.rate(alpha, alternative)) for c, w in corners))
        share = sum(weight for corner, weight in corners if corner.is_formula)
        if share:
            # Fading in the formula's curvature keeps the power continuous where simulation ends.
            flat = sum(w * probit(c.formula_rate(alpha, alternative)) for c, w in corners)
            found += share * (formula() - special.ndtr(flat))
        return float(np.clip(found, 0, 1))
