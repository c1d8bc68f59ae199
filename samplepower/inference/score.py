"""Score tests and intervals for shares, counts and the means of few-valued outcomes.

A null value that is d from the estimate is tested with the variance that the estimate would have
there. For a share that is Wilson's, on the effective sample size. It is never less than the
variance of the events that would make up d, if the sample had missed them all: b |d| (1 - |d| / r),
where one event moves the estimate by b, and r is the room that it has to move in.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from samplepower.base.diagnostics import Diagnostic, flagged
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, Numbers
from samplepower.inputs.frames.columns import read_column
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.cells import Cells
from samplepower.numerics.merging import few_values, value_step

# Other estimates than counts allow for at most this many unseen events, as a 95% limit does.
_MOST_UNSEEN = 4


@stored("events")
@dataclass(frozen=True)
class Events:
    """For each estimate, the ``size`` b of one event, and the values that it lies between.

    The size is 0 for a continuous outcome. Estimates that are ``counted`` vary as shares
    of their range do, or as multiples of a count if they have no upper bound.
    """

    size: FloatArray
    low: FloatArray
    high: FloatArray
    counted: BoolArray

    @classmethod
    def of(cls, sizes: FloatArray, values: FloatArray | None = None) -> Events:
        """For the means of ``values``, or for shares, when a unit of one row counts ``sizes``."""
        found = np.array([0.0, 1.0]) if values is None else few_values(values)
        if is_share := bool(len(found) and np.isin(found, (0, 1)).all()):
            step, low, high = 1.0, 0.0, 1.0
        elif values is not None and len(found) and (step := value_step(values)):
            low, high = found[0] - step, found[-1] + step
        else:
            step, low, high = 0.0, -np.inf, np.inf
        ones = np.ones(len(sizes))
        return cls(sizes * step, ones * low, ones * high, np.full(len(sizes), is_share))

    @classmethod
    def joined(cls, parts: Sequence[Events]) -> Events:
        return cls(*(np.concatenate([vars(x)[f.name] for x in parts]) for f in fields(cls)))

    def times(self, factors: FloatArray) -> Events:
        """For totals or ratios, which are these means times positive ``factors`` that vary."""
        return Events(
            self.size * factors,
            np.where(self.counted, 0, -np.inf),
            np.full(len(factors), np.inf),
            self.counted,
        )

    @property
    def are_shares(self) -> BoolArray:
        return self.counted & (self.high == 1) & (self.low == 0)


def wider_values(rows: Rows, name: str, values: FloatArray) -> tuple[FloatArray, bool]:
    """The values that show what kind of variable this is, and whether that is still in doubt.

    Zeros alone, or ones alone, may be of a share or of an amount. The column's type may tell, or
    its other rows.
    """
    if not len(values) or values[0] not in (0, 1) or (values != values[0]).any():
        return values, False
    if rows.frame is None or name not in rows.frame.columns:
        return values, not re.search(r"[<>=]|\.(isin|isna|notna)\(", name)
    column = read_column(rows.frame[name])
    if not column.is_numeric or column.values.dtype.kind == "b":
        return values, False
    wider = np.asarray(column.values[~column.missing], dtype=float)
    return wider, not np.ptp(wider)


def of_doubt(names: Sequence[str], doubtful: BoolArray) -> list[Diagnostic]:
    message = (
        "{Each} has one value in every row, and its interval takes it for a yes/no variable. If it "
        "is one, make it boolean. If it is an amount, the interval says nothing: measure more rows."
    )
    return flagged("constant_outcome", message, names, doubtful, 0, 0)


def event_sizes(domains: Cells, weights: FloatArray, sampled: Numbers) -> FloatArray:
    """One over Kish's effective size of each domain, less the share that is ``sampled``."""
    squares = (
        weights * weights if sampled is None else weights * weights * np.maximum(1 - sampled, 0)
    )
    totals = np.square(domains.sums(weights))
    return np.divide(domains.sums(squares), totals, out=0 * totals, where=totals > 0)


@dataclass(frozen=True)
class Score:
    """At the distance d, the variance is ``variance + slope * d - bend * d^2``, or the events'."""

    estimate: FloatArray
    variance: FloatArray
    slope: FloatArray
    bend: FloatArray
    size: FloatArray
    #: How far each estimate can fall and rise: (2, estimates).
    room: FloatArray
    is_bounded: BoolArray

    @classmethod
    def of(cls, params: FloatArray, variances: FloatArray, events: Events) -> Score:
        is_share = events.counted & np.isfinite(events.high)
        low, high = np.where(is_share, [events.low, events.high], 0)
        params = np.where(events.counted, np.clip(params, events.low, events.high), params)
        spread = np.where(is_share, (params - low) * (high - params), params) * events.counted
        usable = spread > 1e-12 * is_share
        unit = np.divide(variances, spread, out=np.zeros(len(params)), where=usable)
        room = np.maximum([params - events.low, events.high - params], 0)
        slope = unit * np.where(is_share, high + low - 2 * params, 1)
        return cls(params, variances, slope, unit * is_share, events.size, room, events.counted)

    def of_contrasts(self, matrix: FloatArray, effects: FloatArray, variances: FloatArray) -> Score:
        """A multiple of one estimate keeps its form. Any other contrast keeps its largest event."""
        j, single = np.abs(matrix).argmax(axis=1), np.count_nonzero(matrix, axis=1) == 1
        factor = matrix[np.arange(len(matrix)), j] * single
        room = np.where(factor > 0, self.room[:, j], self.room[::-1, j])
        return Score(
            np.where(single, factor * self.estimate[j], effects),
            variances,
            factor * self.slope[j],
            single * self.bend[j],
            np.abs(matrix * self.size).max(axis=1),
            np.where(single, room * np.where(single, np.abs(factor), 1), np.inf),
            single & self.is_bounded[j],
        )

    @property
    def _most(self) -> FloatArray:
        """The most variance that unseen events may bring."""
        return np.where(self.is_bounded, np.inf, _MOST_UNSEEN * self.size**2)

    def statistic(self, values: Numbers) -> FloatArray:
        gap = values - self.estimate
        room = np.where(gap > 0, self.room[1], self.room[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            least = np.fmax(self.size * np.abs(gap) * (1 - np.abs(gap) / room), 0)
            least = np.minimum(least, self._most)
            variance = np.maximum(self.variance + (self.slope - self.bend * gap) * gap, least)
            variance[self.is_bounded & (np.abs(gap) >= room) & np.isfinite(variance)] = 0
            return np.where((gap == 0) & (self.size > 0), 0 * variance, -gap / np.sqrt(variance))

    def limits(self, critical: Numbers) -> FloatArray:
        """The null values (estimates, 2) at which the statistic reaches ``critical``."""
        pull = critical**2
        curve, lean = 1 + pull * self.bend, pull * self.slope / 2
        half = np.sqrt(lean**2 + curve * pull * self.variance)
        with np.errstate(divide="ignore"):
            least = np.minimum(
                1 / (1 / (pull * self.size) + 1 / self.room), np.sqrt(pull * self._most)
            )
        reach = np.maximum(np.array([half - lean, half + lean]) / curve, least)
        reach = np.where(self.is_bounded, np.minimum(reach, self.room), reach)
        return self.estimate[:, None] + reach.T * [-1, 1]
