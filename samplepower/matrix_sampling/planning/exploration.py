"""How the required sample size varies with coefficients that are not yet known."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_number
from samplepower.base.plotting import get_panels, literal
from samplepower.base.summary import Printable, Summary
from samplepower.base.types import FloatArray
from samplepower.numerics.distributions import required_shift


@dataclass(frozen=True, repr=False)
class Exploration(Printable):
    """One row for each draw of the slopes (the paper's Simulation 1).

    Attributes
    ----------
    params, fmi : DataFrame
        The coefficients, and their fractions of missing information.
    nobs, nobs_complete : Series
        The respondents needed with the design, and when everyone is asked everything. They are
        infinite for a draw that satisfies the null hypothesis.
    """

    params: pd.DataFrame
    fmi: pd.DataFrame
    nobs: pd.Series
    nobs_complete: pd.Series
    assumptions: dict[str, object]

    def to_frame(self) -> pd.DataFrame:
        """The sample sizes and the missing information of every draw."""
        return pd.concat([self.nobs, self.nobs_complete, self.fmi.add_prefix("fmi ")], axis=1)

    def quantiles(self, q: Sequence[float] = (0, 0.05, 0.5, 0.8, 0.95, 1)) -> pd.DataFrame:
        """Quantiles (rows) of the columns of ``to_frame``."""
        table = self.to_frame()
        values = np.quantile(table, np.ravel(q), axis=0, method="inverted_cdf")
        return pd.DataFrame(values, np.ravel(q), table.columns)

    def assurance(self, share: float = 0.8) -> int:
        """The sample size that reaches the power for at least this share of the draws."""
        nobs = self.quantiles([check_number("share", share, above=0, at_most=1)])["nobs"].iloc[0]
        if math.isinf(nobs):
            null = np.isinf(self.nobs).mean()
            raise ValueError(f"No sample size suffices: {null:.0%} of the draws have no effect.")
        return math.ceil(nobs)

    def plot(self) -> Any:
        """Draw the distributions of the sample size and the missing information."""
        left, right = get_panels(2)
        shares = np.arange(1, len(self.nobs) + 1) / len(self.nobs)
        for sizes, label in ((self.nobs, "this design"), (self.nobs_complete, "ask everything")):
            left.step(np.sort(sizes), shares, where="post", label=label)
        finite = self.nobs[np.isfinite(self.nobs)]
        if len(finite):
            left.set_xlim(0, 1.1 * finite.quantile(0.97))
        left.xaxis.set_major_formatter("{x:,.0f}")
        left.locator_params(axis="x", nbins=4)
        left.set(xlabel="Respondents", ylabel="Share of draws with enough power", ylim=(0, 1))
        left.legend(loc="lower right")
        right.boxplot(self.fmi.to_numpy(), whis=(0, 100))
        right.set_xticks(
            range(1, self.fmi.shape[1] + 1),
            [literal(name) for name in self.fmi],
            rotation=45,
            ha="right",
        )
        right.set(ylabel="Fraction of missing information", ylim=(0, 1))
        return left.figure

    def summary(self) -> Summary:
        """The quantiles, as a table to print."""
        table = self.quantiles().T
        text = [
            [f"{x:,.0f}" if j < 2 else f"{x:.3f}" for x in row]
            for j, row in enumerate(table.to_numpy())
        ]
        shown = pd.DataFrame(text, table.index, [f"{q:.0%}" for q in table.columns])
        return Summary(
            "Sample Sizes over Drawn Coefficients",
            self.assumptions,
            [shown.rename_axis("Quantile")],
        )


def sample_sizes(
    units: FloatArray, df_num: int, k: int, max_df: float, alpha: float, power: float
) -> FloatArray:
    """The n that each noncentrality per respondent needs, by inverting n's required one."""
    sizes = k + np.geomspace(1, 1e7, 400)
    needed = required_shift(power, df_num, np.minimum(sizes - k, max_df), alpha, "two-sided") ** 2
    with np.errstate(divide="ignore"):
        return np.maximum(np.interp(-np.log(units), np.log(sizes / needed), needed) / units, k + 1)
