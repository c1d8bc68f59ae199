"""Checks of arguments and options."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import pandas as pd

from samplepower.base.errors import listed
from samplepower.base.types import FloatArray


def check_option(name: str, value: object, options: Any) -> None:
    """Refuse a value that is not a member of the ``Literal`` type ``options``."""
    allowed = get_args(options)
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {listed(allowed, 12)}; got {value!r}.")


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    infinite: bool = False,
) -> float:
    """Return ``value`` as a float, after checking that it is one number within the limits."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a single number; got {value!r}.")
    number = float(value)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{name} must be a finite number; got {number}.")
    if (
        (above is not None and number <= above)
        or (at_least is not None and number < at_least)
        or (below is not None and number >= below)
        or (at_most is not None and number > at_most)
    ):
        limits = {"above": above, "at least": at_least, "below": below, "at most": at_most}
        wanted = " and ".join(f"{word} {x:g}" for word, x in limits.items() if x is not None)
        raise ValueError(f"{name} must be {wanted}; got {number:g}.")
    return number


def check_count(name: str, value: Any, *, at_least: int = 1, at_most: int | None = None) -> int:
    """Return ``value`` as an int, after checking that it is a whole number within the limits."""
    number = check_number(name, value, at_least=at_least, at_most=at_most)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number; got {number:g}. Round it up.")
    return int(number)


def check_probability(name: str, value: Any) -> float:
    """Return a level or a power, which lies strictly between 0 and 1."""
    return check_number(name, value, above=0, below=1)


def by_name(argument: str, values: Any, names: list[str]) -> FloatArray:
    """A dict or Series with exactly these keys, as an array in their order."""
    if not isinstance(values, Mapping | pd.Series):
        raise TypeError(
            f"{argument} must be a dict or Series by name; got {type(values).__name__}."
        )
    values = dict(values)
    absent, unknown = [n for n in names if n not in values], [n for n in values if n not in names]
    if absent or unknown:
        fault = f"has the unknown name {listed(unknown)}" if unknown else f"lacks {listed(absent)}"
        raise ValueError(f"{argument} {fault}. It needs one value for each of {listed(names, 12)}.")
    return np.array([check_number(f"{argument}[{name!r}]", values[name]) for name in names])


def by_name_or_order(argument: str, values: Any, names: list[str]) -> FloatArray:
    """As ``by_name``, but a plain sequence is taken in the order of ``names``."""
    if not isinstance(values, Mapping | pd.Series):
        if np.size(values) != len(names):
            raise ValueError(f"{argument} needs one value for each of {listed(names, 12)}.")
        values = dict(zip(names, np.ravel(values), strict=True))
    return by_name(argument, values, names)


def check_covariance(name: str, matrix: FloatArray) -> FloatArray:
    """Return a square matrix, after checking that it is symmetric and positive definite."""
    spread = np.sqrt(np.abs(np.diag(matrix)))
    if np.isfinite(matrix).all() and spread.all():
        scaled = matrix / np.outer(spread, spread)
        if np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > 1e-12:
            return matrix
    raise ValueError(f"{name} must be symmetric and positive definite, with no missing value.")
