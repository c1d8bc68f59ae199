"""Where runs may be placed: a box of intervals and levels, or a frame of candidates."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_number
from samplepower.base.errors import listed
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.frames.rows import as_frame

MAX_CANDIDATES = 200_000
# The first grid over a box has about this many points, and at most this many on an axis.
_GRID, _AXIS = 2000, 181


@dataclass(frozen=True)
class Region:
    """The first ``candidates``, and the ``intervals`` within which they may be refined."""

    candidates: pd.DataFrame
    intervals: dict[str, tuple[float, float]]
    steps: dict[str, float]

    @classmethod
    def of(cls, region: Any, spec: DesignSpec) -> Region:
        if not isinstance(region, Mapping):
            candidates = as_frame(region, "region").drop_duplicates().reset_index(drop=True)
            _refuse_oversized(len(candidates))
            return cls(candidates, {}, {})
        if set(region) != set(spec.variables):
            raise ValueError(
                f"region needs an interval or values for exactly {listed(spec.variables, 12)}; got "
                f"{listed(region, 12)}."
            )
        intervals = {
            name: _interval(name, region[name])
            for name in spec.numeric_variables
            if isinstance(region[name], tuple | list)
            and len(region[name]) == 2
            and all(isinstance(x, numbers.Real) for x in region[name])
        }
        axes = {name: _values(region[name]) for name in spec.variables if name not in intervals}
        levels = math.prod(len(values) for values in axes.values())
        count = (
            int(np.clip((_GRID / max(levels, 1)) ** (1 / max(len(intervals), 1)), 3, _AXIS))
            // 2
            * 2
            + 1
        )
        for name, (low, high) in intervals.items():
            # A kink in the model is often where a run belongs.
            knots = [x for x in spec.constants(name) if low < x < high]
            axes[name] = np.unique(
                np.append(_tidy(np.linspace(low, high, count), low, high), knots)
            ).tolist()
        _refuse_oversized(math.prod(len(values) for values in axes.values()))
        grid = pd.DataFrame(
            itertools.product(*(axes[name] for name in spec.variables)), columns=spec.variables
        )
        return cls(
            grid,
            intervals,
            {name: (high - low) / (count - 1) for name, (low, high) in intervals.items()},
        )

    def around(self, points: pd.DataFrame, zoom: int) -> pd.DataFrame:
        """Points near these along each axis, on a grid that is ten times finer at each zoom."""
        near, offsets = [], np.delete(np.arange(-10, 11), 10) / 10**zoom
        for name, (low, high) in self.intervals.items():
            copies = points.iloc[np.repeat(np.arange(len(points)), len(offsets))].copy()
            moved = copies[name].to_numpy(float) + np.tile(offsets, len(points)) * self.steps[name]
            copies[name] = _tidy(moved, low, high)
            near.append(copies)
        return pd.concat(near, ignore_index=True).drop_duplicates()


def _tidy(values: FloatArray, low: float, high: float) -> FloatArray:
    """Keep values within the interval, and round off their floating-point noise."""
    digits = 10 - math.ceil(math.log10(high - low))
    rounded = np.clip(np.round(values, digits), low, high)
    return np.where(values <= low, low, np.where(values >= high, high, rounded))


def _interval(name: str, given: Any) -> tuple[float, float]:
    low, high = (check_number(f"region[{name!r}]", end) for end in given)
    if low >= high:
        raise ValueError(f"region[{name!r}] must run from low to high; got ({low:g}, {high:g}).")
    return low, high


def _values(given: Any) -> list[Any]:
    if isinstance(given, set | frozenset):
        return sorted(given)
    return [given] if np.ndim(given) == 0 else list(dict.fromkeys(given))


def _refuse_oversized(count: int) -> None:
    if count > MAX_CANDIDATES:
        raise ValueError(
            f"The region has {count:,} candidate points; the limit is {MAX_CANDIDATES:,}. Pass a "
            "smaller frame of candidates."
        )
