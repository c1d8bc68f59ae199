"""An optimal design for a ratio, as its user sees it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from samplepower.base.errors import listed
from samplepower.base.plotting import get_axes, literal
from samplepower.base.summary import number
from samplepower.base.types import FloatArray, IntArray
from samplepower.planning.plan import OptimalPlan, Plan


@dataclass(frozen=True, kw_only=True, repr=False)
class Candidate(Plan):
    """``power`` is NaN if no effect size was given."""

    bse: float
    #: L with LL' the inverse of X'X.
    _root: FloatArray | None = field(default=None, compare=False)

    def _row(self) -> dict[str, object]:
        row = {**super()._row(), "std err": self.bse}
        if math.isnan(self.power):
            del row["power"]
        return row


@dataclass(frozen=True, kw_only=True, repr=False)
class RatioPlan(Candidate, OptimalPlan):
    """The best runs. ``conventional`` repeats the current design in proportion.

    With several sets of planning coefficients, every figure is the worst over them.

    Attributes
    ----------
    points : DataFrame
        The settings. The arrays below have one entry for each.
    counts, added : ndarray
        The whole runs in all, and those that are not required ones.
    weights, added_weights : ndarray
        The continuous optimum's shares of all the runs, and of those that are not required.
    bse : float
        The ratio's standard error under ``counts``.
    asymptotic_variance : float
        The continuous optimum's variance times its number of runs.
    efficiency : float
        The current design's, against the continuous optimum at equal cost.
    certificate : float
        The highest sensitivity in the region. By the equivalence theorem 1 proves the continuous
        design optimal, and its efficiency is at least one over this.
    sensitivity : DataFrame
        The candidates, with that function's value at each in the last column.
    """

    points: pd.DataFrame
    counts: IntArray
    added: IntArray
    weights: FloatArray
    added_weights: FloatArray
    asymptotic_variance: float
    efficiency: float
    certificate: float
    sensitivity: pd.DataFrame = field(repr=False)

    _title: ClassVar[str] = "Optimal Design for a Ratio of Means"
    _conventional_name: ClassVar[str] = "current design"

    @property
    def runs(self) -> pd.DataFrame:
        """One row for each run."""
        return self.points.iloc[np.repeat(np.arange(len(self.counts)), self.counts)].reset_index(
            drop=True
        )

    def _tables(self) -> list[pd.DataFrame]:
        labels = [
            ", ".join(f"{x:.6g}" if isinstance(x, float) else str(x) for x in row)
            for row in self.points.itertuples(index=False)
        ]
        columns = {
            "runs": self.counts,
            "required": self.counts - self.added,
            "continuous share": self.weights,
        }
        if not columns["required"].any():
            del columns["required"]
        return [
            *super()._tables(),
            pd.DataFrame(columns, pd.Index(labels, name=", ".join(self.points.columns))),
        ]

    def _notes(self) -> list[str]:
        notes = [
            f"The continuous optimum has n * variance = {number(self.asymptotic_variance, 6)}. Its "
            f"highest sensitivity is {self.certificate:.4f}, where 1 proves it optimal.",
            "It is optimal for these planning values and this formula, and may leave no runs with "
            "which to check the formula: add some with required=.",
        ]
        if not math.isnan(self.power) and self.nobs < 60:
            notes.append(
                "This power is for fit(cov_type='nonrobust'). The default fit checks for unequal "
                "variances, which can cost a few points."
            )
        if (self.counts[self.weights == 0] > 0).any():
            notes.append(
                "Runs with no continuous share are there to make every coefficient estimable, or "
                "to make up for rounding."
            )
        if math.isfinite(self.efficiency):
            notes.insert(0, f"The current design is {self.efficiency:.1%} efficient.")
        else:
            notes.insert(0, "The current design has points with no cost, so it is not compared.")
        return notes

    def plot(self, variable: str | None = None, *, ax: Any = None) -> Any:
        """Draw the runs under the sensitivity function, at its highest over other variables."""
        names = list(self.points.columns)
        variable = (
            max(names, key=lambda name: self.sensitivity[name].nunique())
            if variable is None
            else variable
        )
        if variable not in names:
            raise ValueError(f"variable must be one of {listed(names)}; got {variable!r}.")
        curve = (
            self.sensitivity.iloc[:, -1].groupby(self.sensitivity[variable], observed=True).max()
        )
        runs = pd.Series(self.counts).groupby(self.points[variable], observed=True).sum()
        runs, ax = runs[runs > 0], get_axes(ax)
        continuous = len(curve) > 20 and pd.api.types.is_numeric_dtype(curve.index)
        if not pd.api.types.is_numeric_dtype(curve.index):
            curve, runs = curve.rename(index=literal), runs.rename(index=literal)
        ax.plot(
            list(curve.index), curve.to_numpy(), "-" if continuous else "o", label="sensitivity"
        )
        ax.axhline(1, color="0.4", linestyle="--", linewidth=1, label="its bound")
        shares = runs.to_numpy() / self.nobs
        ax.vlines(list(runs.index), 0, shares, color="C3", linewidth=5, label="share of the runs")
        for x, share, count in zip(runs.index, shares, runs, strict=True):
            ax.annotate(f"{count:,}", (x, share), (0, 3), textcoords="offset points", ha="center")
        ax.set(xlabel=literal(variable), ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))
        ax.set_title(f"The best {self.nobs:,} runs", fontsize="medium")
        ax.legend(loc="upper center", ncols=3)
        return ax.figure
