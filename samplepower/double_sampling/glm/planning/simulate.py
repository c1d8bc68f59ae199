"""Simulated two-phase studies, each given to the real fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from samplepower.base.types import Alternative, BoolArray, FloatArray
from samplepower.double_sampling.glm.model import DoubleSamplingGLM
from samplepower.double_sampling.glm.planning.proportion import Proportion
from samplepower.double_sampling.glm.planning.values import PilotValues, scaled_prob
from samplepower.estimators.glm import GLM, FamilyName, link
from samplepower.inference.completions import Completions
from samplepower.inference.selection.subsample import draw, inclusion_probabilities
from samplepower.inputs.frames.rows import rows_of_arrays
from samplepower.inputs.partitions.source import Arrays, Block
from samplepower.numerics.distributions import sided
from samplepower.sampling.two_phase import TwoPhaseSample

# A missing value takes the residual of one of the measured rows within this many places of it.
_NEAR = 5


@dataclass(frozen=True)
class Population:
    """Complete rows, drawn in proportion to their weights, with their inclusion probabilities."""

    family: FamilyName
    rows: Block
    prob: FloatArray
    costly: BoolArray
    costly_endog: bool

    @classmethod
    def of_proportion(cls, values: Proportion) -> Population:
        endog, surrogate = np.array([[1.0, 1, 0, 0], [1, 0, 1, 0]])
        rows = Block(endog, np.ones((4, 1)), surrogate[:, None], values.cells.ravel())
        return cls("binomial", rows, np.ones(4), np.array([False]), True)

    @classmethod
    def of_pilot(cls, model: DoubleSamplingGLM) -> Population:
        """The pilot's rows, with the missing values drawn once from its working models."""
        data, sample, rng = model._data, model._sample, np.random.default_rng(0)
        rows, measured = replace(sample.held, weights=np.abs(sample.held.weights)), sample.positions
        completions = Completions.of(sample, sample.weights, data.exog_names, data.family)
        observed, values = completions.observed(sample.measured), completions.predicted(rows)
        for j, mean in values.items():
            working = completions.models[j]
            order = np.argsort(mean[measured])
            places = rng.integers(-_NEAR, _NEAR, len(mean))
            places += np.searchsorted(mean[measured][order], mean)
            donors = order[np.clip(places, 0, len(order) - 1)]
            if working.family == "gaussian":
                values[j] = mean + (observed[j] - mean[measured])[donors]
            elif working.family == "binomial" and len(np.unique(observed[j])) == 2:
                ones = rng.random(len(mean)) * working.span < mean - working.origin
                values[j] = working.origin + working.span * ones
            else:
                values[j] = observed[j][donors]
            values[j][measured] = observed[j]
        prob = inclusion_probabilities(sample)
        rows = replace(completions.completed(rows, values), prob=None)
        return cls(data.family, rows, prob, sample.costly, sample.costly_endog)

    @cached_property
    def glm(self) -> GLM:
        return GLM.of(self.family, self.rows.exog, self.rows.endog, offset=self.rows.offset)

    @property
    def params(self) -> FloatArray:
        return self.glm.fit(self.rows.weights).check(self.glm.names, "the pilot").params

    def values_like(self, planned: PilotValues) -> PilotValues:
        """The planning values of this very population."""
        source = Arrays(self.rows, rows_of_arrays(self.prob))
        sample = replace(
            TwoPhaseSample.of(source), costly=self.costly, costly_endog=self.costly_endog
        )
        found = PilotValues.of(self.glm, sample, self.params, planned.matrix, planned.direction)
        return replace(found, prob=self.prob, unseen=0 * found.unseen)


@dataclass(frozen=True)
class Study:
    """Draws one study from the population, and tests that ``matrix @ params`` is ``null``."""

    population: Population
    nobs: int
    nobs_total: int
    matrix: FloatArray
    null: FloatArray
    alternative: Alternative

    @classmethod
    def of_proportion(
        cls, values: Proportion, effect: float, nobs: int, total: int, alternative: Alternative
    ) -> Study:
        null = link("binomial", np.clip([values.prevalence - effect], 1e-300, 1 - 1e-16))
        return cls(Population.of_proportion(values), nobs, total, np.eye(1), null, alternative)

    def __call__(self, rng: np.random.Generator) -> float:
        source, total = self.population, self.nobs_total
        drawn = rng.choice(
            len(source.prob), total, p=source.rows.weights / source.rows.weights.sum()
        )
        rows, options = source.rows[drawn], dict[str, Any]()
        prob = scaled_prob(source.prob[drawn], np.full(total, 1 / total), self.nobs / total)
        hidden = np.ones(total, dtype=bool)
        hidden[draw(prob, self.nobs, rng) if np.ptp(prob) else slice(self.nobs)] = False
        rows.exog[np.ix_(hidden, source.costly)] = np.nan
        rows.endog[hidden & source.costly_endog] = np.nan
        if rows.strata is not None:
            options["subsample_strata"] = rows.strata
        elif np.ptp(prob):
            options["subsample_prob"] = prob
        model = DoubleSamplingGLM(
            rows.endog, rows.exog, rows.auxiliary, source.family, offset=rows.offset, **options
        )
        results = model.fit()
        pvalue = results.f_test((self.matrix, self.null)).pvalue
        difference = self.matrix[0] @ results.params.to_numpy() - self.null[0]
        return float(sided(pvalue, difference, self.alternative))
