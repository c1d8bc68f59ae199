"""The best forms, as their user sees them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import pandas as pd

from samplepower.base.types import IntArray
from samplepower.matrix_sampling.planning.forms import MatrixDesign
from samplepower.planning.plan import OptimalPlan, Plan


@dataclass(frozen=True, kw_only=True, repr=False)
class Candidate(Plan):
    """``nobs`` respondents, divided over the forms of ``design``."""

    design: MatrixDesign

    @property
    def counts(self) -> IntArray:
        """The respondents for each form."""
        return self.design.counts(self.nobs)

    def _row(self) -> dict[str, object]:
        return {"forms": len(self.design.forms), "mean items": self.design.burden, **super()._row()}


@dataclass(frozen=True, kw_only=True, repr=False)
class MatrixSamplingPlan(Candidate, OptimalPlan):
    """The best forms. ``conventional`` asks everyone everything, even beyond ``max_items``."""

    conventional: Candidate
    #: Every pair of predictors shares at least this many respondents.
    min_together: int
    #: A warning that the large-sample power is too high, if it is.
    caution: str | None
    #: Whether ``power`` is that of the real test, or the paper's large-sample formula.
    method: str = "asymptotic"

    _title: ClassVar[str] = "Optimal Matrix Sampling Design"
    _conventional_name: ClassVar[str] = "ask everything"

    @property
    def asks_everything(self) -> bool:
        return bool(self.design.masks.all())

    def _tables(self) -> list[pd.DataFrame]:
        return [*super()._tables(), self.design._table(self.nobs)]

    def _notes(self) -> list[str]:
        if self.asks_everything:
            return [
                "Splitting the questionnaire does not pay: asking everyone everything is cheaper."
            ]
        if self.saving < 0:
            verdict = (
                f"Asking everyone everything is cheaper, if a longer form can be allowed: these "
                f"forms cost {-self.saving:.1%} more at equal power."
            )
        else:
            verdict = f"These forms cost {self.saving:.1%} less than asking everyone everything."
        floor = f"Each pair of predictors is asked of at least {self.min_together:,} respondents."
        optimism = "The power is a large-sample value. Leave out method= for that of the real test."
        caution = self.caution or (optimism if self.method == "asymptotic" else None)
        check = "To check this plan, use planner.with_design(plan.design).simulate_power."
        return [verdict, floor, check, *([caution] if caution else [])]
