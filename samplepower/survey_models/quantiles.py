"""Quantiles, with Woodruff's intervals: those of the share below them, mapped back to values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from samplepower.base.checks import check_option, check_probability
from samplepower.base.diagnostics import flagged, report
from samplepower.base.errors import listed
from samplepower.base.storage import stored
from samplepower.base.types import Alternative, FloatArray, IntArray
from samplepower.inference.diagnostics.domains import blank_unusable
from samplepower.inference.diagnostics.shape import Shape
from samplepower.inference.intervals import one_sided
from samplepower.inference.score import event_sizes
from samplepower.inference.simultaneous import Simultaneous
from samplepower.numerics.cells import Cells
from samplepower.numerics.distributions import t_critical
from samplepower.results.domains import InvertedTests
from samplepower.results.hypotheses import read_hypothesis
from samplepower.survey_models.parts import Part
from samplepower.survey_models.question import Question
from samplepower.survey_models.results import StatsFit, SurveyStatsResults
from samplepower.survey_models.variables import Variable

QuantileInterval = Literal["woodruff", "adjusted"]

# A result keeps the distribution function this many standard errors either side of a quantile.
_REACH = 15
# Rounding must not carry a cumulated share past a probability that it equals.
_ROUNDING = 1e-12
# Woodruff's interval is flagged if it is this many standard errors off centre, or if the weights
# predict this rate of non-coverage.
_OVERSHOOT, _NON_COVERAGE = 0.7, 0.07
# Without the data, intervals at these levels stay exact.
_ALPHAS = np.array([0.5, 0.32, 0.2, 0.1, 0.05, 0.02, 0.01, 0.005, 0.001, 1e-4, 1e-6])


@stored("survey_models.curve")
@dataclass(frozen=True)
class Curve:
    """Distinct ``values`` in order, and the share of the weight at or below each.

    A ``thinned`` curve has only a few points, and is straight between them.
    """

    values: FloatArray
    shares: FloatArray
    thinned: bool = False
    #: Whether a share outside 0 and 1 gives an infinite limit, and not NaN.
    is_open: bool = False

    @classmethod
    def of(cls, values: FloatArray, weights: FloatArray) -> Curve:
        """From rows in the order of their values."""
        last = np.append(values[1:] != values[:-1], True)
        shares = np.cumsum(weights)[last]
        shares /= shares[-1]
        if weights.min() < 0:
            shares = np.maximum.accumulate(shares)
        return cls(values[last], shares)

    def position(self, share: Any) -> Any:
        return np.minimum(np.searchsorted(self.shares, share - _ROUNDING), len(self.shares) - 1)

    def quantile(self, share: Any) -> Any:
        """The least value with that share at or below it; NaN if the share is outside 0 and 1."""
        found = self.values[self.position(share)]
        if self.thinned:
            found = np.interp(share, self.shares, self.values)
        beyond = (
            np.where(np.isnan(share), np.nan, np.copysign(np.inf, share))
            if self.is_open
            else np.nan
        )
        return np.where((share >= 0) & (share <= 1 + _ROUNDING), found, beyond)

    def share(self, value: float, side: Any) -> float:
        """The share at or below a value for the side "right", and below it for "left"."""
        if self.thinned:
            return float(np.interp(value, self.values, self.shares))
        return float(self.shares[max(int(np.searchsorted(self.values, value, side)) - 1, 0)])

    def window(self, low: float, high: float) -> Curve:
        rows = slice(max(self.position(low) - 1, 0), self.position(high) + 1)
        return replace(self, values=self.values[rows].copy(), shares=self.shares[rows].copy())


@stored("survey_models.quantile_fit")
@dataclass(frozen=True, kw_only=True)
class QuantileFit(StatsFit):
    """``below`` is the share at or below each quantile, and ``below_bse`` its standard error.

    Tied values add the variances ``lumps`` to any comparison of quantiles.
    """

    curves: list[Curve]
    below: FloatArray
    below_bse: FloatArray

    lumps: FloatArray | None = None

    def contrast_cov(self, matrix: FloatArray) -> FloatArray:
        compared = matrix * (np.count_nonzero(matrix, axis=1) > 1)[:, None]
        added = 0 if self.lumps is None else compared * self.lumps @ compared.T
        return super().contrast_cov(matrix) + added

    def contrast_bse(self, matrix: FloatArray) -> FloatArray:
        added = 0 if self.lumps is None else np.square(matrix) @ self.lumps
        return np.sqrt(
            super().contrast_bse(matrix) ** 2 + added * (np.count_nonzero(matrix, axis=1) > 1)
        )


def _limits(curves: list[Curve], low: FloatArray, high: FloatArray) -> FloatArray:
    ends = np.column_stack([low, high])
    return np.array([curve.quantile(pair) for curve, pair in zip(curves, ends, strict=True)])


def _adjusted_shares(fields: Any, critical: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Limits for the share that are centred on the probability that was asked for."""
    asked, spread = np.array(fields["levels"]), fields["below"] * (1 - fields["below"])
    simple = 1 / fields["domain_sizes"]
    unit = np.divide(fields["below_bse"] ** 2, spread, out=simple.copy(), where=spread > 1e-12)
    half = critical * np.sqrt(np.where(unit == 0, simple, unit) * asked * (1 - asked))
    return asked - half, asked + half


