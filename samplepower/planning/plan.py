"""The form of every ``optimal_design``'s answer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd

from samplepower.base.summary import Printable, Summary, number
from samplepower.base.types import FloatArray, IntArray


def money(cost: float) -> float:
    """A cost without rounding error, so that three units at 0.1 fit a budget of 0.3."""
    return float(f"{cost:.13g}")


def apportion(shares: FloatArray, total: int) -> IntArray:
    """Whole numbers that sum to ``total``, as near to the shares as can be.

    Rounding the running total spreads the remainders evenly along the sequence.
    """
    return np.diff(np.floor(np.cumsum(shares) * total + 0.5).astype(int), prepend=0)


@dataclass(frozen=True, kw_only=True, repr=False)
class Plan:
    """A design with its cost and power."""

    nobs: int
    cost: float
    power: float

    #: The fields that define the design, by their headings.
    _sizes: ClassVar[dict[str, str]] = {}

    def _row(self) -> dict[str, object]:
        sizes = {heading: getattr(self, name) for heading, name in self._sizes.items()}
        return sizes | {"nobs": self.nobs, "cost": self.cost, "power": self.power}

    def __repr__(self) -> str:
        return f"<Design: {', '.join(f'{name} {number(x)}' for name, x in self._row().items())}>"


@dataclass(frozen=True, kw_only=True, repr=False)
class OptimalPlan(Printable, Plan):
    """The best design, beside the conventional one that it competes with.

    Attributes
    ----------
    conventional : Plan
        The conventional design for the same target power or budget.
    saving : float
        The share of the conventional design's cost that is saved at equal power.
    assumptions : dict
        The planning values that the answer depends on.
    assurance : float or None
        If it was asked for, each ``power`` is the one that is reached or passed with this chance.
    power_range : tuple of float, or None
        For a plan from a pilot, the central 90% of the real powers that the pilot's noise allows.
    """

    conventional: Plan
    saving: float
    assumptions: dict[str, object]
    assurance: float | None = None
    power_range: tuple[float, float] | None = None

    _title: ClassVar[str]
    _conventional_name: ClassVar[str]

    def to_frame(self) -> pd.DataFrame:
        """One row for this design and one for the conventional one."""
        rows = [self._row(), self.conventional._row()]
        return pd.DataFrame(rows, index=["optimal", self._conventional_name])

    def _notes(self) -> list[str]:
        return []

    def _pilot_notes(self) -> list[str]:
        if self.power_range is None or self.power_range[1] - self.power_range[0] < 0.005:
            return []
        low, high = self.power_range
        allowed = f"The pilot allows a real power from {low:.2f} to {high:.2f} (a 90% range)."
        if self.assurance is None:
            return [f"{allowed} To plan for its noise, pass assurance=0.8."]
        return [f"{allowed} The power shown is reached with a chance of {self.assurance:.0%}."]

    def _tables(self) -> list[pd.DataFrame]:
        table = self.to_frame()
        return [table.assign(cost=table["cost"].map("{:,.10g}".format))]

    def summary(self) -> Summary:
        """The planning values, the two designs and the saving."""
        facts = {k: f"{v:,.6g}" if isinstance(v, float) else v for k, v in self.assumptions.items()}
        return Summary(self._title, facts, self._tables(), self._notes() + self._pilot_notes())
