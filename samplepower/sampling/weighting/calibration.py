"""What a calibration does to a design's variances: a projection, or new replicates."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.sampling.variance.linearized import Linearized, Projection
from samplepower.sampling.variance.replicate_weights import ReplicateWeights
from samplepower.sampling.variance.replicated import Replicated
from samplepower.sampling.weighting.raking import Raking, Solution
from samplepower.sampling.weighting.targets import Targets


def projected(
    design: Linearized, raking: Raking, weights: FloatArray, inverse: FloatArray
) -> Projection:
    """Add this calibration's regression. It comes before those of any earlier calibrations."""
    before = design.weights
    undo = np.divide(before, weights, out=np.zeros(len(weights)), where=weights != 0)
    scores, loadings = (inverse @ raking.columns * undo).T, (raking.columns * weights).T
    if raking.size is None:
        # The targets then grow with the sum of the design's weights, which is itself an estimate.
        loadings -= np.outer(before, raking.means)
    deviations = [stage.deviations(stage.totals(loadings)) for stage in design.stages]
    if (earlier := design.projection) is None:
        return Projection(scores, deviations)
    return Projection(
        np.hstack([earlier.scores - scores @ (loadings.T @ earlier.scores), scores]),
        [np.hstack(pair) for pair in zip(earlier.deviations, deviations, strict=True)],
    )


def recalibrated(
    design: Replicated, raking: Raking, full: Solution, targets: Targets
) -> Replicated:
    weights, failures = np.empty(design.replicates.shape[::-1]), defaultdict(list)
    worked = np.ones(len(weights), dtype=bool)
    for j, name in enumerate(design.names):
        before = design.replicates.column(j)
        found = raking.solve(before, full.multipliers) if before @ ~raking.unpopulated > 0 else None
        if found is not None and found.converged:
            weights[j] = before * found.ratios
            continue
        reason = "Every row has zero weight."
        if found is not None:
            reason = targets.explain(before, found.ratios, raking.bounds)
        worked[j] = False
        failures[f"It cannot be calibrated. {reason}"].append(name)
    notes = design.excuse(failures, "Merge categories or widen the bounds")
    return replace(
        design,
        replicates=ReplicateWeights(weights if worked.all() else weights[worked]),
        uncalibrated=design.uncalibrated or design.replicates.copy(),
        names=[name for name, kept in zip(design.names, worked, strict=True) if kept],
        scales=design.rescaled(worked),
        notes=design.notes + notes,
    )
