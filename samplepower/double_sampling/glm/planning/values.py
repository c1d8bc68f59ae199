"""What a pilot says of the next study's test.

Each measured row has an influence on the tested contrasts, and a part of it that the cheap columns
do not predict. The first sets the variance with every row measured, and the second what measuring
only some adds. Those are drawn at random, or with the pilot's relative probabilities.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from samplepower.base.types import Alternative, FloatArray
from samplepower.double_sampling.glm.estimator import PADDED_NOISE
from samplepower.double_sampling.glm.predictors import Augmented
from samplepower.estimators.glm import GLM, mean_and_variance, variance_slope
from samplepower.inference.completions import OUTCOME, Completions
from samplepower.inference.diagnostics.residuals import ResidualMoments
from samplepower.inference.leverage import Corrections
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.distributions import f_critical, f_power, f_sf, t_critical, t_power_beyond
from samplepower.numerics.linalg import mean_ratio
from samplepower.planning.pilot import scores, variance_ratios
from samplepower.sampling.two_phase import TwoPhaseSample

# Set against simulated fits: the rows that a unit of a GLM's variance function counts for, and
# the share of the pseudo-observations' variance that they add to a slope's true one.
_WORTH, _FELT = 1.6, 1.2


def scaled_prob(prob: FloatArray, shares: FloatArray, fraction: float) -> FloatArray:
    """A multiple of ``prob``, at most 1, whose mean under ``shares`` is ``fraction``."""
    if not np.ptp(prob):
        return np.full(len(prob), fraction)
    order = np.argsort(-prob)
    ranked, mass = prob[order], shares[order]
    # The mean at the multiple that takes each row in turn to 1.
    means = np.cumsum(mass) + (mass @ ranked - np.cumsum(mass * ranked)) / ranked
    return np.minimum(np.interp(fraction, [0, *means], [0, *1 / ranked]) * prob, 1)


def counts_by_stratum(sample: TwoPhaseSample, nobs: int, total: int) -> list[int]:
    """Whole numbers that sum to ``nobs``, with the relative fractions of a stratified sample."""
    counts = sample.measured_by_stratum
    sizes = counts + sample.n_unmeasured
    shares = sizes / sizes.sum()
    wanted = scaled_prob(counts / sizes, shares, nobs / total) * shares * total
    return [int(count) for count in np.diff(np.round(np.cumsum([0, *wanted])))]


def _products(
    rows: FloatArray, weights: FloatArray, others: FloatArray | None = None
) -> FloatArray:
    return (rows.T * weights) @ (rows if others is None else others)


def _df_per_row(variances: FloatArray, counts: FloatArray) -> float:
    """Satterthwaite's rule for sums of these variances, one for each column, over their number."""
    return float(np.mean(np.square(counts @ variances) / (counts @ variances**2)) / counts.sum())


def _widening(n_params: float, size: float) -> float:
    """The factor by which estimating coefficients from this many rows raises a variance."""
    return 1 + n_params / size


def _shortfall(
    glm: GLM, sample: TwoPhaseSample, completions: Completions, contrasts: FloatArray
) -> float:
    """The factor by which the measured rows understate the unpredicted variance of an outcome.

    Much of it lies in a few rows, with extreme predictors and a doubtful surrogate, and a subsample
    holds too few or too many of those by luck. The cheap columns show by how much. The pilot's own
    fit pays for having too few a second time, by leaning harder on each, and so does the plan: it
    is not to promise more than its pilot achieved.
    """
    if sample.costly.any() or sample.is_census:
        return 1.0
    model, rows = completions.models[OUTCOME], sample.measured

    def expected(block: Block, weights: FloatArray) -> FloatArray:
        features = model.features(completions.base(block), block.auxiliary)
        loadings = glm.whitening.columns(block.exog).T @ contrasts
        return _products(loadings, weights * model.mean(features, block.offset)[1])

    cheap, weight = sample.unmeasured.total(
        lambda block: [expected(block, block.weights), block.weights.sum()]
    )
    overall = (cheap + expected(rows, rows.weights)) / (weight + rows.weights.sum())
    seen = expected(rows, sample.weights) / sample.weights.sum()
    ratio = mean_ratio(np.eye(len(seen)), overall, seen)
    return ratio * max(ratio, 1)