def _curves(question: Question, variable: Variable, cells: Cells) -> list[Curve]:
    order: IntArray = np.argsort(variable.values)
    members = [order] if cells.codes is None else cells.members(order)
    return [Curve.of(variable.values[each], question.design.weights[each]) for each in members]


def _lumps(
    curves: list[Curve], params: FloatArray, limits: FloatArray, margins: FloatArray
) -> FloatArray:
    """How far off an estimate may be if its own value has more than the share ``margins``.

    It then moves in steps, which no standard error shows: to a limit, or half a step beyond.
    """
    reach = np.zeros(len(params))
    for j, curve in enumerate(curves):
        at = int(np.searchsorted(curve.values, params[j]))
        steps = np.diff(curve.values[max(at - 1, 0) : at + 2])
        if len(steps) and curve.shares[at] - (curve.shares[at - 1] if at else 0) > margins[j]:
            reach[j] = (
                np.nan_to_num(np.abs(limits[j] - params[j]), posinf=0).max() + steps.min() / 2
            )
    return reach


def _below(question: Question, variable: Variable, limits: FloatArray) -> Part:
    """The share of each domain that is at or below its limit."""
    below = variable.values <= question.scope(variable.name, variable.missing).cells.spread(limits)
    part = question.ratios(replace(variable, values=below.astype(float), column=None), None)
    return replace(part, tables=[replace(x, helpers=(variable,)) for x in part.tables])


def _recentred(fields: dict[str, Any], least: FloatArray) -> None:
    """Give each share the value and the variance that it has at the true quantile.

    The subsample's curve moves in steps of about ``least``, so no error is smaller than that.
    """
    asked, spread = np.array(fields["levels"]), fields["params"] * (1 - fields["params"])
    is_inside, variances = spread > _ROUNDING, np.diag(fields["cov"]).copy()
    factors = np.sqrt(np.divide(asked * (1 - asked), spread, out=0 * spread, where=is_inside))
    for name in ("cov", "srs_cov", "subsample_cov"):
        fields[name] = fields[name] * np.outer(factors, factors)
    floor = np.where(is_inside, least**2, least * asked * (1 - asked))
    np.fill_diagonal(fields["cov"], np.maximum(variances * factors**2, floor))
    fields["params"] = asked


