"""The GLM in two phases, with its own working models and small-sample corrections."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.double_sampling.glm import outcome, predictors
from samplepower.double_sampling.glm.likelihood import Likelihood
from samplepower.estimators.glm import GLM, Solution, mean_and_variance
from samplepower.estimators.glm_replicates import GLMEstimator
from samplepower.inference.augmentation import TwoPhaseInfluence
from samplepower.inference.diagnostics.residuals import ResidualMoments
from samplepower.inference.leverage import Corrections
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.inference.working import event_size, firth
from samplepower.numerics.linalg import square_root
from samplepower.sampling.two_phase import TwoPhaseSample

#: Pseudo-observations keep a binary variance from being far too small, which is what low degrees
#: of freedom guard against. So its noise counts only by this share, set by simulation.
PADDED_NOISE = 1 / 3


@dataclass(kw_only=True)
class TwoPhaseGLM(GLMEstimator):
    """``plain`` is the measured rows' own fit. If they are separated, Firth's takes its place.

    After ``augment`` has found a maximum, ``likelihood`` is what it maximised.
    """

    glm: GLM
    is_census: bool
    plain: Solution | None = None
    likelihood: Likelihood | None = None

    def fit(self, columns: GLM, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        self.plain = found = columns.fit(weights, start)
        if found.separated and not self.is_census:
            found = firth(columns, weights, event_size(columns.family, columns.endog))
        self.solution = found.check(
            self.names, "the data" if self.is_census else "the measured rows"
        )
        return found.params

    @property
    def separating(self) -> list[str]:
        """The columns that separate the measured rows' outcomes."""
        return self.plain.culprits(self.names) if self.plain and self.plain.separated else []

    def bell_mccaffrey(self, best: TwoPhaseInfluence) -> Satterthwaite:
        """HC2's degrees of freedom, if each measured row had the variance that its family gives."""
        glm, weights = self.glm, best.sample.weights
        assert self.solution is not None
        variance = mean_and_variance(glm.family, glm.eta(self.solution.params))[1]
        rows = best.values if best.expected is None else best.expected
        if self.is_census:
            rows = glm.unit_influence(self.solution) * (weights * np.sqrt(variance))[:, None]
        basis, steady = (
            self.hat(glm, weights, self.solution.params).basis.T,
            square_root(best.predicted_cov).T,
        )
        return Satterthwaite.bell_mccaffrey(rows, basis, best.df, steady)

    def augment(
        self, sample: TwoPhaseSample, start: FloatArray, corrections: Corrections
    ) -> TwoPhaseInfluence | None:
        if sample.costly.any():
            found = predictors.estimate(self.glm, sample, start, corrections, bool(self.separating))
        else:
            found = outcome.estimate(self.glm, sample, start, corrections)
        influence, self.likelihood = found or (None, None)
        return influence


def bounded_noise(leverage: FloatArray) -> FloatArray:
    """How noisy each row's part in the variance is, for an outcome with two values.

    Leverage adds noise up to a half. Beyond that the pseudo-observations, which are fixed, take
    over: for a row alone in its category they exceed the most that such an outcome can vary.
    """
    spare = np.maximum(1 - leverage, 0.01)
    return PADDED_NOISE * np.minimum(1 / spare, 4 * spare)


def noise_of(best: TwoPhaseInfluence) -> FloatArray:
    """How noisy each measured row's part in the variance is, for Satterthwaite's rule."""
    noise = 1 / np.maximum(1 - best.leverage, 0.1)
    if best.resid is not None and not best.sample.is_census:
        # The variance of heavy-tailed residuals is less well known.
        return noise * max(1 + ResidualMoments.of(best.resid).kurtosis / 2, 1)
    if best.unseen is None:
        return noise
    return PADDED_NOISE * noise if best.sample.costly.any() else bounded_noise(best.leverage)
