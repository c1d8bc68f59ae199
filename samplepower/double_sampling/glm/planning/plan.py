"""The best two-phase study for a GLM, as its user sees it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from samplepower.double_sampling.planning.plan import DoubleSamplingPlan


@dataclass(frozen=True, kw_only=True, repr=False)
class DoubleSamplingGLMPlan(DoubleSamplingPlan):
    """If ``is_uneven``, the measured rows are to be drawn in the pilot's unequal proportions.

    After a stratified pilot, ``nobs_by_stratum`` says how many to measure in each stratum.
    """

    is_uneven: bool = False
    nobs_by_stratum: dict[Any, int] = field(default_factory=dict)

    def _notes(self) -> list[str]:
        if self.is_single_sample:
            return [f"The surrogate does not pay. Measure all of {self.nobs:,} units in full."]
        how = (
            "drawn with chances in the pilot's proportions" if self.is_uneven else "drawn at random"
        )
        counts = "; ".join(f"{n:,} in {label!r}" for label, n in self.nobs_by_stratum.items())
        return [
            f"Take the cheap measures on {self.nobs_total:,} units, and the costly ones on "
            f"{self.nobs:,} of them, {how}.",
            *[f"By stratum, measure {counts}."] * bool(counts),
            *super()._notes()[1:],
        ]