def estimate(
    question: Question, variables: list[Variable], probabilities: list[float], alpha: float
) -> tuple[list[Part], dict[str, Any]]:
    """The fields of a ``QuantileFit``, with standard errors from the intervals at ``alpha``."""
    parts, curves, values, plain = [], [], [], []
    for variable in variables:
        weighted = _curves(
            question, variable, question.scope(variable.name, variable.missing).cells
        )
        for probability in probabilities:
            own = weighted
            plain.append(found := np.array([curve.quantile(probability) for curve in own]))
            if question.is_subsample:
                mapped = question.share_map(_below(question, variable, found))
                own = [
                    Curve(x.values, mapped(j, x.shares), is_open=True) for j, x in enumerate(own)
                ]
                found = np.array([curve.quantile(probability) for curve in own])
            parts.append(replace(_below(question, variable, found), levels=[probability]))
            curves += own
            values.append(found)
    fields, params, design = question.estimate(parts), np.concatenate(values), question.design
    sizes = np.concatenate(
        [event_sizes(x.scope.cells, design.weights, design.sampled) for x in parts]
    )
    if question.is_subsample:
        _recentred(fields, sizes)
    if "subsample_params" in fields:
        fields["subsample_params"] = np.concatenate(plain)
    names, below, bse = fields["names"], fields["params"], np.sqrt(np.diag(fields["cov"]))
    df = np.clip(fields["domain_df"], 1, fields["df"])
    critical, asked = t_critical(alpha / 2, df), np.array(fields["levels"])
    # At the largest value the share is 1, with no error. That of the probability takes its place.
    is_top = (below > 1 - _ROUNDING) & np.isfinite(bse)
    simple = np.sqrt(asked * (1 - asked) * sizes)
    below, bse = np.where(is_top, asked, below), np.where(is_top, simple, bse)
    limits = _limits(curves, below - critical * bse, below + critical * bse)
    # The slope of the quantile function turns the shares' covariance into that of the quantiles.
    slopes = np.divide(np.diff(limits)[:, 0], 2 * critical * bse, out=0 * bse, where=bse > 0)
    is_open = np.isfinite(bse) & ~np.isfinite(slopes)
    slopes = np.nan_to_num(slopes, posinf=0)
    shape = Shape.joined([part.shape for part in parts])
    for name in {"cov", "srs_cov", "subsample_cov"} & set(fields):
        fields[name] = fields[name] * np.outer(slopes, slopes)
    question.rescale(slopes)
    fields["cov"][is_top, is_top] = np.square(slopes * bse)[is_top]
    cause = "has too few rows beyond it for an interval to end. Ask for a less extreme quantile."
    fields["notes"] += report(blank_unusable(fields["cov"], names, {cause: is_open}))
    fields |= {"below": below, "below_bse": bse, **shape.fields()}
    # The estimate is the first value whose share passes the probability. If it passes it by far,
    # through ties or a heavy row, the interval lies too high.
    overshoot = (below - asked) / np.where(bse > 0, bse, np.inf)
    adjusted = _limits(curves, *_adjusted_shares(fields, critical))
    tied, rate = (overshoot > _OVERSHOOT) & (adjusted[:, 0] < limits[:, 0]), shape.non_coverage(df)
    variances = np.diag(fields["cov"])
    lumps = np.square(_lumps(curves, params, adjusted, critical * bse) / critical)
    fields["lumps"] = np.fmax(lumps - variances, 0)
    failed = (tied | (rate > _NON_COVERAGE)) & np.isfinite(variances) & (bse > 0)
    message = (
        "{Each} rests on tied values or on few heavy rows, so Woodruff's interval may cover too "
        "seldom. Use conf_int(method='adjusted')."
    )
    figures = np.where(tied, overshoot, rate), np.where(tied, _OVERSHOOT, _NON_COVERAGE)
    fields["notes"] += report(flagged("tied_values", message, names, failed, *figures))
    reach = np.nan_to_num(bse) * np.maximum(_REACH, critical) + np.abs(below - fields["levels"])
    reach = np.maximum(reach, 3 / np.sqrt(fields["domain_sizes"]))
    return parts, fields | {
        "params": params,
        "curves": [x.window(b - r, b + r) for x, b, r in zip(curves, below, reach, strict=True)],
        "proportions": np.zeros(len(params), dtype=bool),
        "replicate_params": None,
        "replicate_scales": None,
    }


