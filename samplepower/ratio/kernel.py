"""Fieller's confidence set for a ratio (McDonald and Studden, equations 2.11 to 2.19)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from samplepower.base.types import Alternative, FloatArray, Numbers

Kind = Literal["interval", "rays", "line", "ray"]


@dataclass(frozen=True)
class FiellerSet:
    """The values of a ratio that its test does not reject. Test one with ``in``.

    Attributes
    ----------
    kind : {"interval", "rays", "line", "ray"}
        It is an interval, or for a one-sided set a ray, only if the denominator differs
        significantly from zero.
    intervals : list of (low, high)
        The set's closed pieces, in order, with infinite ends where it is unbounded.
    estimate, alpha : float
    alternative : {"two-sided", "larger", "smaller"}
        That of the test. "larger" gives a lower limit, and "smaller" an upper one.
    simultaneous : bool
        Whether ``alpha`` is the chance that any set of its family misses.
    """

    kind: Kind
    intervals: list[tuple[float, float]]
    estimate: float
    alpha: float
    alternative: Alternative = "two-sided"
    simultaneous: bool = False

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of the shortest interval that holds the set."""
        if self.kind == "rays":
            return -math.inf, math.inf
        return self.intervals[0][0], self.intervals[-1][1]

    @property
    def length(self) -> float:
        return sum(high - low for low, high in self.intervals)

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def __str__(self) -> str:
        return " or ".join(
            f"{'[('[math.isinf(low)]}{low:.6g}, {high:.6g}{'])'[math.isinf(high)]}"
            for low, high in self.intervals
        )

    def __repr__(self) -> str:
        level = f"{100 * (1 - self.alpha):g}%" + " simultaneous" * self.simultaneous
        level += " one-sided" * (self.alternative != "two-sided")
        return f"<{level} Fieller set for {self.estimate:.6g} ({self.kind}): {self}>"


@dataclass(frozen=True)
class Quotient:
    """Two estimates, recast so that nothing cancels.

    The numerator is ``centre`` times the denominator, plus ``rest``, which is uncorrelated with the
    denominator.
    """

    denominator: float
    denominator_variance: float
    centre: float
    rest: float
    rest_variance: float

    @classmethod
    def of(
        cls,
        top: FloatArray,
        bottom: FloatArray,
        params: FloatArray,
        root: FloatArray,
        offsets: tuple[float, float] = (0.0, 0.0),
    ) -> Quotient:
        """The ratio of ``top @ params`` to ``bottom @ params``, each plus its offset.

        The covariance of ``params`` is ``root @ root.T``.
        """
        below = bottom @ root
        variance = float(below @ below)
        centre = float(top @ root @ below) / variance if variance else 0.0
        rest = top - centre * bottom
        if (np.abs(rest) <= 1e-13 * np.abs(top)).all():
            rest = np.zeros(len(top))
        denominator = float(bottom @ params)
        # Rounding error must not pass for a denominator, or for its variance.
        if max(abs(denominator), variance**0.5) <= 1e-14 * (
            np.abs(bottom) @ np.abs(params) + abs(top @ params)
        ):
            denominator, variance, centre, rest = 0.0, 0.0, 0.0, top
        return cls(
            denominator + offsets[1],
            variance,
            centre,
            float(rest @ params) + offsets[0] - centre * offsets[1],
            float(np.square(rest @ root).sum()),
        )

    @property
    def is_fixed(self) -> bool:
        """Whether the two are in proportion, so that the ratio is ``centre`` whatever the data."""
        return self.rest == 0 and self.rest_variance == 0

    @property
    def estimate(self) -> float:
        if self.is_fixed:
            return self.centre
        with np.errstate(divide="ignore"):
            return self.centre + float(np.float64(self.rest) / self.denominator)

    def statistic(self, value: Numbers) -> Numbers:
        """The t statistic of equation (2.12), positive when the estimate is above ``value``."""
        shift = np.asarray(value, dtype=float) - self.centre
        if self.is_fixed:
            return np.where(
                np.abs(shift) <= 1e-12 * abs(self.centre), 0, np.copysign(np.inf, -shift)
            )
        spread = np.hypot(
            math.sqrt(self.rest_variance), shift * math.sqrt(self.denominator_variance)
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return (
                math.copysign(1, self.denominator) * (self.rest - shift * self.denominator) / spread
            )

    def confidence_set(self, critical: float, alpha: float) -> FiellerSet:
        """Solve inequality (2.16), where ``critical`` is the t quantile."""

        def found(kind: Kind, *pieces: tuple[float, float]) -> FiellerSet:
            intervals = [
                (float(self.centre + low), float(self.centre + high)) for low, high in pieces
            ]
            return FiellerSet(kind, intervals, self.estimate, alpha)

        if self.is_fixed:
            return found("interval", (0, 0))
        noise = [critical * math.sqrt(v) for v in (self.rest_variance, self.denominator_variance)]
        # Units in which the larger of each estimate and its noise is 1 rule out overflow.
        units = max(abs(self.rest), noise[0]), max(abs(self.denominator), noise[1])
        if not units[1]:
            raise ValueError("The denominator is exactly zero, with no sampling error.")
        u = self.rest / units[0]
        s = noise[0] / units[0]
        d = self.denominator / units[1]
        t = noise[1] / units[1]
        # The set is a x^2 - 2 b x + c <= 0, and b^2 - a c equals the discriminant below.
        a, b, c = (d - t) * (d + t), u * d, (u - s) * (u + s)
        discriminant = (u * t) ** 2 + a * s**2
        if a <= 0 and discriminant <= 0:
            return found("line", (-math.inf, math.inf))
        far = b + math.copysign(math.sqrt(discriminant), b)
        near = c / far * units[0] / units[1]
        if a == 0:
            return found("rays", (near, math.inf) if b > 0 else (-math.inf, near))
        low, high = sorted((near, far / a * units[0] / units[1]))
        if a > 0:
            return found("interval", (low, high))
        return found("rays", (-math.inf, low), (high, math.inf))


def gradients(top: FloatArray, bottom: FloatArray, params: FloatArray) -> FloatArray:
    """The derivatives of the ratios (rows) in the coefficients, which give equation (2.19)."""
    denominators = (bottom @ params)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        contrasts = top - (top @ params)[:, None] / denominators * bottom
        contrasts[(np.abs(contrasts) <= 1e-13 * np.abs(top)).all(axis=1)] = 0
        return contrasts / denominators