@dataclass(frozen=True, kw_only=True)
class PilotValues:
    """Rows are the pilot's measured ones. Influences are those in a study of one row.

    Attributes
    ----------
    shares, prob : (n,)
        Each row's share of the population, and its chance of being measured in the pilot.
    own, left, unseen : (n, k)
        A row's influence; the part that is not predicted; and that of its pseudo-observations.
    first : (k, k)
        The covariance of the influence, from all the pilot's rows.
    bend : (k, k)
        The first contrast's variance changes by ``-2 * cov @ contrast @ bend`` for a unit of each
        coefficient, as a logit's grows when its prevalence falls.
    direction : (r,)
        The contrasts' differences from their null values when the effect size is 1.
    single_df, double_df
        The degrees of freedom that a measured row gives the test, with all or few rows measured.
    worth
        What a row counts for against the number of coefficients: little if events are rare.
    clustering
        The design effect that is included in ``first``.
    event_share
        The chance that a measured row has an event; None if a fit needs none.
    at_random
        Whether the study's subsample will be a simple random one, whatever the pilot's was.
    """

    matrix: FloatArray
    direction: FloatArray
    shares: FloatArray
    prob: FloatArray
    own: FloatArray
    left: FloatArray
    unseen: FloatArray
    first: FloatArray
    bend: FloatArray
    n_params: int
    nobs_total: int
    is_binary: bool
    single_df: float
    double_df: float
    worth: float
    event_share: float | None
    resid: FloatArray | None
    clustering: float = 1.0
    at_random: bool = False

    @classmethod
    def of(
        cls,
        glm: GLM,
        sample: TwoPhaseSample,
        params: FloatArray,
        matrix: FloatArray,
        direction: FloatArray,
        *,
        at_random: bool = False,
    ) -> PilotValues:
        rows, weights = sample.measured, sample.weights
        completions = Completions.of(sample, weights, glm.names, glm.family)
        at = glm.whitening.factor @ params
        augmented = Augmented(glm, sample, completions, sample.inverse_odds)

        def part(block: Block) -> list[Any]:
            expected = augmented.scores(completions(block), at)
            inverse = np.divide(1, block.weights, out=0 * block.weights, where=block.weights != 0)
            return [_products(expected, inverse), block.weights.sum()]

        cheap, total = sample.unmeasured.total(part)
        total += rows.weights.sum()
        information = augmented.sums(at).information
        if np.linalg.eigvalsh(information)[0] <= 0:
            information = augmented.sums(at, corrected=False).information
        bread = total * np.linalg.solve(information, glm.whitening.inverse.T)
        unit = 1 / rows.weights[:, None]
        own = augmented.scores([rows], at) @ bread * unit
        left = own - augmented.scores(completions(rows), at) @ bread * unit
        sums = rows.by_stratum(
            np.column_stack([left * weights[:, None], weights]), len(sample.n_unmeasured)
        )
        left -= rows.of_stratum(sums[:, :-1] / sums[:, -1:])
        fits, flips = augmented.residuals(at, weights, Corrections())
        leverage = np.minimum(np.max([fit.leverage for fit in fits], axis=0), 0.9)
        left *= np.sqrt(_shortfall(glm, sample, completions, bread @ matrix.T) / (1 - leverage))[
            :, None
        ]
        unseen = np.sqrt(sum(np.square(flip @ bread * unit) for flip in flips) + 0 * own)
        unseen *= np.sign(flips[0] @ bread) if flips else 1

        first = bread.T @ cheap @ bread + _products(own, rows.weights)
        first += _products(left, rows.weights * sample.inverse_odds)
        mean, variance = mean_and_variance(glm.family, glm.eta(params))
        loading = glm.columns.T @ bread @ matrix[0]
        slope = variance * variance_slope(glm.family, mean)
        resid = next((fit.pearson for fit in fits if fit.pearson is not None), None)
        # How often a row of each kind will be measured in the study, for each time in the pilot.
        counts = 1 + sample.inverse_odds * at_random
        loadings = np.square(glm.columns.T @ bread @ matrix.T * (weights / counts)[:, None])
        working = variance if sample.costly.any() else fits[0].variance
        # A study sees less of the kurtosis than there is, so less than all of it is counted.
        tails = 1 if resid is None else max(1 + ResidualMoments.of(resid).kurtosis / 2, 1)
        typical = float(np.average(variance, weights=weights))
        return cls(
            matrix=matrix,
            direction=direction,
            shares=weights / weights.sum(),
            prob=1 / (1 + sample.inverse_odds),
            own=own,
            left=left,
            unseen=unseen,
            first=first / total,
            bend=_products(rows.exog, weights / weights.sum() * slope * loading),
            n_params=max(len(model.params) for model in completions.models.values()),
            nobs_total=sample.nobs_total,
            is_binary=resid is None,
            single_df=_df_per_row(loadings * variance[:, None], counts),
            double_df=_df_per_row(loadings * working[:, None], counts) / tails**0.7,
            worth=1.0 if glm.family == "gaussian" else min(_WORTH * typical, 1),
            event_share=None
            if glm.family == "gaussian"
            else float(np.average(rows.endog > 0, weights=counts)),
            resid=resid,
            at_random=at_random,
        )

    def clustered(
        self, sample: TwoPhaseSample, deff: float, second_covs: tuple[FloatArray, FloatArray] | None
    ) -> tuple[PilotValues, float]:
        """Split the pilot's design effect into a part of the first phase, and one of both.

        Rows that are measured singly add no clustering of their own, so it all belongs to the
        first phase, and only more rows in all can make up for it. Unequal weights cost in both.
        """
        if second_covs is None or not np.diag(second_covs[1]).all():
            return self, deff
        uneven = float(np.average(sample.measured.weights, weights=sample.weights))
        both, total = uneven * mean_ratio(self.matrix, *second_covs), sample.nobs_total
        if deff <= both:
            return self, deff
        share = (
            self.unit_variance / total / replace(self, at_random=False).variance(sample.nobs, total)
        )
        factor = 1 + (deff / both - 1) / share
        return replace(self, first=self.first * factor, clustering=factor), both

    @property
    def df_num(self) -> int:
        return len(self.matrix)

    @property
    def is_uneven(self) -> bool:
        return not self.at_random and bool(np.ptp(self.prob))

    def _along(self, cov: FloatArray) -> float:
        """The variance of the effect size, when the contrasts lie along ``direction``."""
        return 1 / float(
            self.direction @ np.linalg.solve(self.matrix @ cov @ self.matrix.T, self.direction)
        )

    @cached_property
    def unit_variance(self) -> float:
        return self._along(self.first)

    @cached_property
    def rho(self) -> float:
        """The correlation that gives a linear regression about the same gain."""
        left = np.trace(self.matrix @ _products(self.left, self.shares) @ self.matrix.T)
        left *= self.clustering
        return math.sqrt(
            min(max(1 - left / np.trace(self.matrix @ self.first @ self.matrix.T), 0), 0.9999)
        )

    @property
    def facts(self) -> dict[str, object]:
        facts = {"Correlation (rho)": self.rho, "Test": f"wald, {self.df_num} df"}
        return facts | ({"Clustering of all rows": self.clustering} if self.clustering > 1 else {})

    def _odds(self, nobs: float, total: float) -> FloatArray:
        """How many unmeasured rows a measured one will stand for."""
        prob = self.prob if self.is_uneven else np.ones(len(self.prob))
        return 1 / scaled_prob(prob, self.shares, nobs / total) - 1

    def _covs(self, nobs: float, total: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The covariance from the first phase and the second, and that of pseudo-observations."""
        weights = self.shares * self._odds(nobs, total) / total
        unseen = _products(self.unseen, weights)
        # Half a pseudo-event is kept as the truth, so that no pilot shows a perfect surrogate.
        second = _products(self.left, weights) + unseen / self.n_params
        return self.first / total, second, unseen * len(self.shares) / nobs

    def variance(self, nobs: float, total: float) -> float:
        first, second, _ = self._covs(nobs, total)
        return self._along(first + second)

    def _tilt(self, cov: FloatArray, nobs: float, total: float) -> float:
        """How much the standard error changes for a unit of error in the estimate."""
        contrast, odds = self.matrix[0], self._odds(nobs, total)
        own, left, towards = self.own @ contrast, self.left @ contrast, cov @ contrast
        third = self.shares @ (own**3 + 3 * own * left**2 * odds + left**3 * odds * (odds - 1))
        change = third / total**2 - 2 * towards @ self.bend @ towards
        return float(change / (2 * (contrast @ towards) ** 1.5))

    def power(
        self,
        effect: float,
        nobs: float,
        total: float,
        alpha: float,
        alternative: Alternative,
        df: float,
    ) -> float:
        first, second, unseen = self._covs(nobs, total)
        k, p, r = len(self.first), self.n_params, self.df_num
        first = first * _widening(k, total * self.worth)
        second = second * _widening(p, nobs * min(3 * self.double_df, 1))
        true = first + second + unseen * min(_FELT * max(1 - 2 / p, 0), 1)
        # Leaving rows out overstates a variance, which pseudo-observations do for a binary one.
        shown = first * _widening(k, total) + second * _widening(p * (not self.is_binary), nobs)
        shown = shown + unseen
        noisy = 1 - self._along(first) / self._along(shown) * (1 - nobs / total) * self.rho**2
        each = (PADDED_NOISE if self.is_binary else 1) / self.double_df
        each += (1 / self.single_df - each) * (nobs / total) ** 2
        df = max(min(df, nobs / (each * _widening(p, nobs) * noisy**2), nobs - p), 1)
        shift = effect / math.sqrt(self._along(true))
        stretch = math.sqrt(self._along(shown) / self._along(true))
        if r > 1:
            critical = f_critical(alpha, r, df) * stretch**2 * (1 + 2 * (r - 1) / (df * (r + 2)))
            power = f_power(shift**2, r, df, max(float(f_sf(critical, r, df)), 1e-300))
        else:
            critical = t_critical(alpha / 2 if alternative == "two-sided" else alpha, df) * stretch
            lean, power = math.tanh(critical * self._tilt(first + second, nobs, total)), 0.0
            for sign in {"larger": [1], "smaller": [-1], "two-sided": [1, -1]}[alternative]:
                # The tilt changes the spread about the critical value, but hardly the level.
                beyond = sign * shift - critical
                beyond *= 1 + (1 / max(1 - sign * lean, 0.5) - 1) * special.ndtr(2 * beyond + 1)
                power += t_power_beyond(critical + beyond, df, critical, "larger")
        eventless = 0 if self.event_share is None else (1 - self.event_share) ** nobs
        return min(float(power), 1.0) * (1 - eventless)

    def variance_ratios(self, nobs: float, total: float) -> FloatArray:
        """The true variance over the planned one, at points that the pilot's noise allows."""
        first, second, unseen = self._covs(nobs, total)
        contrast, n_rows = self.matrix[0], len(self.shares)
        towards = (first + second) @ contrast
        variance, odds = float(contrast @ towards), self._odds(nobs, total)
        # Each row's part in the planned variance, and its pull on it through the coefficients.
        squares = np.square(self.left @ contrast) * (odds + 1 - self.prob)
        squares += np.square(self.own @ contrast) * self.prob
        parts = self.shares * (squares - self.shares @ squares) / total
        pulls = (self.own + self.left * (1 / self.prob - 1)[:, None]) / self.nobs_total
        noise = np.square(parts - 2 * pulls @ self.bend @ towards).sum()
        seen = float(self.shares @ squares) / total
        if self.is_binary:
            noise += 2 * (contrast @ unseen @ contrast * nobs / n_rows / self.n_params) ** 2
        else:
            noise = max(noise, 2 * seen**2 / (self.single_df * max(n_rows - self.n_params, 1)))
        noise += 4 * max(variance - seen, 0) ** 2 / self.nobs_total
        spread = math.sqrt(noise) / variance
        # A count of rare errors bounds their rate more tightly than a sum of squares does.
        return np.exp(spread * scores(0)) if self.is_binary else variance_ratios(2 / spread**2, 0)
