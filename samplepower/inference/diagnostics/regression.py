"""How far a survey regression's t intervals can be trusted when few rows decide them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samplepower.base.diagnostics import Diagnostic, flagged
from samplepower.base.errors import counted
from samplepower.base.types import FloatArray
from samplepower.estimators.glm import GLM, Solution, mean_and_variance
from samplepower.inference.covariance import Covariance
from samplepower.inference.diagnostics.residuals import effective_rows
from samplepower.inference.diagnostics.shape import Groups, Shape, is_exact
from samplepower.numerics.cells import Cells
from samplepower.numerics.merging import two_values
from samplepower.sampling.variance.bound import FEW_ROWS, DesignVariance

# The non-coverage that the predictors' leverage predicts is cautious, so its limit lies in this
# range, above that for a mean.
_NON_COVERAGE = (0.08, 0.1)
# Lowered degrees of freedom make up for leverage, unless they fall below this.
_LEAST_DF = 2
# The fewest rows of the rarer outcome for each slope.
_EVENTS = 3
# The least sum of the binomial variances for each slope.
_INFORMATIVE = 1.75
# The least skewness of the residuals that bears out that of the outcome.
_LEAN = 0.3


def _restored(squares: FloatArray, left: FloatArray) -> float:
    """The factor by which a variance grows if each row's part is divided by ``left``."""
    total = float(squares.sum())
    return float((squares / left).sum()) * (1 - 1 / len(left)) / total if total else 1.0


def _most_non_coverage(n_units: float, k: int) -> float:
    """The limit on the predicted non-coverage, which is near the most that normal data would give.

    That was found by simulation, for ``k`` coefficients and 50 to 100 equally weighted rows.
    """
    return float(np.clip(0.05 + (1.5 + 0.55 * k) / n_units, *_NON_COVERAGE))


def _few_events(glm: GLM) -> list[Diagnostic]:
    counts = {
        "gaussian": [],
        "poisson": [glm.endog > 0],
        "binomial": [glm.endog > 0, glm.endog < 1],
    }
    fewest, k = (
        min(map(np.count_nonzero, counts[glm.family]), default=None),
        max(len(glm.names) - 1, 1),
    )
    if fewest is None or fewest >= _EVENTS * k:
        return []
    message = (
        f"The rarer outcome is seen in only {counted(int(fewest))}, so the intervals may cover too "
        "seldom. Use fewer predictors, or measure more rows."
    )
    return [Diagnostic("rare_outcome", message, (), fewest, _EVENTS * k)]


def _nearly_separated(glm: GLM, variance: FloatArray, weights: FloatArray) -> list[Diagnostic]:
    """A binary outcome informs the fit only through the rows where it is hard to predict."""
    informative = (weights @ variance) ** 2 / (np.square(weights) @ variance)
    share = np.average(glm.endog, weights=weights)
    # The intercept counts too where the predictors account for most of the outcome's variance.
    is_predicted = 2 * np.average(variance, weights=weights) < share * (1 - share)
    effective = effective_rows(weights)
    fewest = _INFORMATIVE * max(len(glm.names) - (not is_predicted), 1)
    if glm.family != "binomial" or informative >= fewest:
        return []
    if effective < 0.75 * len(weights) and variance.sum() >= fewest:
        message = (
            f"The weights are so unequal that the {counted(len(weights))} count as about "
            f"{effective:,.0f}, too few for {counted(len(glm.names), 'coefficient')} of this "
            "binary outcome, so the intervals may cover too seldom. Use fewer predictors, or "
            "measure more rows like the heavy ones."
        )
        return [Diagnostic("unequal_weights", message, (), informative, fewest)]
    message = (
        "The fit predicts the outcome of all but a few rows, so the intervals may cover too "
        "seldom. Use fewer predictors, or measure more rows."
    )
    return [Diagnostic("near_separation", message, (), informative, fewest)]


