"""The names in a formula that are not columns, and how they are kept for later."""

from __future__ import annotations

import builtins
import copy
import importlib
import types
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from samplepower.base.storage import stored
from samplepower.inputs.formula.transforms import hinge

#: Names that every formula can use.
FORMULA_NAMES: dict[str, Any] = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    "hinge": hinge,
    "np": np,
    "pd": pd,
}
_SCALARS = (int, float, str, range, np.generic, pd.Timestamp, pd.Timedelta, type(None))
_TABLES = (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.api.extensions.ExtensionArray)


@stored("reference")
@dataclass(frozen=True)
class Reference:
    """A module, or an object in one, that a formula uses. Only its name is saved."""

    module: str
    name: str
    live: Any = field(default=None, metadata={"saved": False})

    def resolve(self) -> Any:
        if self.live is not None:
            return self.live
        try:
            found = importlib.import_module(self.module)
            for part in filter(None, self.name.split(".")):
                found = getattr(found, part)
        except (ImportError, AttributeError, ValueError):
            raise ValueError(
                f"The formula uses {self.name or self.module!r}, which is saved by name only and "
                f"cannot be imported from {self.module!r}. Define it there, or pass the design "
                "matrix with transform=False."
            ) from None
        return found


def is_standard(name: str) -> bool:
    """Whether a name has a meaning in every formula."""
    return name in FORMULA_NAMES or hasattr(builtins, name)


def recall(names: dict[str, Any], key: str, name: str) -> Any:
    """The value kept under ``key``, or else the standard meaning of ``name``."""
    value = names.get(key, FORMULA_NAMES.get(name, getattr(builtins, name, None)))
    return value.resolve() if isinstance(value, Reference) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return _is_plain(list(value.items()))
    if isinstance(value, list | tuple | set | frozenset):
        return all(_is_plain(item) for item in value)
    return isinstance(value, _SCALARS + _TABLES)


def remember(value: Any, *, by_name: bool = False) -> Any:
    """A copy of a value that can be saved, or else a ``Reference`` to it."""
    if _is_plain(value) and not (by_name and isinstance(value, _TABLES)):
        return copy.deepcopy(value)
    if isinstance(value, types.ModuleType):
        return Reference(value.__name__, "", value)
    module = getattr(value, "__module__", "") or ""
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", repr(type(value)))
    if isinstance(value, np.ufunc):
        module = "numpy" if getattr(np, value.__name__, None) is value else "scipy.special"
    return Reference(module, str(name), value)
