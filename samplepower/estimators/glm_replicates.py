"""Newton's method for every replicate at once, from the full sample's fit."""

from __future__ import annotations

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.estimators.glm import GLM, mean_and_variance
from samplepower.sampling.variance.replicate_weights import ReplicateWeights

# With more coefficients, the products of all pairs of columns cost more than separate fits.
_WIDEST = 30
_MAX_STEPS = 8
# The error left in a replicate, as a share of its distance from the full fit.
_TOLERANCE = 1e-8
_BLOCK = 64_000


def _sums(
    glm: GLM, replicates: ReplicateWeights, points: FloatArray
) -> tuple[FloatArray, FloatArray]:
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


def refit_all(glm: GLM, params: FloatArray, replicates: ReplicateWeights) -> FloatArray:
    """The coefficients (replicate, k), with NaN for a replicate that needs a more careful fit."""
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
