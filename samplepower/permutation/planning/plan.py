"""The answer to whether auxiliary data are worth their price."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from samplepower.planning.plan import OptimalPlan, Plan


@dataclass(frozen=True, kw_only=True, repr=False)
class Candidate(Plan):
    use_auxiliary: bool

    _sizes: ClassVar = {"auxiliaries": "use_auxiliary", "nobs": "nobs"}


@dataclass(frozen=True, kw_only=True, repr=False)
class PermutationPlan(Candidate, OptimalPlan):
    """Sample ``nobs`` units, and buy the auxiliary data if ``use_auxiliary``.

    ``break_even_cost`` is the most that those data are worth: the cost of the units that they save
    at this power. It is negative if they do harm.
    """

    break_even_cost: float

    _title: ClassVar[str] = "Optimal Finite-Population Design"
    _conventional_name: ClassVar[str] = "sample mean"

    def _notes(self) -> list[str]:
        worth = f"They are worth up to {self.break_even_cost:,.10g}."
        if self.use_auxiliary:
            return [f"Buy the auxiliary data: that saves {self.saving:.1%} at equal power. {worth}"]
        reason = (
            worth if self.break_even_cost > 0 else "They would not help even if they were free."
        )
        return [f"Do not buy the auxiliary data. {reason}"]
