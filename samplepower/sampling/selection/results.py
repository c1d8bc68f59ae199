"""The answer to "which rows should be measured?"."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.plotting import get_axes, literal
from samplepower.base.summary import Printable, Summary
from samplepower.sampling.designs.drawn import Draw, after_draws, for_nonresponse
from samplepower.sampling.designs.survey import SurveyDesign


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Selection(Printable):
    """Rows chosen for measurement. Each way of choosing has a subclass, with its ``summary()``.

    Attributes
    ----------
    selected : Series of bool
        Whether each row of the frame is to be measured now.
    prob : Series
        Each row's probability of being measured.
    """

    selected: pd.Series
    prob: pd.Series

    @property
    def nobs(self) -> int:
        """The number of rows selected."""
        return int(self.selected.sum())

    @property
    def labels(self) -> pd.Index:
        """The index labels of the rows selected."""
        return self.selected.index[self.selected.to_numpy()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SampleSelection(Selection):
    """A sample drawn by ``select_sample``.

    Attributes
    ----------
    selected, prob : Series
        For each row of the frame: whether it was drawn, and the chance that it had.
    data : DataFrame
        A copy of the drawn rows, with the columns ``sample_weight``, ``sample_stratum`` and
        ``stratum_rows`` added. They get a suffix if the frame has those names already.
    design : SurveyDesign
        For ``design=`` in any model of ``data``. It only names those three columns, so the rows
        may be sorted, saved and read back.
    strata : DataFrame
        Each stratum's rows, sample and probability, by its number in ``sample_stratum``.
    method : str
        How the sample was allocated.
    """

    data: pd.DataFrame
    design: SurveyDesign
    strata: pd.DataFrame
    method: str
    _notes: list[str]
    #: The rows to plot: a place on the x axis, a stratum, and whether it was selected.
    _points: pd.DataFrame

    def summary(self) -> Summary:
        """The strata, and how to analyse the sample."""
        table, design = self.strata.copy(), self.design
        rows, taken = table["rows"], table["selected"]
        facts = {
            "Population rows": int(rows.sum()),
            "Selected": self.nobs,
            "Allocation": self.method,
            "No. strata": len(table),
            "Taken with certainty": int(taken[taken == rows].sum()),
            "Largest weight": f"{(rows / taken).max():,.1f}",
        }
        if "cost" in table:
            facts["Cost"] = f"{table['cost'].sum():,.2f}".removesuffix(".00")
        for name in {"size from", "size to", "cost"} & set(table):
            table[name] = table[name].map(lambda x: f"{x:,.0f}" if x >= 1000 else f"{x:.4g}")
        if "label" in table:
            table["label"] = [
                ", ".join(map(str, x if isinstance(x, tuple) else [x])) for x in table["label"]
            ]
        advice = (
            f"Analyse .data with design=.design, which is sp.SurveyDesign({design.weights!r}, "
            f"{design.strata!r}, fpc={design.fpc!r}). If some rows cannot be measured, drop them, "
            + for_nonresponse(design.strata, design.fpc)
        )
        draws = [x for x in Draw.all_in(self.data) if not np.isnan(x.weights).any()]
        notes = [*self._notes, after_draws(draws) if len(draws) > 1 else advice]
        return Summary("Selected sample", facts, [table], notes)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each stratum's rows, by size or by position, and mark the selected ones.

        Of a large frame's other rows about 5,000 are shown. It returns the figure.
        """
        ax, table = get_axes(ax), self.strata
        x, stratum, selected = (self._points.iloc[:, j].to_numpy() for j in range(3))
        # Steps of the golden ratio spread the points evenly over their band.
        y = stratum + 0.6 * (np.arange(len(x)) * 0.618034 % 1 - 0.5)
        ax.plot(x[~selected], y[~selected], ".", color="0.7", markersize=4, label="not selected")
        ax.plot(x[selected], y[selected], "o", color="C3", markersize=5, label="selected")
        if "size to" in table and x.max() > 30 * (smallest := x[x > 0].min(initial=np.inf)):
            if x.min() > 0:
                ax.set_xscale("log")
            else:
                ax.set_xscale("symlog", linthresh=smallest)
        if len(table) <= 30:
            labels = (
                table["label"].map(lambda x: f"{x}: ") if "label" in table else [""] * len(table)
            )
            counts = zip(labels, table["selected"], table["rows"], strict=True)
            ax.set_yticks(table.index, [literal(f"{x}{n:,} of {rows:,}") for x, n, rows in counts])
        ax.set(xlabel=literal(self._points.columns[0]), ylabel="Stratum")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        return ax.figure
