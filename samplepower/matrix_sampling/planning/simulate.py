"""Simulated split questionnaires, fitted by FIML."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from samplepower.base.types import Alternative, BoolArray
from samplepower.matrix_sampling.fiml.model import MatrixSampledFIML
from samplepower.matrix_sampling.planning.population import Population


def simulated_pvalue(
    truth: Population,
    masks: BoolArray,
    counts: Any,
    pvalue: Callable[..., float],
    alternative: Alternative,
    ridge: float,
    rng: np.random.Generator,
) -> float:
    endog, exog = truth.draw(counts.sum(), rng)
    exog[:, 1:][~np.repeat(masks, counts, axis=0)] = np.nan
    results = MatrixSampledFIML(endog, exog).fit(ridge=ridge)
    if not results.converged:
        raise ValueError("The fit reached the boundary or did not converge.")
    return pvalue(results, alternative)
