"""How often FIML's test rejects at one truth and one whole number of respondents for each form.

Where the large-sample formula is right to about 0.003, it is the answer. Elsewhere surveys are
simulated from fixed scores and fitted in batches, until the rate is precise. The part of the scores
that moves the test in large samples comes from evenly spread points, which leaves little more than
the small-sample correction to chance.

The batch has classical errors. The default fit checks its residuals and sometimes takes robust
ones, so a share of each simulated test is judged as a robust test would typically judge it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from scipy import special

from samplepower.base.types import Alternative, BoolArray, FloatArray, IntArray
from samplepower.inference.diagnostics.variances import pretest_level
from samplepower.matrix_sampling.planning.hypotheses import Contrast, Hypothesis
from samplepower.matrix_sampling.planning.population import Population
from samplepower.matrix_sampling.planning.simulate import Surveys
from samplepower.numerics.distributions import f_critical, linear_test_power, t_critical
from samplepower.numerics.linalg import wald_statistic
from samplepower.numerics.quadrature import chi_at, normal_points
from samplepower.simulation.runner import counting_fits

#: The Monte Carlo error at which a simulation stops, and the most fits that it takes.
_ERROR, _LOG2_MOST = 0.005, 12
_BLOCK, _ROUGH = 512, 1024
#: The work that one simulation may take, and that of the largest fit that is simulated at all.
_BUDGET, _LARGEST = 2e7, 4e4
# Each statistic is blurred by this much, so that the rate is continuous in the level.
_BLUR = 0.05


@dataclass(frozen=True)
class Check:
    """The chance that the default fit takes robust errors, their variance's factor and df."""

    chance: float = 0.0
    factor: float = 1.0
    df: float = 1.0

    @classmethod
    def of(cls, surveys: Surveys, df_num: int) -> Check:
        """As measured on normal surveys of 40 to 750 rows, from the rarest predictor's count."""
        fewest = float((surveys.counts @ surveys.masks).min())
        chance = 1.15 * pretest_level(fewest, surveys.masks.shape[1]) + 0.015
        factor = math.exp((2.2 if df_num == 1 else 3.0) / math.sqrt(fewest))
        return cls(chance, factor, max(fewest / 3, 1))


@dataclass(frozen=True)
class Rejections:
    """The test's large-sample ``shift``, and its simulated ``roots``, NaN for a failed fit."""

    df_num: int
    df: float
    shift: float
    roots: FloatArray | None = None
    #: For a model too large to simulate, the share of variance that the formula is taken to miss.
    added: float = 0.0
    check: Check = Check()

    @property
    def is_formula(self) -> bool:
        return self.roots is None and not self.added

    def _beyond(
        self, alpha: float, alternative: Alternative, df: float, factor: float
    ) -> FloatArray:
        assert self.roots is not None
        if alternative == "two-sided":
            roots = np.abs(self.roots)
            limit = np.sqrt(self.df_num * f_critical(alpha, self.df_num, df))
        else:
            roots = self.roots * (1 if alternative == "larger" else -1)
            limit = t_critical(alpha, df)
        return np.nan_to_num(special.ndtr((roots - limit * math.sqrt(factor)) / _BLUR))

    def _each(self, alpha: float, alternative: Alternative) -> FloatArray:
        check, classical = self.check, self._beyond(alpha, alternative, self.df, 1)
        robust = self._beyond(alpha, alternative, check.df, check.factor)
        return classical + check.chance * (robust - classical)

    def formula_rate(self, alpha: float, alternative: Alternative, added: float = 0) -> float:
        shift = self.shift / math.sqrt(1 + added)
        return float(linear_test_power(shift, self.df_num, self.df, alpha, alternative))

    def rate(self, alpha: float, alternative: Alternative) -> float:
        if self.roots is None:
            return self.formula_rate(alpha, alternative, self.added)
        return float(self._each(alpha, alternative).mean())

    def error(self, order: IntArray) -> float:
        """The rate's Monte Carlo error, from neighbours in the order of the large-sample test."""
        gaps = (np.diff(self._each(alpha, "two-sided")[order]) for alpha in (0.05, 0.001))
        return max(math.sqrt(np.square(gap).sum() / 2) / len(order) for gap in gaps)


