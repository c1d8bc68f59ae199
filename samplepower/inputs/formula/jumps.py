"""Find the terms that jump as a variable changes, such as ``np.where(age >= 65, 1, 0)``."""

from __future__ import annotations

import numpy as np
import pandas as pd

from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.encoding import DesignSpec, FactorSpec
from samplepower.inputs.formula.expressions import reevaluate

_INTERVALS = 256
# After so many halvings a continuous term, even a root at zero, changes by less than this share.
_HALVINGS, _NO_CHANGE = 44, 1e-4


def _values(factor: FactorSpec, rows: pd.DataFrame, name: str, at: FloatArray) -> FloatArray:
    return factor.read(reevaluate(factor.expression, rows.assign(**{name: at}))).values


def _has_jump(
    factor: FactorSpec, rows: pd.DataFrame, name: str, low: FloatArray, high: FloatArray
) -> bool:
    """Halve each row's interval, keeping the half that changes more, and see what is left."""
    first, last = (_values(factor, rows, name, at) for at in (low, high))
    size = np.nanmax(np.abs([first, last]), initial=0)
    for _ in range(_HALVINGS):
        middle = _values(factor, rows, name, at := (low + high) / 2)
        size = np.nanmax(np.abs(middle), initial=size)
        lower = np.abs(middle - first).sum(axis=1) > np.abs(last - middle).sum(axis=1)
        low, first = np.where(lower, low, at), np.where(lower[:, None], first, middle)
        high, last = np.where(lower, at, high), np.where(lower[:, None], middle, last)
        if not (np.abs(last - first) > _NO_CHANGE * size).any():
            return False
    return True


def find_jump(spec: DesignSpec, frame: pd.DataFrame, name: str) -> str | None:
    """The code of a factor that jumps within the range of the frame's column ``name``, if any."""
    uses = {c: f for c, f in spec.factors.items() if name in f.expression.columns}
    values = frame[name].to_numpy(float, na_value=np.nan)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    if all(f.expression.is_variable for f in uses.values()) or len(order) < 2:
        return None
    some = order[np.linspace(0, len(order) - 1, _INTERVALS + 1).astype(int)]
    rows, edges = frame.iloc[some[1:]], values[some]
    # The whole range shows a threshold that differs from row to row.
    spans = [
        (edges[:-1], edges[1:]),
        (np.full(_INTERVALS, edges[0]), np.full(_INTERVALS, edges[-1])),
    ]
    for code, factor in uses.items():
        if factor.levels is not None:
            return code
        for low, high in spans:
            try:
                with collect_warnings():
                    if _has_jump(factor, rows, name, low, high):
                        return code
            except ValueError:
                # The term is undefined for some of these combinations, which are not the data's.
                continue
    return None
