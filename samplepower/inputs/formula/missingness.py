"""What a step of a formula does with a missing value: see to it, pass it on, or hide it.

Python answers ``nan > 0`` with False, which would turn an unmeasured row into a measured one.
"""

from __future__ import annotations

import dis
import types
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

#: Functions and methods that are written for missing values, as are NumPy's ``nanmean`` and kin.
_HANDLES = frozenset(
    {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite", "count", "dropna"}
    | {"fillna", "combine_first", "ffill", "bfill", "interpolate", "fmax", "fmin"}
)
_TESTS = frozenset(
    {"eq", "ne", "lt", "le", "gt", "ge", "isin", "between", "contains", "startswith", "endswith"}
    | {"equal", "not_equal", "less", "less_equal", "greater", "greater_equal", "isclose", "match"}
    | {"digitize", "searchsorted", "astype", "where", "select", "get_dummies", "codes", "get"}
)
_TESTING_BUILTINS = frozenset({"bool", "int", "str", "repr", "format", "max", "min"})
_LIBRARIES = frozenset({"numpy", "pandas", "scipy", "patsy", "math", "samplepower"})
#: Code with one of these words means to make missing values.
MAKES_MISSING = frozenset({"nan", "NA", "None", "mask", "where", "to_numeric"})


def handles(word: str) -> bool:
    """Whether the function or method of this name sees to missing values itself."""
    return word in _HANDLES or (word.startswith("nan") and word != "nan")


@lru_cache(maxsize=1024)
def words_of(code: types.CodeType) -> frozenset[str]:
    """The names that compiled code uses, with "Compare" if it tests a value."""
    words = set(code.co_names)
    for each in dis.get_instructions(code):
        is_branch = each.opname in ("COMPARE_OP", "CONTAINS_OP") or "_IF_" in each.opname
        is_global = each.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        if is_branch or (is_global and each.argval in _TESTING_BUILTINS):
            words.add("Compare")
    inner = (words_of(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return frozenset(words | ({"Compare"} if words & _TESTS else set())).union(*inner)


def _helpers(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__globals__.get(name) for name in words_of(function.__code__))
    yield from (cell.cell_contents for cell in function.__closure__ or ())


def own_words(function: Any, depth: int = 3) -> frozenset[str] | None:
    """The words in a function of the caller's and in its helpers; None for a library's function."""
    function = getattr(function, "pyfunc", getattr(function, "func", function))
    function = getattr(function, "__func__", function)
    module = getattr(function, "__module__", None) or type(function).__module__
    if isinstance(function, types.FunctionType) and function.__module__ is None:
        module = "<formula>"
    if isinstance(function, np.ufunc) or module.partition(".")[0] in _LIBRARIES:
        return None
    if module == "builtins" and not isinstance(function, types.FunctionType):
        tests = getattr(function, "__name__", "") in _TESTING_BUILTINS
        return frozenset({"Compare"}) if tests else None
    if not isinstance(function, types.FunctionType):
        return frozenset({"Compare"})
    helpers = [each for each in _helpers(function) if callable(each)] if depth else []
    named = {getattr(each, "__name__", "") for each in helpers}
    inner = (own_words(each, depth - 1) or () for each in helpers)
    return words_of(function.__code__).union(named, *inner)
