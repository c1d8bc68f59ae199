"""Simulated means of PSUs, and their test."""

from __future__ import annotations

import math

import numpy as np

from samplepower.base.types import Alternative
from samplepower.numerics.distributions import f_sf, sided


def simulated_pvalues(
    shift: float,
    ratio: float,
    n_psus: int,
    alternative: Alternative,
    rng: np.random.Generator,
    size: int,
) -> list[float | str]:
    """A single PSU stands for a variance that is known."""
    means = shift + math.sqrt(n_psus) * rng.standard_normal((size, n_psus))
    errors = means.std(axis=1, ddof=1) / math.sqrt(n_psus) if n_psus > 1 else 1.0
    statistics = means.mean(axis=1) / (ratio * errors)
    return sided(f_sf(statistics**2, 1, n_psus - 1 or math.inf), statistics, alternative).tolist()
