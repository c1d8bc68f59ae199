"""Simulated two-phase studies, each given to the real fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.types import Alternative, BoolArray, FloatArray
from samplepower.double_sampling.glm.model import DoubleSamplingGLM
from samplepower.double_sampling.glm.planning.proportion import Proportion
from samplepower.double_sampling.glm.planning.values import PilotValues, scaled_chances
from samplepower.estimators.glm import GLM, FamilyName, link
from samplepower.inference.completions import Completions
from samplepower.inference.selection.subsample import draw, earlier_chances
from samplepower.numerics.distributions import sided
from samplepower.sampling.two_phase import Block, InMemory, Sample

# A missing value takes the residual of one of the measured rows within this many places of it.
_NEAR = 5


@dataclass(frozen=True)
class Population:
    """Complete rows, drawn in proportion to their weights, with their chances of being measured."""

    family: FamilyName
    rows: Block
    chances: FloatArray
    costly: BoolArray
    costly_endog: bool

    @classmethod
    def of_proportion(cls, values: Proportion) -> Population:
        endog, surrogate = np.array([[1.0, 1, 0, 0], [1, 0, 1, 0]])
        rows = Block(endog, np.ones((4, 1)), surrogate[:, None], None, values.cells.ravel(), None)
        return cls("binomial", rows, np.ones(4), np.array([False]), True)

    @classmethod
    def of_pilot(cls, model: DoubleSamplingGLM) -> Population:
        """The pilot's rows, with the missing values drawn once from its working models."""
        sample, measured, rng = model._sample, model._positions, np.random.default_rng(0)
        assert isinstance(sample.unmeasured, InMemory)
        weights = np.abs(sample.unmeasured.rows.weights)
        weights[measured] = sample.measured.weights
        rows = replace(sample.unmeasured.rows, weights=weights)
        completions = Completions.of(sample, sample.weights)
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
        chances = earlier_chances(model._data, sample, rows)
        rows = completions.completed(rows, values)
        return cls(sample.family, rows, chances, sample.costly, sample.costly_endog)

    @property
    def params(self) -> FloatArray:
        rows = self.rows
        glm = GLM.of(self.family, rows.exog, rows.endog, offset=rows.offset)
        return glm.fit(rows.weights).check(glm.names, "the pilot").params

    def values_like(self, planned: PilotValues) -> PilotValues:
        """The planning values of this very population."""
        everyone = np.arange(len(self.chances))
        sample = Sample.of(self.family, [""] * len(self.costly), self.rows, everyone)
        sample = replace(sample, costly=self.costly, costly_endog=self.costly_endog)
        found = PilotValues.of(sample, self.params, planned.matrix, planned.direction)
        return replace(found, chances=self.chances, unseen=0 * found.unseen)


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
            len(source.chances), total, p=source.rows.weights / source.rows.weights.sum()
        )
        rows, options = source.rows[drawn], dict[str, Any]()
        chances = scaled_chances(
            source.chances[drawn], np.full(total, 1 / total), self.nobs / total
        )
        hidden = np.ones(total, dtype=bool)
        hidden[draw(chances, self.nobs, rng) if np.ptp(chances) else slice(self.nobs)] = False
        rows.exog[np.ix_(hidden, source.costly)] = np.nan
        rows.endog[hidden & source.costly_endog] = np.nan
        if rows.strata is not None:
            options["subsample_strata"] = rows.strata
        elif np.ptp(chances):
            options["subsample_prob"] = chances
        model = DoubleSamplingGLM(
            rows.endog, rows.exog, rows.auxiliary, source.family, offset=rows.offset, **options
        )
        results = model.fit()
        pvalue = results.f_test((self.matrix, self.null)).pvalue
        difference = self.matrix[0] @ results.params.to_numpy() - self.null[0]
        return float(sided(pvalue, difference, self.alternative))
