"""Average marginal effects: what a variable does to the mean response, through all its terms."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from samplepower.base.checks import check_probability
from samplepower.base.errors import collect_warnings, warn
from samplepower.base.summary import Printable, Summary, limit_headings
from samplepower.base.types import FloatArray, IntArray
from samplepower.estimators.glm import FamilyName, mean_and_variance, variance_slope
from samplepower.inputs.formula.jumps import find_jump
from samplepower.numerics.distributions import f_sf, t_critical
from samplepower.results.glm_model import GLMInputs

At: TypeAlias = Literal["overall", "mean"]

# The step of a central difference, as a share of the variable's spread.
_STEP = 1e-5


@dataclass(frozen=True, repr=False)
class MarginalEffects(Printable):
    """Average marginal effects on the scale of the response, with delta-method errors.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues, df : Series
        One entry for each numeric variable, and for each level of a factor but its first.
    margeff_cov : DataFrame
        Their covariance.
    """

    margeff: pd.Series
    margeff_cov: pd.DataFrame
    df: pd.Series
    endog_name: str
    at: At = "overall"

    @property
    def margeff_se(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.margeff_cov)), index=self.margeff.index)

    @property
    def tvalues(self) -> pd.Series:
        return self.margeff / self.margeff_se

    @property
    def pvalues(self) -> pd.Series:
        values = f_sf(self.tvalues.to_numpy() ** 2, 1, self.df.to_numpy())
        return pd.Series(values, index=self.margeff.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        half = t_critical(check_probability("alpha", alpha) / 2, self.df) * self.margeff_se
        return pd.DataFrame({0: self.margeff - half, 1: self.margeff + half})

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The effects with their tests and intervals, in statsmodels' columns."""
        parts = [self.margeff, self.margeff_se, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = ["dy/dx", "Std. Err.", "t", "Pr(>|t|)", "Conf. Int. Low", "Conf. Int. Hi."]
        return pd.concat(parts, axis=1).set_axis(names, axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        names = ["dy/dx", "std err", "t", "P>|t|", *limit_headings(alpha)]
        table = self.summary_frame(alpha).set_axis(names, axis=1)
        table["t"] = table["t"].map("{:.2f}".format)
        table["P>|t|"] = table["P>|t|"].map("{:.3f}".format)
        title, where = "Average Marginal Effects", {"Averaged over": "the rows"}
        if self.at == "mean":
            title, where = "Marginal Effects at the Mean", {"At": "the columns' means"}
        facts = {"Dep. variable": self.endog_name, **where}
        levels = any("[T." in name for name in self.margeff.index)
        notes = ["A level's effect is the change from its factor's first level."] * levels
        return Summary(title, facts, [table], notes)


@dataclass(frozen=True)
class Change:
    """A move of every row's predictors from ``before`` to ``after``.

    Without ``after`` it is infinitesimal, and ``rate`` is the predictors' derivative.
    """

    name: str
    before: FloatArray
    after: FloatArray | None = None
    rate: FloatArray | None = None

    def at_mean(self, weights: FloatArray) -> Change:
        """The move of the average row. ``weights`` sum to 1."""
        before, after, rate = (
            None if part is None else weights[None] @ np.broadcast_to(part, self.before.shape)
            for part in (self.before, self.after, self.rate)
        )
        return Change(self.name, np.asarray(before), after, rate)

    def effects(
        self, family: FamilyName, params: FloatArray, offset: Any, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Each row's effect, and the gradient of their weighted sum in the coefficients."""
        mean, variance = mean_and_variance(family, self.before @ params + offset)
        if self.after is not None:
            moved, moved_variance = mean_and_variance(family, self.after @ params + offset)
            gradient = (weights * moved_variance) @ self.after - (weights * variance) @ self.before
            return moved - mean, gradient
        rate = np.broadcast_to(np.asarray(self.rate), self.before.shape)
        effect = variance * (rate @ params)
        bend = variance_slope(family, mean)
        return effect, (weights * variance) @ rate + (weights * effect * bend) @ self.before


def _is_dummy(values: Any) -> bool:
    return bool(((values == 0) | (values == 1)).all())


def _column_changes(exog: FloatArray, names: list[str], dummy: bool) -> Iterator[Change]:
    for j, name in enumerate(names):
        if not np.ptp(exog[:, j]):
            continue
        unit = np.eye(len(names))[j]
        if dummy and _is_dummy(exog[:, j]):
            yield Change(name, exog * (1 - unit), exog * (1 - unit) + unit)
        else:
            yield Change(name, exog, rate=unit)


def changes(inputs: GLMInputs, rows: IntArray | slice, dummy: bool) -> Iterator[Change]:
    """The change for each variable of a formula, or else for each column, on some of the rows."""
    spec, exog = inputs.spec, inputs.exog[rows]
    if spec is None or inputs.variables is None:
        yield from _column_changes(exog, inputs.exog_names, dummy)
        return
    spec.check_transferable(inputs.rows, inputs.exog)
    frame = pd.DataFrame(inputs.variables).iloc[rows].infer_objects()

    def built(name: str, values: Any) -> FloatArray:
        return spec.transform(frame.assign(**{name: values}))

    def slope(name: str, start: FloatArray, stop: FloatArray) -> FloatArray:
        # Splines are undefined outside the data, and a logarithm below them.
        low, high = (np.clip(x, frame[name].min(), frame[name].max()) for x in (start, stop))
        span = np.where(high > low, high - low, np.nan)[:, None]
        return (built(name, high) - built(name, low)) / span

    if not np.allclose(spec.transform(frame), exog, rtol=1e-4, atol=1e-6, equal_nan=True):
        raise ValueError(
            "The formula no longer gives the fitted columns, so it cannot give their changes. Fit "
            "the model again."
        )
    for name in spec.variables:
        column = frame[name]
        uses = [f for f in spec.factors.values() if name in f.expression.columns]
        numeric = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
        if name not in spec.numeric_variables or not numeric:
            coded = [f.levels for f in uses if f.levels and f.expression.is_variable]
            first, *others = coded[0] if coded else sorted(column.unique())
            reference = built(name, first)
            yield from (Change(f"{name}[T.{x}]", reference, built(name, x)) for x in others)
            continue
        values = column.to_numpy(float)
        stepped = next((f.expression.code for f in uses if f.levels is not None), None)
        step = _STEP * np.minimum(values.std(), np.where(values == 0, np.inf, np.abs(values)))
        step = np.maximum(step, _STEP**2 * values.std())
        jump = stepped or find_jump(spec, frame, name)
        remedy = "Put the categories in a column of their own, and use that in the formula."
        if (dummy or jump) and _is_dummy(values):
            yield Change(name, built(name, 0.0), built(name, 1.0))
        elif stepped:
            raise ValueError(
                f"{stepped!r} jumps as {name!r} changes, so there is no slope to average. {remedy}"
            )
        elif jump:
            warn(
                f"{jump!r} jumps as {name!r} changes, and the effect of {name!r} is only its slope "
                f"between the jumps. {remedy}"
            )
            with collect_warnings():
                left, right = (
                    slope(name, values + a * step, values + (a + 1) * step) for a in (-2, 1)
                )
            gentler = np.where(np.isnan(right) | (np.abs(left) < np.abs(right)), left, right)
            yield Change(name, exog, rate=gentler)
        else:
            yield Change(name, exog, rate=slope(name, values - step, values + step))