@stored("SurveyQuantileResults")
class SurveyQuantileResults(SurveyStatsResults[QuantileFit]):
    """Quantiles from ``SurveyStats``, named as in ``"y[0.5]"`` and ``"y[0.5][north]"``.

    The intervals are Woodruff's, and the test of one quantile rejects the values
    outside its interval. ``bse`` is the interval's width over twice the t value, and serves for
    contrasts.
    """

    _title: ClassVar[str] = "Survey Quantiles"
    _level_name: ClassVar[str] = "probability"

    def conf_int(  # type: ignore[override]
        self,
        alpha: float = 0.05,
        *,
        method: QuantileInterval = "woodruff",
        alternative: Alternative = "two-sided",
        simultaneous: Simultaneous = False,
    ) -> pd.DataFrame:
        """Confidence intervals. An end is NaN if too few rows lie beyond the quantile.

        "woodruff" is centred on the share at or below the estimate, as in R survey. "adjusted" is
        centred on the probability itself, which suits tied values, and allows for heavy rows.
        ``alternative="larger"`` gives lower limits, and "smaller" upper ones. With
        ``simultaneous=True`` the intervals all hold at once.
        """
        check_option("method", method, QuantileInterval)
        level = self._level(alpha, alternative, simultaneous)
        return one_sided(self._two_sided(level, method), alternative)

    def _procedure(self) -> list[str]:
        levels = listed(dict.fromkeys(self._fit.levels), 12)
        found = (
            f"At the probability {levels}, intervals invert those for the share below it "
            f"{{woodruff}}."
        )
        return [*super()._procedure(), found]

    def _two_sided(self, alpha: float, method: str = "woodruff") -> pd.DataFrame:
        fit, df = self._fit, self.df_inference.to_numpy()
        if method == "adjusted" and fit.effective_df is not None:
            critical = t_critical(
                check_probability("alpha", alpha) / 2, np.clip(fit.effective_df, 1, df)
            )
            return pd.DataFrame(
                _limits(fit.curves, *_adjusted_shares(vars(fit), critical)), fit.names
            )
        half = t_critical(check_probability("alpha", alpha) / 2, df) * fit.below_bse
        half[fit.below > 1 - _ROUNDING] = np.nan

        return pd.DataFrame(_limits(fit.curves, fit.below - half, fit.below + half), fit.names)

    def _statistic(self, j: int, value: float) -> float:
        """The t value at which quantile j's interval would just reach ``value``."""
        fit, curve = self._fit, self._fit.curves[j]
        gap, bse = fit.params[j] - value, np.sqrt(fit.cov[j, j])
        if not gap or np.isnan(bse):
            return float(0 * bse)

        with np.errstate(divide="ignore", invalid="ignore"):
            if not curve.values[0] <= value <= curve.values[-1]:
                edge = abs(fit.below[j] - curve.shares[0 if gap > 0 else -1]) / fit.below_bse[j]
                return float(np.sign(gap) * np.fmax(edge, abs(gap) / bse))
            share = curve.share(value, "right" if gap > 0 else "left")
            return float((fit.below[j] - share) / fit.below_bse[j])

    @property
    def tvalues(self) -> pd.Series:
        return self._labelled([self._statistic(j, 0.0) for j in range(len(self.params))])

    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> ContrastResults:  # type: ignore[override]
        plain = super().t_test(r_matrix, use_t=use_t)
        matrix, values = read_hypothesis(r_matrix, self._fit.names)
        single = {
            row: (int(j), matrix[row, j])
            for row in np.flatnonzero(np.count_nonzero(matrix, axis=1) == 1).tolist()
            for j in np.flatnonzero(matrix[row])
        }
        if use_t is False or not single:
            return plain
        statistic = np.array(plain.statistic, ndmin=1)
        for row, (j, factor) in single.items():
            statistic[row] = np.sign(factor) * self._statistic(j, values[row] / factor)

        def limits(alpha: float) -> FloatArray:
            found, own = plain.conf_int(alpha), self.conf_int(alpha).to_numpy()
            for row, (j, factor) in single.items():
                found[row] = own[j] * factor if factor > 0 else own[j, ::-1] * factor
            return found

        return InvertedTests.of(plain, statistic, limits)

    def _joint_test(self, matrix: FloatArray, values: FloatArray) -> tuple[float, float]:
        if np.count_nonzero(matrix) > 1:
            return super()._joint_test(matrix, values)
        self._fit.check_usable(matrix)
        j = int(np.flatnonzero(matrix)[0])
        return self._statistic(j, values[0] / matrix[0, j]) ** 2, self.df_inference.iloc[j]

    def remove_data(self) -> None:
        """Forget all values but the ends of the usual intervals. Others are then interpolated."""
        super().remove_data()
        fit, curves = self._fit, []
        for j, (curve, df) in enumerate(zip(fit.curves, self.df_inference, strict=True)):
            half = t_critical(_ALPHAS / 2, df) * np.nan_to_num(fit.below_bse[j])
            shares = np.unique(np.clip(fit.below[j] + np.concatenate([-half, [0], half]), 0, 1))
            curves.append(
                replace(curve, values=curve.quantile(shares), shares=shares, thinned=True)
            )
        self._fit = replace(fit, curves=curves)