def large_sample(
    test: Hypothesis, truth: Population, masks: BoolArray, counts: FloatArray
) -> Rejections:
    contrast = test.contrast(truth)
    cov = contrast.matrix @ truth.estimates_cov(masks, counts) @ contrast.matrix.T
    sign = float(np.sign(contrast.difference[0])) if test.df_num == 1 else 1.0
    shift = sign * math.sqrt(wald_statistic(contrast.difference, cov))
    return Rejections(test.df_num, max(float(counts.sum()) - len(truth.params), 1), shift)


def is_too_large(surveys: Surveys) -> bool:
    return surveys.work > _LARGEST


def _simulated(
    test: Hypothesis,
    surveys: Surveys,
    contrast: Contrast,
    pulls: FloatArray,
    shift: float,
    rough: bool,
) -> Rejections:
    r, df = test.df_num, float(surveys.counts.sum() - len(surveys.truth.params))
    basis, triangle = np.linalg.qr(surveys.directions(pulls))
    along = np.linalg.lstsq(triangle.T, contrast.difference, rcond=None)[0]
    # The first direction moves the test toward the effect, and the others across it.
    turn = np.linalg.qr(np.column_stack([along, np.eye(r)]))[0]
    basis = basis @ turn * math.copysign(1, turn[:, 0] @ along)
    most = min(_ROUGH if rough else 2**_LOG2_MOST, _BUDGET / surveys.work / (4 if rough else 1))
    block = _BLOCK if most >= _BLOCK else _BLOCK // 4
    # A rough rate chooses a design, so it must not share its luck with the one that is printed.
    rng, even = np.random.default_rng(int(rough)), normal_points(2, _LOG2_MOST)
    check = Check.of(surveys, r) if contrast.matrix[:, :-2].any() else Check()
    roots, control = np.empty(0), np.empty(0)
    while True:
        scores = rng.standard_normal((surveys.dimension, block))
        first, second = even[:, len(roots) : len(roots) + block]
        drawn, across = basis.T @ scores, chi_at(second, r - 1)
        wanted = np.vstack([first, drawn[1:] * across / np.linalg.norm(drawn[1:], axis=0)])
        found = np.full(block, np.nan)
        with counting_fits() as bar:
            for sets, fits in surveys.fits(scores + basis @ (wanted - drawn)):
                found[sets][fits.which] = test.roots(fits)
                bar.update(len(found[sets]))
        roots = np.append(roots, found)
        control = np.append(control, np.hypot(abs(shift) + first, across))
        result = Rejections(r, df, shift, roots, check=check)
        if len(roots) + block > most or result.error(np.argsort(control)) < _ERROR * (1 + rough):
            return result


@dataclass(frozen=True)
class _Request:
    """Equal requests share one simulation, whichever planner makes them."""

    key: tuple[object, ...]
    test: Hypothesis = field(compare=False)
    surveys: Surveys = field(compare=False)
    rough: bool


@lru_cache(maxsize=256)
def _answer(request: _Request) -> Rejections:
    test, surveys = request.test, request.surveys
    truth, used = surveys.truth, surveys.counts > 0
    masks, counts = surveys.masks[used], surveys.counts[used].astype(float)
    k, nobs, contrast = len(truth.params), counts.sum(), test.contrast(truth)
    # A pair needs three rows for a correlation inside its bounds.
    if nobs <= k or ((masks.T * counts) @ masks).min() < 3:
        return Rejections(test.df_num, 1, 0, np.full(1, np.nan))
    formula = large_sample(test, truth, masks, counts)
    fragility = truth.fragility(masks, counts, contrast.on_slopes)
    # Random predictors add the second term even when nothing is missing.
    added = 4 * fragility + (k + 3) / nobs
    if added < 0.0075 and (is_too_large(surveys) or truth.looseness(masks, counts) < 0.1):
        return formula
    if is_too_large(surveys):
        return replace(formula, added=added)
    pulls = truth.pulls(masks, counts, contrast.matrix)
    return _simulated(test, surveys, contrast, pulls, formula.shift, request.rough)


def rejections(
    test: Hypothesis, truth: Population, masks: BoolArray, counts: IntArray, *, rough: bool = False
) -> Rejections:
    """A ``rough`` answer takes at most a quarter of the fits."""
    contrast = test.contrast(truth)
    arrays = (
        truth.means,
        truth.cov,
        truth.params,
        contrast.matrix,
        contrast.difference,
        masks,
        counts,
    )
    key = (test.label, truth.scale, *(np.ascontiguousarray(each).tobytes() for each in arrays))
    return _answer(_Request(key, test, Surveys(truth, masks, counts), rough))