def _skewed_outcome(glm: GLM, resid: FloatArray, weights: FloatArray) -> bool:
    """A few rows' residuals can hide a skewness that the outcome shows, if they lean its way."""
    groups = Groups(Cells(None, None), np.abs(weights), None)
    outcome = groups.of_residuals(glm.endog - np.average(glm.endog, weights=weights))
    if not outcome.is_skewed[0]:
        return False
    lean = groups.of_residuals(resid).row_skewness[0] * np.sign(outcome.skewness[0])
    return bool(lean > _LEAN)


def of_regression(
    glm: GLM, solution: Solution, design: DesignVariance, found: Covariance
) -> tuple[FloatArray | None, list[Diagnostic]]:
    """Each coefficient's degrees of freedom if the rows are few, and the diagnostics.

    A coefficient is judged as a weighted mean of the Pearson residuals.
    """
    weights, is_linearized = design.unit_weights, found.is_linearized
    assert found.srs_cov is not None
    variances, srs_variances = np.diag(found.cov), np.diag(found.srs_cov)
    mean, variance = mean_and_variance(glm.family, glm.eta(solution.params))
    spread = np.sqrt(np.maximum(variance, 1e-12))
    resid, whole = (glm.endog - mean) / spread, Cells(None, None)
    left = np.maximum(1 - glm.leverage(solution, weights), 0.02) if is_linearized else None
    shapes, expected, seen, modelled = [], [], [], []
    for column in glm.unit_influence(solution).T:
        pulls = column * weights * spread
        groups = Groups(whole, np.abs(pulls), design)
        shapes.append(groups.of_residuals(np.sign(pulls) * resid))
        modelled.append(pulls @ pulls)
        if left is not None:
            # What leverage hides of equal variances, and what leaving each row out would add.
            expected.append(_restored(groups.squares, left))
            seen.append(_restored(groups.squares * resid * resid, left * left))
    shape = Shape.joined(shapes).clustered(variances, srs_variances)
    judged = ~is_exact(variances, srs_variances)
    df, lowered = np.full(len(shapes), float(design.df)), None
    if left is not None:
        if len(left) < 2 * FEW_ROWS and len(shapes) > 1:
            df = lowered = replace(shape, shortfall=np.array(expected)).eased(df, len(left))
        # A binary outcome is known as well as about eight rows are for each event of the rarer
        # kind.
        nobs = float(8 * (weights @ variance) ** 2 / (np.square(weights) @ variance))
        if glm.family == "binomial" and nobs < 2 * FEW_ROWS:
            # A sandwich misses the events that its heavy rows happened not to have.
            ratios = np.array(modelled) * (1 - found.sampled) / np.maximum(variances, 1e-300)
            least = replace(shape, df=df, shortfall=np.where(judged, np.maximum(ratios, 1), 1))
            df = lowered = least.eased(df, nobs)
        shape = replace(shape, shortfall=np.maximum(expected, seen))
    skewed = np.zeros(len(shapes), dtype=bool)
    if glm.family == "poisson" or (glm.family == "gaussian" and not two_values(glm.endog)):
        skewed = judged & (shape.is_skewed | _skewed_outcome(glm, resid, weights))
    limit = _most_non_coverage(min(design.df + 1, effective_rows(weights)), len(shapes))
    rate = shape.non_coverage(df, design.df)
    few = judged & ~skewed & (rate > limit)
    if lowered is not None:
        few |= judged & ~skewed & (lowered < _LEAST_DF)
    few &= glm.family != "binomial" or lowered is None
    remedy = "Simplify the model or merge small categories."
    if is_linearized:
        remedy = "The errors from design.to_replicates(data, 'jackknife') are safer."
    tailed = (
        "{Each} has an outcome that is too skewed for so few rows, so its interval may cover too "
        "seldom. Transform the outcome, or measure more rows."
    )
    heavy = "{Each} rests on a few influential rows or PSUs, so its interval may cover too seldom. "
    return lowered, [
        *(_few_events(glm) or _nearly_separated(glm, spread * spread, weights)),
        *shape.flag("skewed", tailed, glm.names, skewed),
        *flagged("influential_rows", heavy + remedy, glm.names, few, rate, limit),
    ]
