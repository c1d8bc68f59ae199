"""Checks of scalar arguments and options."""

from __future__ import annotations

import math
import numbers
from typing import Any, get_args

import numpy as np

from samplepower.base.errors import listed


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
