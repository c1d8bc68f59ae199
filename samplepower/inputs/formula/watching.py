"""Columns that note what a function does with their gaps, and can change how a gap tests."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

_ORDER = ("eq", "ne", "lt", "le", "gt", "ge")
_COMPARISONS = [f"__{name}__" for name in _ORDER]
_ASKS = frozenset({"isna", "isnull", "notna", "notnull", "fillna", "combine_first"})
_PICKS = frozenset({"replace", "shift", "diff", "rolling"})
_EXITS = frozenset({"values", "array", "to_numpy", "tolist", "to_list"})


@dataclass
class Watch:
    """One call of a function, in which each test of a gap is reversed with probability ``flip``."""

    flip: float = 0.0
    #: Whether it asked where the gaps are, tested one, or was handed one by itself.
    asked: bool = False
    tested: bool = False
    handed: bool = False
    #: Whether it took a gap to where it cannot be watched, such as a NumPy array.
    left: bool = False
    #: Whether it picked out values, by a test, by ``replace`` or by their place.
    picked: bool = False
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def run(self, call: Callable[[], Any]) -> Any:
        token = _WATCH.set(self)
        try:
            return call()
        finally:
            _WATCH.reset(token)

    def flips(self, gaps: Any) -> Any:
        self.tested |= bool(np.any(gaps))
        return gaps & (self.rng.random(np.shape(gaps)) < self.flip)


_WATCH: ContextVar[Watch] = ContextVar("watch")


def _watch() -> Watch:
    return _WATCH.get(None) or Watch()


class _Gap(float):
    """A watched NaN, for code that takes one value at a time."""

    def __bool__(self) -> bool:
        return not _watch().flips(True)

    def __hash__(self) -> int:
        _watch().left = True
        return 0

    def __str__(self) -> str:
        _watch().left = True
        return "" if _watch().flip else "nan"

    def __getattribute__(self, name: str) -> Any:
        # isinstance(gap, str) reads this. It avoids an error, and need not mean an answer.
        _watch().left |= name == "__class__"
        return super().__getattribute__(name)


def _gaps(value: Any) -> Any:
    return np.asarray(pd.isna(pd.Series(value) if isinstance(value, Watched) else value))


def _test(base: Any, name: str) -> Callable[..., Any]:
    def test(self: Any, other: Any, *args: Any, **kwargs: Any) -> Any:
        answer, watch = getattr(base, name)(self, other, *args, **kwargs), _watch()
        watch.picked = True
        # Comparing a value with itself is a way to ask whether it is missing.
        if other is self:
            watch.asked = True
            return answer
        if base is float:
            return (answer is True or (answer is NotImplemented and name == "__ne__")) != bool(
                watch.flips(True)
            )
        paired = name != "isin" and np.shape(other) == np.shape(self)
        return answer ^ watch.flips(_gaps(self) | (_gaps(other) if paired else False))

    return test


class WatchedFrame(pd.DataFrame):
    _constructor = property(lambda self: WatchedFrame)
    _constructor_sliced = property(lambda self: Watched)


class Watched(pd.Series):
    _constructor = property(lambda self: Watched)
    _constructor_expanddim = property(lambda self: WatchedFrame)

    def __getattribute__(self, name: str) -> Any:
        if name in _PICKS:
            _watch().picked = True
        elif name in _ASKS and _gaps(self).any():
            _watch().asked = True
        elif name in _EXITS and _gaps(self).any():
            _watch().left = True
        elif name in ("cat", "str", "dt"):
            return _Accessor(self, getattr(pd.Series(self), name))
        return super().__getattribute__(name)

    def _objects(self) -> Any:
        values, gaps = pd.Series(self).to_numpy(object, copy=True), _gaps(self)
        values[gaps] = [_Gap(math.nan)] * int(gaps.sum())
        _watch().picked = True
        _watch().handed |= bool(gaps.any())
        return values

    def __iter__(self) -> Iterator[Any]:
        return iter(self._objects())

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if dtype is not None and np.dtype(dtype).kind == "O":
            return self._objects()
        _watch().left |= bool(_gaps(self).any())
        return np.array(pd.Series(self), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        _watch().asked |= ufunc in (np.isnan, np.isfinite)
        return super().__array_ufunc__(ufunc, method, *inputs, **kwargs)

    def _each(self, name: str, function: Any, *args: Any, **kwargs: Any) -> Any:
        is_code = callable(function) and not isinstance(function, np.ufunc)
        plain = pd.Series(self._objects(), self.index, object) if is_code else pd.Series(self)
        return Watched(getattr(plain, name)(function, *args, **kwargs))

    def map(self, *args: Any, **kwargs: Any) -> Any:
        return self._each("map", *args, **kwargs)

    def apply(self, *args: Any, **kwargs: Any) -> Any:
        return self._each("apply", *args, **kwargs)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        return self.follow(super().astype(dtype, *args, **kwargs))

    def follow(self, result: Any) -> Any:
        """Watch what was made of this column. To turn a gap into a value is to test it."""
        if not (isinstance(result, pd.Series) and len(result) == len(self)):
            _watch().left |= bool(_gaps(self).any())
            return result
        flips = _watch().flips(_gaps(self) & ~_gaps(result))
        if result.dtype == bool:
            return Watched(result ^ flips)
        return Watched(result.mask(flips) if flips.any() else result)


class _Accessor:
    """``str``, ``cat`` or ``dt`` of a watched column."""

    def __init__(self, column: Watched, accessor: Any) -> None:
        self._column, self._accessor = column, accessor

    def __getattr__(self, name: str) -> Any:
        if not callable(found := getattr(self._accessor, name)):
            return self._column.follow(found)
        return lambda *args, **kwargs: self._column.follow(found(*args, **kwargs))

    def __getitem__(self, key: Any) -> Any:
        return self._column.follow(self._accessor[key])


for _name in _COMPARISONS:
    setattr(_Gap, _name, _test(float, _name))
for _name in (*_COMPARISONS, *_ORDER, "isin"):
    setattr(Watched, _name, _test(pd.Series, _name))
    setattr(WatchedFrame, _name, _test(pd.DataFrame, _name))
