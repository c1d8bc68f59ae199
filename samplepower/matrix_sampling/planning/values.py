"""Planning values in: from labelled arguments, or from a pilot fit with its noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import by_name, check_covariance, check_number
from samplepower.base.errors import listed, warn
from samplepower.base.types import BoolArray, FloatArray
from samplepower.matrix_sampling.normal.kernel import check_size
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.matrix_sampling.planning.hypotheses import Hypothesis
from samplepower.matrix_sampling.planning.population import Population
from samplepower.matrix_sampling.planning.rejections import is_too_large
from samplepower.matrix_sampling.planning.simulate import Surveys
from samplepower.matrix_sampling.results import IncompleteResults
from samplepower.numerics.linalg import wald_statistic
from samplepower.planning.arguments import check_pilot
from samplepower.planning.pilot import Pilot, Tails, extra_df, variance_ratios
from samplepower.simulation.runner import counting_fits

INTERCEPT = "Intercept"


def read_population(
    cov: Any, params: Any, scale: float | None, rsquared: float | None, means: Any
) -> tuple[list[str], Population]:
    """The predictors' names, and the population that the arguments describe."""
    if not isinstance(cov, pd.DataFrame):
        raise TypeError(
            f"cov must be a DataFrame labelled with the predictors; got {type(cov).__name__}."
        )
    names = list(cov.columns)
    if not cov.columns.is_unique or sorted(cov.index, key=str) != sorted(names, key=str):
        raise ValueError("cov must have the same names, each once, on its rows and its columns.")
    check_size(len(names) + 1)
    matrix = check_covariance("cov", cov.loc[names].to_numpy(dtype=float, copy=True))
    if isinstance(params, Mapping | pd.Series):
        params = {INTERCEPT: 0.0, **dict(params)}
    coefficients = by_name("params", params, [INTERCEPT, *names])
    if (scale is None) == (rsquared is None):
        raise ValueError("Give exactly one of scale, the residual variance, and rsquared.")
    if rsquared is not None:
        share = check_number("rsquared", rsquared, above=0, below=1)
        scale = float(coefficients[1:] @ matrix @ coefficients[1:]) * (1 - share) / share
        if scale == 0:
            raise ValueError(
                f"Slopes that are all zero cannot give rsquared={share:g}. Give scale."
            )
    centres = np.zeros(len(names)) if means is None else by_name("means", means, names)
    return names, Population(centres, matrix, coefficients, check_number("scale", scale, above=0))


def observed_columns(
    masks: BoolArray, variables: list[str], needs: list[frozenset[str]]
) -> BoolArray:
    """Which predictors each form observes: those for which it asks every variable they need."""
    unasked = sorted(frozenset().union(*needs) - set(variables))
    if unasked:
        raise ValueError(
            f"No form asks {listed(unasked)}. A predictor that everyone is asked belongs on every "
            "form."
        )
    uses = np.array([[name in need for need in needs] for name in variables], dtype=float)
    return (~masks) @ uses == 0


def pilot_design(masks: BoolArray, sizes: Any, needs: list[frozenset[str]]) -> MatrixDesign:
    """The forms that a pilot's patterns of predictors amount to."""
    variables = list(dict.fromkeys(name for need in needs for name in sorted(need)))
    uses = np.array([[name in need for name in variables] for need in needs], dtype=float)
    forms, owner = np.unique(masks @ uses > 0, axis=0, return_inverse=True)
    return MatrixDesign._from_masks(variables, forms[::-1], np.bincount(owner.ravel(), sizes)[::-1])


def check_usable(results: IncompleteResults[Any]) -> None:
    check_pilot(results, IncompleteResults, "FIML or MI")
    fit = results._fit
    if fit.constant is None or np.count_nonzero(fit.constant) > 1 or len(fit.params) < 2:
        raise ValueError("The pilot's model needs a predictor and an explicit intercept.")
    if not getattr(results, "converged", True):
        raise ValueError("The pilot's fit did not converge. Fit it again with ridge=10.")
    without = 1 - fit.sizes @ fit.masks[:, -1] / fit.nobs
    if without > 0.05:
        warn(
            f"{without:.0%} of the pilot's rows lack the outcome, but this planner gives it to "
            "every respondent: its nobs counts outcomes. To plan a subsample, see "
            "DoubleSamplingPower."
        )


def _tails(results: IncompleteResults[Any]) -> Tails:
    """From the complete rows' residuals, or from the outcome itself if they are few."""
    endog = results.model._inputs.endog
    if not len(endog):
        return Tails()
    resid = endog - results.model._inputs.exog @ results._fit.params
    values = resid if np.isfinite(resid).mean() > 0.5 else endog
    return Tails.of(values, endog)


@dataclass(frozen=True)
class PilotNoise:
    """A pilot's noise, shown by simulated pilots of its size and forms from its own estimates."""

    pilot: Pilot
    surveys: Surveys

    @classmethod
    def of(cls, results: IncompleteResults[Any], planned: Population) -> PilotNoise:
        fit, k = results._fit, len(results.params)
        masks, sizes = fit.masks[fit.masks[:, -1], : k - 1], fit.sizes[fit.masks[:, -1]]
        df = max(sizes.sum() - k, 1)
        pilot = Pilot(df, extra_df(fit.design_df, df), _tails(results))
        return cls(pilot, Surveys(planned, masks, sizes))

    @cached_property
    def repeats(self) -> list[Population]:
        """The planning values that the simulated pilots give. Empty if too few can be fitted."""
        surveys, found = self.surveys, []
        if is_too_large(surveys):
            return []
        count = int(np.clip(2e6 / surveys.work, 100, 400))
        scores = np.random.default_rng(0).standard_normal((surveys.dimension, count // 2))
        with counting_fits():
            for _, fits in surveys.fits(np.hstack([scores, -scores])):
                values = zip(fits.means, fits.predictor_cov, fits.estimates, strict=True)
                found += [Population(m, cov, each[:-2], each[-2]) for m, cov, each in values]
        return found if len(found) > count / 5 else []

    def variance_ratios(
        self, test: Hypothesis, truth: Population, masks: BoolArray, shares: FloatArray
    ) -> FloatArray:
        """What each simulated pilot promises, over what the truth behind it delivers.

        The tested contrasts keep their planned values. The real pilot is taken to err as these do.
        """
        if not self.repeats:
            raise ValueError(
                "The pilot's noise cannot be measured: pilots of its size and forms seldom give a "
                "fit, or the model is too large to simulate. Use a larger pilot or fewer "
                "predictors, or plan without assurance."
            )
        contrast = test.contrast(truth)
        matrix = contrast.matrix[:, :-2]
        difference = contrast.difference if contrast.difference.any() else np.ones(len(matrix))
        restore = np.linalg.pinv(matrix) @ matrix

        def noncentrality(each: Population) -> float:
            each = replace(each, params=each.params + restore @ (truth.params - each.params))
            rows = test.contrast(each).matrix
            return wald_statistic(difference, rows @ each.estimates_cov(masks, shares) @ rows.T)

        # A test of the scale or of R-squared has its effect in values that the repeats lack.
        base = truth if matrix.any() else self.surveys.truth
        ratios = np.array([noncentrality(each) for each in self.repeats]) / noncentrality(base)
        pilot = self.pilot
        tails = variance_ratios(extra_df(pilot.df * pilot.tails.information, pilot.df), 0)
        return ratios * (tails * variance_ratios(pilot.df_deff, 4))[: len(ratios)]
