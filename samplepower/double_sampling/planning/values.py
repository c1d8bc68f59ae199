"""The planning values of a double sample."""

from __future__ import annotations

from dataclasses import dataclass

from samplepower.base.checks import check_count, check_number
from samplepower.planning.plan import money

HIGHEST_RHO = 1 - 1e-9


@dataclass(frozen=True)
class Costs:
    """The prices of a full unit, of one without the outcome, and of one without the surrogate."""

    outcome: float
    auxiliary: float
    single: float

    def of(self, nobs: int, nobs_total: int) -> float:
        if nobs == nobs_total:
            return money(self.single * nobs)
        return money(self.outcome * nobs + self.auxiliary * (nobs_total - nobs))

    @classmethod
    def read(cls, outcome: float, auxiliary: float, single: float | None) -> Costs:
        outcome = check_number("cost_outcome", outcome, above=0)
        single = outcome if single is None else check_number("cost_single", single, above=0)
        if single > outcome:
            raise ValueError(
                f"cost_single={single:g} exceeds cost_outcome={outcome:g}, which is the cost of a "
                "unit with both the outcome and the surrogate."
            )
        return cls(outcome, check_number("cost_auxiliary", auxiliary, at_least=0), single)

    def check_most(self, max_nobs_total: int | None, fewest: int) -> int | None:
        if max_nobs_total is not None:
            return check_count("max_nobs_total", max_nobs_total, at_least=fewest)
        if self.auxiliary == 0:
            raise ValueError(
                "With cost_auxiliary=0 more surrogate rows are always better. Give max_nobs_total, "
                "the number that are available."
            )
        return None

    @property
    def facts(self) -> dict[str, object]:
        return {
            "Cost, full unit": self.outcome,
            "Cost, surrogate only": self.auxiliary,
            "Cost, single-sample unit": self.single,
        }
