"""What the results of FIML and of imputation share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from samplepower.base.plotting import get_axes, literal
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.matrix_sampling.normal.patterns import pair_counts
from samplepower.results.regression import RegressionFit, RegressionResults

CovType = Literal["nonrobust", "HC1", "cluster"]


@dataclass(frozen=True, kw_only=True)
class IncompleteFit(RegressionFit):
    """``sizes[p]`` rows have the ``variables`` that ``masks[p]`` marks."""

    variables: list[str]
    masks: BoolArray
    sizes: IntArray
    means: FloatArray
    covariance: FloatArray


_Fit = TypeVar("_Fit", bound=IncompleteFit)


class IncompleteResults(RegressionResults[_Fit]):
    """Results that describe which values were observed.

    Attributes
    ----------
    means, covariance : Series, DataFrame
        The estimated moments of the predictors, the auxiliaries and the outcome.
    coverage : DataFrame
        The share of the rows in which each pair of them is observed.
    patterns : DataFrame
        One row for each pattern, commonest first: True where observed, and its ``n_rows``.
    """

    @property
    def fmi(self) -> pd.Series:
        raise NotImplementedError

    def _square(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(values.copy(), self._fit.variables, self._fit.variables)

    @property
    def means(self) -> pd.Series:
        return pd.Series(self._fit.means.copy(), self._fit.variables)

    @property
    def covariance(self) -> pd.DataFrame:
        return self._square(self._fit.covariance)

    @property
    def coverage(self) -> pd.DataFrame:
        return self._square(pair_counts(self._fit.masks, self._fit.sizes) / self.nobs)

    @property
    def patterns(self) -> pd.DataFrame:
        fit, order = self._fit, np.argsort(-self._fit.sizes, kind="stable")
        table = pd.DataFrame(fit.masks[order], columns=fit.variables)
        table.insert(table.shape[1], "n_rows", fit.sizes[order], allow_duplicates=True)
        return table

    def plot_patterns(self, max_patterns: int = 25, *, ax: Any = None) -> Any:
        """Draw the commonest patterns of observed values, and return the figure."""
        table, ax = self.patterns, get_axes(ax)
        shown = table.iloc[:max_patterns]
        masks, sizes = shown.iloc[:, :-1].to_numpy(float), shown.iloc[:, -1]
        ax.pcolormesh(masks, cmap="Blues", vmin=-0.1, vmax=1.4, edgecolors="white", linewidth=1)
        names = [literal(name) for name in self._fit.variables]
        ax.set_xticks(np.arange(len(names)) + 0.5, names, rotation=90 * (len("".join(names)) > 45))
        ax.set_yticks(np.arange(len(shown)) + 0.5, [f"{size:,}" for size in sizes])
        title = "Patterns of observed (dark) and missing (light) values"
        if len(shown) < len(table):
            share = sizes.sum() / self.nobs
            title += f"\nThe commonest {len(shown)} of {len(table):,}: {share:.0%} of the rows"
        ax.set(ylabel="Rows", ylim=(len(shown), 0))
        ax.set_title(title, fontsize="medium")
        return ax.figure

    def _summary_facts(self) -> dict[str, object]:
        fit = self._fit
        return {
            "No. observations": self.nobs,
            "Complete rows": int(fit.sizes @ fit.masks.all(axis=1)),
            "No. patterns": len(fit.sizes),
            "Lowest pair coverage": f"{self.coverage.to_numpy().min():.1%}",
        }

    def _coefficient_table(self, alpha: float) -> pd.DataFrame:
        return super()._coefficient_table(alpha).assign(fmi=self.fmi.map("{:.2f}".format))

    def _summary_notes(self, alpha: float) -> list[str]:
        return ["fmi is the fraction of a coefficient's information that is missing."]
