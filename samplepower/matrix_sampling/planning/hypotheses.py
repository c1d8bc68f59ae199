"""The hypotheses of the paper's section 2.1, as tests of a planned population."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize

from samplepower.base.checks import check_number
from samplepower.base.errors import listed
from samplepower.base.types import Alternative, FloatArray
from samplepower.matrix_sampling.fiml.fit_tests import RSQUARED, SCALE
from samplepower.matrix_sampling.fiml.results import MatrixSampledFIMLResults
from samplepower.matrix_sampling.planning.batch import Fits
from samplepower.matrix_sampling.planning.population import Population
from samplepower.numerics.distributions import sided
from samplepower.results.hypotheses import drop_redundant, read_hypothesis

# Below this share of the outcome's variance the information loses most of its digits.
_LEAST_RESIDUAL = 1e-5


@dataclass(frozen=True)
class RSquaredIncrease:
    """Detect a rise in R-squared above that of the planned slopes, at the same residual variance.

    Parameters
    ----------
    increase : float
        The rise, such as 0.01 for 0.15 to 0.16.
    through : str, optional
        The one predictor whose slope moves, by the least that gives the rise: down, if it is
        negatively correlated with the outcome. That slope is tested against its planned value. By
        default all slopes grow in proportion, and are tested jointly against theirs.
    """

    increase: float
    through: str | None = None

    def __post_init__(self) -> None:
        check_number("increase", self.increase, above=0, below=1)


@dataclass(frozen=True)
class Contrast:
    """What a test looks at. ``matrix`` acts on the coefficients, the scale and R-squared."""

    matrix: FloatArray
    difference: FloatArray

    @property
    def on_slopes(self) -> FloatArray:
        return self.matrix[:, 1:-2]


@dataclass(frozen=True)
class Hypothesis:
    """A test, and how the truth moves away from its null as the effect size grows from 0 to 1."""

    label: str
    df_num: int
    truth: Callable[[float], Population]
    contrast: Callable[[Population], Contrast]
    pvalue: Callable[[MatrixSampledFIMLResults, Alternative], float]
    #: For a batch of fits, the root of df_num times F, which is signed if there is one contrast.
    roots: Callable[[Fits], FloatArray]
    #: The open range of effect sizes that give a valid population.
    limits: tuple[float, float] = (-math.inf, math.inf)

    def bounded(self, effect_size: float) -> float:
        """The checked effect size, cut back if it leaves too little residual to compute with."""
        effect = check_number(
            "effect_size", effect_size, above=self.limits[0], below=self.limits[1]
        )
        sign = math.copysign(1, effect)

        def margin(log_effect: float) -> float:
            truth = self.truth(sign * math.exp(log_effect))
            return math.log(truth.scale / (truth.scale + truth.explained) / _LEAST_RESIDUAL)

        if abs(effect) <= 1 or margin(top := math.log(min(abs(effect), 1e100))) >= 0:
            return effect
        return sign * math.exp(optimize.brentq(margin, 0, top) if margin(0) > 0 else 0)


def _small_sample(fits: Fits) -> float:
    """The factor that ``fit`` puts on the covariance by default."""
    k = fits.estimates.shape[1] - 2
    return fits.nobs / (fits.nobs - k) if fits.nobs < 20 * k else 1.0


def _linear(
    label: str,
    matrix: FloatArray,
    values: FloatArray,
    truth: Callable[[float], Population],
    limits: tuple[float, float] = (-math.inf, math.inf),
) -> Hypothesis:
    def contrast(population: Population) -> Contrast:
        difference = matrix @ population.params - values
        rounding = 1e-14 * (np.abs(matrix) @ np.abs(population.params) + np.abs(values))
        return Contrast(
            np.pad(matrix, ((0, 0), (0, 2))), difference * (np.abs(difference) > rounding)
        )

    def pvalue(results: MatrixSampledFIMLResults, alternative: Alternative) -> float:
        effect = matrix[0] @ results.params.to_numpy() - values[0]
        return float(sided(results.f_test((matrix, values)).pvalue, effect, alternative))

    def roots(fits: Fits) -> FloatArray:
        difference = fits.estimates[:, :-2] @ matrix.T - values
        cov = matrix @ fits.cov[:, :-2, :-2] @ matrix.T * _small_sample(fits)
        squares = (difference * np.linalg.solve(cov, difference[..., None])[..., 0]).sum(axis=1)
        return np.sqrt(np.abs(squares)) * (np.sign(difference[:, 0]) if len(matrix) == 1 else 1)

    return Hypothesis(label, len(matrix), truth, contrast, pvalue, roots, limits)


def _constraints(
    label: str, matrix: FloatArray, values: FloatArray, planned: Population
) -> Hypothesis:
    away = np.linalg.lstsq(matrix, matrix @ planned.params - values, rcond=None)[0]
    return _linear(
        label, matrix, values, lambda e: replace(planned, params=planned.params + (e - 1) * away)
    )


def with_rsquared(planned: Population, rsquared: float) -> Population:
    """All slopes scaled to give this R-squared."""
    if planned.explained == 0:
        raise ValueError(
            "The planned slopes are all zero, so they cannot be scaled to an R-squared."
        )
    factor = math.sqrt(planned.scale * rsquared / (1 - rsquared) / planned.explained)
    return replace(planned, params=np.append(planned.params[0], factor * planned.params[1:]))


def _limits(null: float, planned: float, low: float, high: float) -> tuple[float, float]:
    if planned == null:
        return -math.inf, math.inf
    ends = (low - null) / (planned - null), (high - null) / (planned - null)
    return min(ends), max(ends)


def _fit_measure(name: str, null: float, planned: Population) -> Hypothesis:
    is_scale = name == "scale"
    link, value = (SCALE, planned.scale) if is_scale else (RSQUARED, planned.rsquared)
    check_number(f"The null value of {name}", null, above=0, below=None if is_scale else 1)

    def truth(effect: float) -> Population:
        moved = null + effect * (value - null)
        return replace(planned, scale=moved) if is_scale else with_rsquared(planned, moved)

    def contrast(population: Population) -> Contrast:
        true = getattr(population, name)
        matrix = np.zeros((1, len(planned.params) + 2))
        matrix[0, -2 if is_scale else -1] = link.slope(true)
        different = not math.isclose(true, null, rel_tol=1e-12)
        return Contrast(matrix, np.array([different * (link.forward(true) - link.forward(null))]))

    def pvalue(results: MatrixSampledFIMLResults, alternative: Alternative) -> float:
        test = results.scale_test if is_scale else results.rsquared_test
        return float(test(null, alternative).pvalue)

    def roots(fits: Fits) -> FloatArray:
        j, k = -2 if is_scale else -1, len(planned.params)
        raw, growth = fits.estimates[:, j], 1 + fits.overfit / (fits.nobs - k)
        adjusted = raw * growth if is_scale else 1 - (1 - raw) * growth * (1 - 1 / fits.nobs)
        spread = np.sqrt(fits.cov[:, j, j] * _small_sample(fits)) * [link.slope(x) for x in raw]
        return (np.array([link.forward(x) for x in adjusted]) - link.forward(null)) / spread

    limits = _limits(null, value, 0, math.inf if is_scale else 1)
    return Hypothesis(f"{name} = {null:g}", 1, truth, contrast, pvalue, roots, limits)


def _increase(given: RSquaredIncrease, names: list[str], planned: Population) -> Hypothesis:
    base, identity = planned.rsquared, np.eye(len(names))
    label = f"R-squared up {given.increase:g}" + (
        f" through {given.through}" if given.through else ""
    )
    if base + given.increase >= 1:
        raise ValueError(f"R-squared is {base:.3g}, and cannot rise by {given.increase:g}.")
    limits = (-1e-12, (1 - base) / given.increase)
    if given.through is None:
        return _linear(
            label,
            identity[1:],
            planned.params[1:],
            lambda e: with_rsquared(planned, base + e * given.increase),
            limits,
        )
    if given.through not in names[1:]:
        raise ValueError(f"through must be one of {listed(names[1:], 20)}; got {given.through!r}.")
    j = names.index(given.through)
    variance, cross = planned.cov[j - 1, j - 1], planned.cov[j - 1] @ planned.params[1:]

    def truth(effect: float) -> Population:
        rsquared = base + effect * given.increase
        extra = max(planned.scale * rsquared / (1 - rsquared) - planned.explained, 0)
        # The smaller root of variance * rise^2 + 2 * cross * rise = extra.
        rise = math.copysign(math.sqrt(cross**2 + variance * extra) - abs(cross), cross) / variance
        return replace(planned, params=planned.params + rise * identity[j])

    return _linear(label, identity[[j]], planned.params[[j]], truth, limits)


def read(given: Any, names: list[str], planned: Population) -> Hypothesis:
    """Interpret ``hypothesis=`` for coefficients with these names, the intercept first."""
    if isinstance(given, RSquaredIncrease):
        return _increase(given, names, planned)
    found = isinstance(given, str) and re.fullmatch(
        r"\s*(rsquared|scale)\s*=\s*([-+.\deE]+)\s*", given
    )
    if found and found[1] not in names:
        if found[1] == "scale" or float(found[2]) != 0:
            return _fit_measure(found[1], float(found[2]), planned)
        given = None
    if given is None:
        return _constraints(
            "all slopes = 0", np.eye(len(names))[1:], np.zeros(len(names) - 1), planned
        )
    matrix, values = drop_redundant(*read_hypothesis(given, names))
    return _constraints(given if isinstance(given, str) else "as given", matrix, values, planned)
