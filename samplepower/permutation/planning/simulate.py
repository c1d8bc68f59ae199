"""Simulated finite populations, sampled and fitted."""

from __future__ import annotations

import math

import numpy as np

from samplepower.base.types import Alternative
from samplepower.numerics.distributions import sided
from samplepower.permutation.model import PermutationRegressionEstimator
from samplepower.simulation.runner import one_at_a_time

# Below this sampling fraction a simulation does not build the population.
NEGLIGIBLE = 1e-3


def simulated_pvalues(
    effect: float,
    nobs: int,
    size: float,
    rsquared: float,
    p: int,
    alternative: Alternative,
    rng: np.random.Generator,
    count: int,
) -> list[float | str]:
    population = None
    if nobs >= NEGLIGIBLE * size:
        population = rng.standard_normal((int(size), p + 1))
        population = np.linalg.qr(population - population.mean(axis=0))[0] * math.sqrt(size - 1)

    def pvalue(rng: np.random.Generator) -> float:
        if population is None:
            sample = rng.standard_normal((nobs, p + 1))
        else:
            sample = population[rng.choice(len(population), nobs, replace=False)]
        endog = (
            effect + math.sqrt(rsquared) * sample[:, 0] + math.sqrt(1 - rsquared) * sample[:, -1]
        )
        exog = sample[:, :p] if p else None
        results = PermutationRegressionEstimator(
            endog, exog, population_means=np.zeros(p), population_size=size
        ).fit()
        return float(sided(results.pvalues.iloc[0], results.params.iloc[0], alternative))

    return one_at_a_time(pvalue)(rng, count)
