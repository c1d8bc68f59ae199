"""The GLM as an ``Estimator``, with Newton's method for every replicate at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.glm import GLM, Solution, expected_variance, mean_and_variance
from samplepower.estimators.protocol import Hat

# With more coefficients, the products of all pairs of columns cost more than separate fits.
_WIDEST = 30
_MAX_STEPS = 8
# The error left in a replicate, as a share of its distance from the full fit.
_TOLERANCE = 1e-8
_BLOCK = 64_000


def _sums(glm: GLM, replicates: Any, points: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Each replicate's score and information, at its own row of ``points`` or at the only one."""
    count, k = replicates.shape[1], len(glm.columns)
    first, second = np.triu_indices(k)
    scores, packed = np.zeros((count, k)), np.zeros((count, len(first)))
    for rows, weights in replicates.blocks(_BLOCK if len(points) > 1 else 4 * _BLOCK):
        columns = glm.columns[:, rows]
        eta = points @ columns
        if glm.offset is not None:
            eta += glm.offset[rows]
        mean, variance = mean_and_variance(glm.family, eta)
        resid, pairs = glm.endog[rows] - mean, columns[first] * columns[second]
        if len(points) == 1:
            scores += weights @ (columns * resid).T
            packed += weights @ (pairs * variance).T
        else:
            resid *= weights
            variance *= weights
            scores += resid @ columns.T
            packed += variance @ pairs.T
    information = np.empty((count, k, k))
    information[:, first, second] = information[:, second, first] = packed
    return scores, information


@dataclass
class GLMEstimator:
    """Its columns are a ``GLM``. It keeps the ``solution`` of the last fit that had no start."""

    names: list[str]
    solution: Solution | None = None

    def fit(self, columns: GLM, weights: FloatArray, start: FloatArray | None = None) -> FloatArray:
        if start is not None:
            found = columns.fit(weights, start, last_step=1e-5)
            return found.check(self.names, "the rows that have weight").params
        self.solution = columns.fit(weights).check(self.names)
        return self.solution.params

    def solved(self, columns: GLM, weights: FloatArray, params: FloatArray) -> Solution:
        kept = self.solution
        return kept if kept and kept.params is params else columns.fit(weights, params)

    def influence(self, columns: GLM, weights: FloatArray, params: FloatArray) -> FloatArray:
        return columns.influence(self.solved(columns, weights, params), weights)

    def hat(self, columns: GLM, weights: FloatArray, params: FloatArray) -> Hat:
        found = self.solved(columns, weights, params)
        mean, variance = mean_and_variance(columns.family, columns.eta(params))
        resid, whitened = columns.endog - mean, (columns.whitening.factor @ found.root).T
        usual = weights * np.sqrt(expected_variance(variance, resid, weights))
        return Hat(
            whitened @ columns.columns * np.sqrt(np.abs(weights) * variance),
            resid / np.sqrt(np.maximum(variance, 1e-300)),
            columns.unit_influence(found) * usual[:, None],
        )

    def fit_replicates(self, glm: GLM, replicates: Any, params: FloatArray) -> FloatArray:
        """The coefficients (replicate, k), with NaN for a replicate that needs ``fit``."""
        count, start = replicates.shape[1], glm.whitening.factor @ params
        if len(params) > _WIDEST:
            return np.full((count, len(params)), np.nan)
        points, failed = start[None], np.zeros(count, dtype=bool)
        for n_steps in range(_MAX_STEPS):
            with np.errstate(all="ignore"):
                scores, information = _sums(glm, replicates, points)
            failed |= ~np.isfinite(information).all(axis=(1, 2))
            information[failed] = np.eye(len(params))
            spectrum = np.linalg.eigvalsh(information)
            failed |= spectrum[:, 0] <= 1e-7 * spectrum[:, -1]
            information[failed], scores[failed] = np.eye(len(params)), 0
            steps = np.linalg.solve(information, scores[..., None])[..., 0]
            points = points + steps
            # Newton's error is about the square of its last step.
            moved, errors = np.linalg.norm(points - start, axis=1), np.square(steps).sum(axis=1)
            settled = (errors <= _TOLERANCE * moved) | (glm.family == "gaussian")
            if settled.all() or (n_steps > 2 and (errors[~settled] > 0.1).all()):
                break
        return np.where((settled & ~failed)[:, None], points @ glm.whitening.inverse.T, np.nan)
