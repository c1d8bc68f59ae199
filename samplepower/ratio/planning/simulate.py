"""Simulated experiments on one design, and the exact test on each."""

from __future__ import annotations

import numpy as np

from samplepower.base.types import Alternative, FloatArray
from samplepower.numerics.distributions import f_sf, sided
from samplepower.ratio.planning.values import Truth


def simulated_pvalues(
    truth: Truth,
    exog: FloatArray,
    effect_size: float,
    alternative: Alternative,
    rng: np.random.Generator,
    size: int,
) -> list[float | str]:
    """Fit ``size`` simulated outcomes on one design at once, and run the exact test on each."""
    basis, triangle = np.linalg.qr(exog)
    endog = exog @ truth.params + truth.sigma * rng.standard_normal((size, len(exog)))
    projected, df = endog @ basis, exog.shape[0] - exog.shape[1]
    scales = np.square(endog - projected @ basis.T).sum(axis=1) / df
    direction = np.linalg.solve(triangle.T, truth.contrast(effect_size))
    statistics = projected @ direction / np.sqrt(scales * (direction @ direction))
    return sided(f_sf(statistics**2, 1, df), statistics, alternative).tolist()
