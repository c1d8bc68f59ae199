"""Signs that a survey regression's t intervals cover too seldom."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.types import FloatArray
from samplepower.numerics.glm import GLM, Solution, mean_and_variance
from samplepower.survey.cells import Cells
from samplepower.survey.linearized import Linearized
from samplepower.survey.shape import Groups, Shape, is_exact
from samplepower.survey.variance import DesignVariance

# The rate of misses that the predictors' leverage foretells is cautious, so the limit is higher
# than that for a mean.
_MISSES = 0.105


def doubts(
    glm: GLM,
    solution: Solution,
    design: DesignVariance,
    variances: FloatArray,
    srs_variances: FloatArray,
) -> list[str]:
    """Judge each coefficient as a weighted mean of the Pearson residuals."""
    weights, is_linearized = design.unit_weights, isinstance(design, Linearized)
    mean, variance = mean_and_variance(glm.family, glm.eta(solution.params))
    spread = np.sqrt(np.maximum(variance, 1e-12))
    resid, whole = (glm.endog - mean) / spread, Cells(None, None)
    left = np.maximum(1 - glm.leverage(solution, weights), 0.02) if is_linearized else None
    shapes = []
    for column in glm.unit_influence(solution).T:
        pulls = column * weights * spread
        shape = Groups(whole, np.abs(pulls), design).of_residuals(np.sign(pulls) * resid, False)
        if left is not None:
            # What leaving each row out would give, for the observed residuals and for equal ones.
            squares, seen = pulls * pulls, np.square(pulls * resid)
            ratios = [
                (x / left**p).sum() / max(x.sum(), 1e-300) for x, p in ((squares, 1), (seen, 2))
            ]
            shape = replace(shape, shortfall=np.array([max(*ratios, 1)]) * (1 - 1 / len(left)))
        shapes.append(shape)
    shape = Shape.joined(shapes).clustered(variances, srs_variances)
    judged = ~is_exact(variances, srs_variances)
    skewed = judged & shape.is_lopsided & (glm.family != "binomial")
    few = judged & ~skewed & (shape.misses(np.full(len(shapes), design.df)) > _MISSES)
    remedy = "Simplify the model or merge small categories."
    if is_linearized:
        remedy = "The errors from design.to_replicates(data, 'jackknife') are safer."
    causes = {
        "has residuals that are too skewed for so few rows, so its interval may cover too "
        "seldom. Transform the outcome, or measure more rows.": skewed,
        "rests on a few influential rows or PSUs, so its interval may cover too seldom. "
        + remedy: few,
    }
    return [
        f"{listed(glm.names[j] for j in np.flatnonzero(bad).tolist())} {cause}"
        for cause, bad in causes.items()
        if bad.any()
    ]
