"""The best cluster sample, as its user sees it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from samplepower.planning.plan import OptimalPlan, Plan


@dataclass(frozen=True, kw_only=True, repr=False)
class Candidate(Plan):
    n_clusters: int
    cluster_size: int

    _sizes: ClassVar = {"clusters": "n_clusters", "units in each": "cluster_size"}


@dataclass(frozen=True, kw_only=True, repr=False)
class SurveyPlan(Candidate, OptimalPlan):
    """``n_clusters`` of ``cluster_size`` units. ``conventional`` takes one unit from each."""

    _title: ClassVar[str] = "Optimal Cluster Sample"
    _conventional_name: ClassVar[str] = "no clustering"

    def _notes(self) -> list[str]:
        return [
            f"That costs {self.saving:.1%} less than an unclustered sample that is as powerful."
        ]
