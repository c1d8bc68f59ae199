"""The forms in which published figures come: dicts, Series, and long or wide frames."""

from __future__ import annotations

import unicodedata
from collections.abc import Mapping
from typing import Any

import pandas as pd

from samplepower.base.errors import listed
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.frames.rows import as_frame


def composed(label: Any) -> Any:
    """Text in the Unicode form that a frame's labels are read in."""
    return unicodedata.normalize("NFC", label) if isinstance(label, str) else label


def squeezed(text: object) -> str:
    return "".join(composed(str(text)).split())


def aliases(spec: DesignSpec) -> dict[str, str]:
    """The code of each factor, by every name that it may be given under."""
    codes: dict[str, str] = {}
    for code, factor in spec.factors.items():
        if factor.levels is not None:
            names = factor.expression.columns * factor.expression.is_variable
            codes |= dict.fromkeys(map(squeezed, [*names, code]), code)
    return codes


def is_frame(given: Any) -> bool:
    return isinstance(given, pd.DataFrame) or hasattr(given, "get_columns")


def _is_table(given: Any, codes: dict[str, str]) -> bool:
    return isinstance(given, pd.Series) and all(squeezed(x) in codes for x in given.index.names)


def _as_series(key: str, frame: pd.DataFrame, factors: list[str], codes: dict[str, str]) -> Any:
    """A frame's figures, indexed by their categories."""
    named = [x for x in frame.columns if codes.get(squeezed(x), squeezed(x)) in factors]
    is_plain = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    if named:
        frame = frame.set_index(named, append=len(named) < len(factors))
    elif is_plain and frame.shape[1] == len(factors) + 1:
        frame = frame.set_index(list(frame.columns[:-1]))
    elif frame.index.nlevels < len(factors) == frame.index.nlevels + frame.columns.nlevels:
        rows, columns = (x.to_frame(index=False).values.tolist() for x in frame.axes)
        cells = [(*row, *column) for row in rows for column in columns]
        index = pd.MultiIndex.from_tuples(cells, names=[*frame.index.names, *frame.columns.names])
        # pandas leaves a gap where a combination does not occur.
        return pd.Series(frame.to_numpy().ravel(), index).dropna()
    figures = frame if frame.shape[1] == 1 else frame.select_dtypes("number")
    if figures.shape[1] != 1:
        raise ValueError(
            f"The frame for {key!r} needs its categories and one column of counts or shares; "
            f"besides the categories it has {listed(frame.columns) or 'nothing'}."
        )
    return figures.iloc[:, 0]


def _as_table(key: str, given: Any, codes: dict[str, str]) -> Any:
    """A table as a dict by level, or by tuple of levels in the order of ``key``."""
    factors = [codes.get(part, part) for part in ([key] if key in codes else key.split(":"))]
    if is_frame(given):
        given = _as_series(key, as_frame(given), factors, codes)
    if isinstance(given, pd.Series):
        if given.index.has_duplicates:
            repeated = listed(given.index[given.index.duplicated()].unique())
            raise ValueError(f"The table for {key!r} has several figures for {repeated}.")
        order = [codes.get(squeezed(name)) for name in given.index.names]
        if set(order) == set(factors) and len(order) > 1:
            given = given.reorder_levels([order.index(code) for code in factors])
        elif isinstance(given.index, pd.MultiIndex) and len(order) == 1:
            given = given.set_axis(given.index.get_level_values(0))
        return dict(given.items())
    return dict(given) if isinstance(given, Mapping) else given


def by_name(argument: str, given: Any, spec: DesignSpec) -> dict[str, Any]:
    """Each figure or table under its name. A table by itself is named by its factors."""
    codes = aliases(spec)
    frames = given if isinstance(given, list | tuple) else [given]
    if len(frames) and all(is_frame(x) or _is_table(x, codes) for x in frames):
        items = []
        for frame in (x.to_frame("") if isinstance(x, pd.Series) else as_frame(x) for x in frames):
            names = [*frame.index.names, *frame.columns.names, *frame.columns]
            if not (key := ":".join(x for x in map(squeezed, names) if x in codes)):
                raise ValueError(
                    f"A frame in {argument} has no factor of the formula, only "
                    f"{listed(frame.columns)}. Give the figures as a dict by name."
                )
            items.append((key, frame))
    elif isinstance(given, Mapping | pd.Series):
        items = [(":".join(k) if isinstance(k, tuple) else k, v) for k, v in dict(given).items()]
    else:
        raise TypeError(f"{argument} must be a dict or Series by name; got {type(given).__name__}.")
    known = {squeezed(key): _as_table(squeezed(key), value, codes) for key, value in items}
    if len(known) < len(items):
        raise ValueError(f"{argument} names a margin twice: {listed(key for key, _ in items)}.")
    return known
