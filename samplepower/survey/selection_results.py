"""The answer to "which rows should be measured?"."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from samplepower.estimation.summary import Printable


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
