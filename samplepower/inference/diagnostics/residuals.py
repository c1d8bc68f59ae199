"""What the models share when they choose robust errors, or doubt their intervals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from samplepower.base.errors import listed, warn
from samplepower.base.types import BoolArray, FloatArray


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
    name: str,
    skewness: float,
    nobs: int,
    estimates: Sequence[str],
    lopsided: BoolArray,
    *,
    transformable: bool = True,
) -> list[str]:
    """A warning for the ``estimates`` that are ``lopsided``, if any is."""
    if not lopsided.any():
        return []
    named = listed((estimates[j] for j in np.flatnonzero(lopsided).tolist()), 3)
    transform = ", or fit a transform that is less skewed, such as np.log1p of a positive variable"
    return [
        f"{name!r} is too skewed for {nobs:,} rows (its residuals have skewness {skewness:.1f}), "
        f"so the interval of {named} may miss more often than it says. Measure more rows"
        f"{transform * transformable}."
    ]


def warn_of_few_weighted_rows(weights: FloatArray, k: int) -> list[str]:
    """Warn if unequal sampling weights leave linearisation too few rows for ``k`` coefficients."""
    effective = weights.sum() ** 2 / (weights @ weights)
    if effective >= min(20 + 3 * k, len(weights) / 1.2):
        return []
    note = (
        f"With their unequal weights the {len(weights):,} measured rows count as {effective:.0f}, "
        "and linearised standard errors from so few are too small. The jackknife's are not: use "
        "design=design.to_replicates(data, 'jackknife')."
    )
    warn(note)
    return [note]
