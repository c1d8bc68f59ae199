"""What the models share when they choose robust errors, or doubt their intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.types import BoolArray


def is_adjusted(cov_type: str, small_sample: bool | None, *, default: bool) -> bool:
    """Whether a fit's robust errors get their small-sample adjustments."""
    if small_sample not in (None, True, False):
        raise TypeError(f"small_sample must be True, False or None; got {small_sample!r}.")
    if small_sample and cov_type == "cluster":
        raise ValueError("small_sample=True needs independent rows, not cov_type='cluster'.")
    return cov_type.startswith("HC") and (default if small_sample is None else bool(small_sample))


def robust_note(reason: str) -> str:
    return f"The standard errors are robust, and adjusted for small samples, because {reason}."


def two_values_reason(name: str) -> str:
    return f"{name!r} has two values, so its variance cannot be constant"


def unequal_reason(name: str) -> str:
    return f"the variance of {name!r} does not look constant"


def skew_doubts(
    name: str, skewness: float, nobs: int, estimates: Sequence[str], lopsided: BoolArray
) -> list[str]:
    """A warning for the ``estimates`` that are ``lopsided``, if any is."""
    if not lopsided.any():
        return []
    named = listed((estimates[j] for j in np.flatnonzero(lopsided).tolist()), 3)
    return [
        f"{name!r} is too skewed for {nobs:,} rows (its residuals have skewness {skewness:.1f}), "
        f"so the interval of {named} may miss more often than it says. Measure more rows, or fit a "
        "transform that is less skewed, such as np.log1p of a positive variable."
    ]
