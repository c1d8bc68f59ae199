"""How much is still unknown about each row's influence on some contrasts, until it is measured."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.glm import inverse_link, mean_and_variance
from samplepower.inference.augmentation import Corrections
from samplepower.inference.completions import OUTCOME, Completions
from samplepower.inference.working import Working, fit_working
from samplepower.numerics.linalg import square_root
from samplepower.sampling.two_phase import Block, Sample

_Variance = Callable[[Block, FloatArray], FloatArray]


@dataclass(frozen=True, kw_only=True)
class Hedged(Working):
    """A logistic working model whose chances are averaged over the noise in its coefficients.

    ``root`` times its transpose is their covariance. The average is the usual probit approximation.
    """

    root: FloatArray

    @classmethod
    def of(
        cls,
        model: Working,
        values: FloatArray,
        features: FloatArray,
        weights: FloatArray,
        offset: FloatArray | None,
    ) -> Hedged:
        fit = model.residuals(values, features, offset, weights, Corrections())
        cov = (fit.sensitivity.T * (model.size * fit.variance)) @ fit.sensitivity
        root = square_root(cov)
        # Doubt of how steep a sharp surrogate is would only blur it, so that direction is left out.
        steeper = np.linalg.lstsq(root, model.params, rcond=1e-8)[0]
        steeper /= np.linalg.norm(steeper) or 1
        return cls(**vars(model), root=root - np.outer(root @ steeper, steeper))

    def _eta(self, features: FloatArray, offset: FloatArray | None) -> FloatArray:
        moves = self.root.T @ features
        doubt = np.einsum("ji,ji->i", moves, moves)
        return super()._eta(features, offset) / np.sqrt(1 + np.pi / 8 * doubt)


def _outcome_variance(model: Working, predicted: FloatArray, sample: Sample) -> _Variance:
    """The outcome's variance as a function of its prediction."""
    if model.family == "binomial":
        low, high, size = model.origin, model.origin + model.span, model.size
        return lambda rows, mean: size * (mean - low) * (high - mean)
    sizes, weights = np.abs(sample.measured.endog - predicted), sample.weights
    if not np.ptp(sizes) > 1e-10 * np.ptp(sample.measured.endog):
        return lambda rows, mean: np.full(len(mean), np.mean(sizes**2))
    # Absolute residuals are far steadier than squared ones.
    trend = fit_working("poisson", sizes / sizes.mean(), [], predicted[:, None], None, weights)

    def shape(mean: FloatArray) -> FloatArray:
        return np.square(trend.predict(trend.features([], mean[:, None]), None))

    spare = max(1 - len(model.params) / sample.nobs, 0.1)
    scale = (weights @ sizes**2) / (weights @ shape(predicted)) / spare
    return lambda rows, mean: scale * shape(mean)


def _with_linear_misfit(variance: _Variance, completions: Completions, sample: Sample) -> _Variance:
    """Add what a linear working model misses of a two-valued outcome's mean."""
    rows, root = sample.measured, np.sqrt(sample.weights)
    features = completions.models[OUTCOME].features
    built = features(completions.base(rows), rows.auxiliary)
    slopes = np.linalg.lstsq((built * root).T, rows.endog * root, rcond=None)[0]

    def total(rows: Block, mean: FloatArray) -> FloatArray:
        line = slopes @ features(completions.base(rows), rows.auxiliary)
        return variance(rows, mean) + np.square(mean - line)

    return total


@dataclass(frozen=True)
class Spread:
    """Working models of the costly columns, and ``loadings`` that take a score to the contrasts."""

    sample: Sample
    params: FloatArray
    loadings: FloatArray
    completions: Completions
    outcome_variance: _Variance | None

    @classmethod
    def of(cls, sample: Sample, params: FloatArray, matrix: FloatArray, linear: bool) -> Spread:
        """With ``linear``, the next fit will be least squares whatever the outcome's values."""
        rows, whitening = sample.measured, sample.glm.whitening
        completions, variance = Completions.of(sample, sample.weights), None
        if (model := completions.models.get(OUTCOME)) is not None:
            variance = _outcome_variance(model, completions.predicted(rows)[OUTCOME], sample)
            if linear and model.family == "binomial":
                variance = _with_linear_misfit(variance, completions, sample)

        def information(block: Block) -> FloatArray:
            columns = whitening.columns(block.exog)
            slope = mean_and_variance(sample.family, block.shifted(block.exog @ params))[1]
            return (columns * (slope * block.weights)) @ columns.T

        # Every row shows the predictors far better than a small pilot does.
        (cheap,) = sample.unmeasured.total(
            lambda block: [
                sum(map(information, completions(block) if sample.costly.any() else [block]))
            ]
        )
        loadings = np.linalg.solve(cheap + information(rows), (matrix @ whitening.inverse).T)
        return cls(sample, params, whitening.inverse @ loadings, completions, variance)

    def hedged(self) -> Spread:
        """The same without faith in a small pilot's slopes, which would starve some rows."""
        rows, weights, completions = self.sample.measured, self.sample.weights, self.completions
        base, observed = completions.base(rows), completions.observed(rows)
        models = {
            j: Hedged.of(
                model, observed[j], model.features(base, rows.auxiliary), weights, rows.offset
            )
            for j, model in completions.models.items()
            if model.family == "binomial"
        }
        return replace(self, completions=replace(completions, models=completions.models | models))

    def _parts(self, rows: Block) -> tuple[FloatArray, FloatArray]:
        mean = inverse_link(self.sample.family, rows.shifted(rows.exog @ self.params))
        return self.loadings.T @ rows.exog.T, rows.endog - mean

    def _versions(self, rows: Block) -> Iterator[Block]:
        return self.completions(replace(rows, weights=np.ones(len(rows.endog))))

    def moments(self, rows: Block) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each row's influence given its cheap columns, by contrast."""
        mean = square = np.zeros((1, 1))
        for version in self._versions(rows):
            unit, resid = self._parts(version)
            own = 0 if self.outcome_variance is None else self.outcome_variance(rows, version.endog)
            mean = mean + unit * (resid * version.weights)
            square = square + unit**2 * ((resid**2 + own) * version.weights)
        return mean * rows.weights, np.maximum(square - np.square(mean), 0) * rows.weights**2

    @property
    def observed(self) -> FloatArray:
        """The measured rows' influence (contrast, row), if every row were measured."""
        unit, resid = self._parts(rows := self.sample.measured)
        return unit * (resid * rows.weights)
