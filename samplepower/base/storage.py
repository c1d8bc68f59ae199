"""Saving as plain values.

A saved object is a pickle of one call, ``samplepower.base.storage.restore(state)``. The state holds
built-in values, NumPy arrays and a format number, so it does not depend on the version of pandas,
patsy or statsmodels. The names given to ``stored``, and the fields of the classes that carry them,
are the format: changing one needs a new ``FORMAT``, and a class method ``_upgraded`` that is given
the saved fields and their format. A new class, or a new field with a default, needs no migration.
It still takes a new ``FORMAT``, so that an older release says to upgrade.
"""

from __future__ import annotations

import dataclasses
import datetime
import decimal
import os
import pickle
from collections.abc import Callable
from typing import IO, Any, TypeVar

import numpy as np
import pandas as pd

FORMAT = 3

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, Any] = {}
_NAMES: dict[type, str] = {}
_PLAIN = (bool, int, float, complex, str, bytes, decimal.Decimal, datetime.date, range, type(None))


def stored(name: str) -> Callable[[_Class], _Class]:
    """Register a dataclass, or a class with ``_constructor_state``, under a permanent name."""

    def register(cls: _Class) -> _Class:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return register


def _tagged(tag: str, **content: Any) -> dict[str, Any]:
    return {"$": tag, **{key: encode(value) for key, value in content.items()}}


def _encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(j) for j in range(index.nlevels)]
        return _tagged("multiindex", arrays=levels)
    if isinstance(index, pd.RangeIndex):
        return _tagged("index", data=range(index.start, index.stop, index.step), name=index.name)
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
    return _tagged("index", data=index.to_numpy() if plain else index.tolist(), name=index.name)


def encode(value: Any) -> Any:
    """Turn a value into built-in values and NumPy arrays."""
    name = next((_NAMES[cls] for cls in type(value).__mro__ if cls in _NAMES), None)
    if name is not None and dataclasses.is_dataclass(value):
        saved = [f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True)]
        return _tagged(name, **{key: getattr(value, key) for key in saved})
    if name is not None:
        return _tagged(name, **value._constructor_state())
    if isinstance(value, np.ndarray):
        return _tagged("objects", items=value.tolist()) if value.dtype.kind == "O" else value
    if isinstance(value, np.generic):
        return value if value.dtype.kind in "mM" else value.item()
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(encode(item) for item in value)
    if isinstance(value, dict):
        return _tagged("dict", items=list(value.items()))
    if isinstance(value, pd.Index):
        return _encode_index(value)
    if isinstance(value, pd.Interval):
        return _tagged("interval", left=value.left, right=value.right, closed=value.closed)
    if isinstance(value, pd.Timestamp):
        zone = None if value.tz is None else str(value.tz)
        return _tagged("timestamp", ts_input=value.isoformat(), tz=zone)
    if isinstance(value, pd.Period):
        return _tagged("period", ordinal=value.ordinal, freq=value.freqstr)
    if isinstance(value, pd.Timedelta):
        return _tagged("timedelta", value=value.isoformat())
    if isinstance(value, set | frozenset):
        return _tagged("set", items=list(value))
    if isinstance(value, pd.Categorical):
        return _tagged(
            "categorical", codes=value.codes, categories=value.categories, ordered=value.ordered
        )
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _tagged("objects", items=value.tolist())
    if isinstance(value, pd.Series):
        plain = isinstance(value.dtype, np.dtype)
        data = value.to_numpy() if plain else value.array
        return _tagged("series", data=data, index=value.index, name=value.name)
    if isinstance(value, pd.DataFrame):
        return _tagged("frame", columns=[column for _, column in value.items()])
    if value is pd.NA or value is pd.NaT:
        return None
    # What remains is a label of some other type, which is kept as its text.
    return value if type(value) in _PLAIN else str(value)


def _timestamp(ts_input: str, tz: str | None) -> pd.Timestamp:
    moment = pd.Timestamp(ts_input)
    return moment if tz is None else moment.tz_convert(tz)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "dict": lambda items: dict(items),
    "objects": lambda items: np.array(items, dtype=object),
    "index": lambda data, name: pd.Index(data, name=name, tupleize_cols=False),
    "multiindex": pd.MultiIndex.from_arrays,
    "interval": pd.Interval,
    "timestamp": _timestamp,
    "period": pd.Period,
    "timedelta": pd.Timedelta,
    "set": lambda items: set(items),
    "categorical": pd.Categorical.from_codes,
    "series": pd.Series,
    "frame": lambda columns: pd.concat(columns, axis=1),
}


def decode(value: Any, version: int = FORMAT) -> Any:
    """Invert ``encode``, as it was in some format."""
    if isinstance(value, list | tuple):
        return type(value)(decode(item, version) for item in value)
    if not isinstance(value, dict):
        return value
    content = {key: decode(item, version) for key, item in value.items() if key != "$"}
    if value["$"] in _BUILDERS:
        return _BUILDERS[value["$"]](**content)
    cls = _CLASSES[value["$"]]
    content = cls._upgraded(content, version) if hasattr(cls, "_upgraded") else content
    return getattr(cls, "_from_state", cls)(**content)


def reduce(value: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """What ``__reduce__`` returns for a model or a result."""
    return restore, ({"format": FORMAT, "content": encode(value)},)


def _copied(value: Any) -> Any:
    """What saving and loading would give, with the parts that cannot be saved shared."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = [f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True)]
        return dataclasses.replace(value, **{key: _copied(getattr(value, key)) for key in fields})
    if isinstance(value, Copyable):
        state = _copied(value._constructor_state())
        return getattr(value, "_from_state", type(value))(**state)
    if isinstance(value, dict):
        return {key: _copied(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_copied(item) for item in value]
    return value.copy(order="K") if isinstance(value, np.ndarray) else value


class Copyable:
    """Copies that keep what a saved file cannot, such as a formula's local functions."""

    def _constructor_state(self) -> dict[str, Any]:
        raise NotImplementedError

    def __copy__(self) -> Any:
        return getattr(self, "_from_state", type(self))(**self._constructor_state())

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return _copied(self)


def restore(state: dict[str, Any]) -> Any:
    """Rebuild a saved object. Saved files call this function by name, so it must never move."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This file has format {state['format']}, and this version of samplepower reads "
            f"formats up to {FORMAT}. Upgrade samplepower."
        )
    return decode(state["content"], state["format"])


def save(value: Any, fname: str | os.PathLike[str] | IO[bytes]) -> None:
    # Pickle first, so that a failure cannot truncate an existing file.
    content = pickle.dumps(value, protocol=4)
    if isinstance(fname, str | os.PathLike):
        with open(fname, "wb") as file:
            file.write(content)
    else:
        fname.write(content)


def load(fname: str | os.PathLike[str] | IO[bytes]) -> Any:
    """Open a result written by ``results.save``.

    The file is a pickle, and a pickle can run code: open only files from a source that you trust.
    """
    if isinstance(fname, str | os.PathLike):
        with open(fname, "rb") as file:
            return pickle.load(file)
    return pickle.load(fname)


def class_named(name: str) -> Any:
    """The class that is ``stored`` under a name."""
    return _CLASSES[name]
