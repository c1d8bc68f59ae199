"""Choose and run the estimator that a two-phase sample needs."""

from __future__ import annotations

from dataclasses import dataclass

from samplepower.double_sampling.glm import outcome, predictors
from samplepower.estimators.glm import Solution
from samplepower.inference.augmentation import Corrections, Estimate, weighted_estimate
from samplepower.inference.working import event_size, firth
from samplepower.sampling.two_phase import Sample


@dataclass(frozen=True)
class Estimates:
    """The estimate, and that of the subsample ``alone``, which a separated one does not have.

    ``plain`` is the attempt at the latter. If not ``augmented``, the surrogates were not used.
    """

    best: Estimate
    alone: Estimate | None
    plain: Solution
    augmented: bool


def estimate(sample: Sample, corrections: Corrections) -> Estimates:
    glm, weights = sample.glm, sample.weights
    plain = start = glm.fit(weights)
    if sample.is_census:
        alone = weighted_estimate(sample, plain.check(sample.names), corrections)
        return Estimates(alone, alone, plain, False)
    if plain.separated:
        start = firth(glm, weights, event_size(sample.family, sample.measured.endog))
    start.check(sample.names, "the measured rows")
    alone = weighted_estimate(sample, start, corrections)
    method = predictors if sample.costly.any() else outcome
    best = method.estimate(sample, start.params, corrections)
    return Estimates(best or alone, None if plain.separated else alone, plain, best is not None)
