"""The one power solver. It returns a root that it has checked, or says why there is none."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

# How far the power at the returned root may be from the target.
_TOLERANCE = 1e-6
# The search stops when the power is this close to it, relatively.
_CLOSE = 1e-10
# An unbounded search ends at this multiple of its starting distance.
_REACH = 1e12


@dataclass(frozen=True)
class Domain:
    """Where to look for an unknown: from ``low`` to ``high``, beginning at ``start``.

    Both ends are evaluated, unless ``high`` is infinite. ``increasing`` is the usual direction of
    the power; the solver copes when it is wrong.
    """

    low: float
    high: float
    start: float
    increasing: bool = True

    def towards(self, end: float) -> list[float]:
        """Points from ``start`` to one end, at widening steps."""
        start = min(max(self.start, self.low), self.high)
        if end == self.low:
            return [start, *(end + (start - end) / 2**j for j in (1, 2, 4, 8, 16, 32)), end]
        distance = (start - self.low) or max(abs(start), 1.0)
        steps = (self.low + distance * m for m in (2, 4, 16, 256, 65536, 2**28, _REACH))
        inside = [start, *(step for step in steps if step < end)]
        return inside if math.isinf(end) else [*inside, (inside[-1] + end) / 2, end]


def solve(function: Callable[[float], float], target: float, name: str, domain: Domain) -> float:
    """Find the value of ``name`` at which the power ``function`` equals ``target``."""
    seen: dict[float, float] = {}

    def gap(x: float) -> float:
        if x not in seen:
            seen[x] = float(function(x))
            if math.isnan(seen[x]):
                raise ValueError(f"The power cannot be computed at {name}={x:g}.")
        # Power is nearly linear on the probit scale, which spares evaluations.
        probits = special.ndtri(np.clip([seen[x], target], 1e-300, 1 - 1e-16))
        return 0.0 if abs(seen[x] - target) < _CLOSE * target else float(probits[0] - probits[1])

    def bracket(points: list[float]) -> tuple[float, float] | None:
        for a, b in itertools.pairwise(points):
            if gap(a) * gap(b) <= 0:
                return min(a, b), max(a, b)
        return None

    up, down = domain.towards(domain.high), domain.towards(domain.low)
    found = bracket(up if (gap(up[0]) < 0) == domain.increasing else down)
    if found is None:
        # The power need not be monotone, so look everywhere before giving up.
        coarse = sorted({*up, *down})
        found = bracket(sorted({*coarse, *np.convolve(coarse, [0.5, 0.5], "valid").tolist()}))
    if found is None:
        raise ValueError(_unattainable(name, target, seen, domain))
    root = float(optimize.brentq(gap, *found, xtol=1e-300, rtol=1e-10, disp=False))
    if gap(root) and abs(seen[root] - target) > _TOLERANCE:
        raise ValueError(
            f"No {name} gives power {target:g}: the power jumps past it at {name}={root:g}."
        )
    return root


def _unattainable(name: str, target: float, seen: dict[float, float], domain: Domain) -> str:
    nearest = min(seen, key=lambda x: (round(abs(seen[x] - target), 6), x))
    if seen[nearest] > target:
        return (
            f"No {name} gives a power as low as {target:g}: it is already {seen[nearest]:.4f} at "
            f"{name}={nearest:.6g}, and no lower anywhere that {name} can be."
        )
    unbounded = math.isinf(domain.high) and abs(seen[nearest] - seen[max(seen)]) < 1e-4
    where = f"however large {name} is" if unbounded else f"at {name}={nearest:.6g}"
    return (
        f"No {name} gives power {target:g}: the most that is attainable is {seen[nearest]:.4f}, "
        f"{where}. Change one of the other arguments."
    )
