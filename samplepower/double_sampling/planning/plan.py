"""The best double sample, as its user sees it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from samplepower.planning.plan import OptimalPlan, Plan


@dataclass(frozen=True, kw_only=True, repr=False)
class Candidate(Plan):
    """A double sample, or a single sample if ``nobs_total`` equals ``nobs``."""

    nobs_total: int

    _sizes: ClassVar = {"nobs": "nobs", "nobs_total": "nobs_total"}


@dataclass(frozen=True, kw_only=True, repr=False)
class DoubleSamplingPlan(Candidate, OptimalPlan):
    """Measure ``nobs_total`` units, ``nobs`` in full. ``conventional`` is a single sample."""

    _title: ClassVar[str] = "Optimal Double Sampling Design"
    _conventional_name: ClassVar[str] = "single sample"

    @property
    def is_single_sample(self) -> bool:
        return self.nobs == self.nobs_total

    def _notes(self) -> list[str]:
        # With few outcomes the default fit often takes robust errors, which costs power.
        classical = self.assumptions.get("Errors") == "nonrobust" and 12 < self.nobs < 60
        errors = ["This power is for fit(cov_type='nonrobust'); the default's is a little lower."]
        return self._instructions() + errors * classical

    def _instructions(self) -> list[str]:
        if self.is_single_sample:
            return [
                f"The surrogate does not pay. Measure only the outcome, on {self.nobs:,} units."
            ]
        return [
            f"Measure the surrogate on {self.nobs_total:,} units, and the outcome on a random "
            f"{self.nobs:,} of them.",
            f"That costs {self.saving:.1%} less than a single sample that is as powerful.",
        ]
