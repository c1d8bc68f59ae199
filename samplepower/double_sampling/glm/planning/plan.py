"""The best two-phase study for a GLM, as its user sees it."""

from __future__ import annotations

from dataclasses import dataclass

from samplepower.double_sampling.planning.plan import DoubleSamplingPlan


@dataclass(frozen=True, kw_only=True, repr=False)
class DoubleSamplingGLMPlan(DoubleSamplingPlan):
    """If ``is_uneven``, the measured rows are to be drawn in the pilot's unequal proportions."""

    is_uneven: bool = False

    def _notes(self) -> list[str]:
        if self.is_single_sample:
            return [f"The surrogate does not pay. Measure all of {self.nobs:,} units in full."]
        how = (
            "drawn with chances in the pilot's proportions" if self.is_uneven else "drawn at random"
        )
        return [
            f"Take the cheap measures on {self.nobs_total:,} units, and the costly ones on "
            f"{self.nobs:,} of them, {how}.",
            *super()._notes()[1:],
        ]
