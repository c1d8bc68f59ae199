"""A design whose weights reproduce known totals, and whose variances show what that gains."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_number, check_option
from samplepower.base.errors import warn
from samplepower.base.summary import Printable, Summary
from samplepower.base.types import FloatArray, PerRow
from samplepower.inference.diagnostics.shape import FEW_ROWS
from samplepower.inputs.frames.rows import Rows
from samplepower.sampling.designs.base import Design, check_same_rows, remember, sampled_rows
from samplepower.sampling.designs.drawn import drawn_doubts
from samplepower.sampling.variance.bound import DesignVariance
from samplepower.sampling.variance.linearized import Linearized, Projection
from samplepower.sampling.variance.replicate_weights import ReplicateWeights
from samplepower.sampling.variance.replicated import Replicated
from samplepower.sampling.weighting.raking import Method, Raking, Solution
from samplepower.sampling.weighting.targets import Targets

# The share of the weights' sum up to which negative ones hardly move an estimate.
_SLIGHT = 0.01


def _read_bounds(bounds: Any) -> tuple[float, float]:
    if bounds is None:
        return -math.inf, math.inf
    if np.shape(bounds) != (2,):
        raise TypeError(f"bounds must be a pair such as (0.5, 2); got {bounds!r}.")
    low, high = (
        default if end is None else check_number("bounds", end, infinite=True)
        for end, default in zip(bounds, (-math.inf, math.inf), strict=True)
    )
    if not max(low, 0) < high:
        raise ValueError(f"bounds must be a lower and then a higher, positive ratio; got {bounds}.")
    return low, high


def _projection(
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


def _recalibrated(
    design: Replicated, raking: Raking, full: Solution, targets: Targets
) -> Replicated:
    weights, failures = np.empty(design.replicates.shape[::-1]), defaultdict(list)
    worked = np.ones(len(weights), dtype=bool)
    for j, name in enumerate(design.names):
        before = design.replicates.column(j)
        found = raking.solve(before, full.multipliers) if before.sum() > 0 else None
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


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedDesign(Design, Printable):
    """A design after ``calibrate``, for ``design=`` in any model of the same rows.

    Attributes
    ----------
    weights : Series
        The calibrated weights.
    ratios : Series
        The factor by which calibration multiplied each weight; NaN where that was zero.
    """

    weights: pd.Series
    ratios: pd.Series
    _base: Design
    _targets: Targets
    _method: Method
    _bounds: tuple[float, float]
    #: The design on every row that had a weight, and those rows' weights before calibration.
    _bound: DesignVariance
    _before: FloatArray
    _built_for: dict[str, Any]

    @classmethod
    def _of(
        cls,
        base: Design,
        rows: Rows,
        targets: Targets,
        method: Method,
        bounds: tuple[float, float],
        unweighted: bool,
    ) -> CalibratedDesign:
        design = base._bind(rows)
        doubts = drawn_doubts(rows, None) if unweighted else []
        raking = Raking(*targets.whitened(), targets.size, method, bounds)
        # Without weights of its own, a design's bounds are relative to the average weight.
        growth = (targets.size or len(rows.kept)) / len(rows.kept) if unweighted else 1.0
        raking = replace(raking, bounds=(bounds[0] * growth, bounds[1] * growth))
        found, before = raking.solve(design.weights), design.weights * growth
        if not found.converged:
            reason = targets.explain(before, found.ratios / growth, bounds)
            if bounds == (-math.inf, math.inf):
                raise ValueError(f"No positive weights fit these margins. {reason} Check them.")
            raise ValueError(
                f"bounds=({bounds[0]:g}, {bounds[1]:g}) cannot be met. {reason} Widen the bounds, "
                "or merge categories."
            )
        weights = design.weights * found.ratios
        counting = design.weights * (weights != 0)
        inverse = np.linalg.pinv((raking.columns * counting) @ raking.columns.T, hermitian=True)
        if isinstance(design, Linearized):
            # A row's pull on its own fitted value, beyond that of the mean.
            pull = (inverse @ raking.columns * raking.columns).sum(axis=0) - 1 / counting.sum()
            projection = _projection(design, raking, weights, inverse)
            design = replace(design, projection=projection, leverage=pull * counting)
        else:
            assert isinstance(design, Replicated)
            design = _recalibrated(design, raking, found, targets)
        notes = design.notes + doubts
        if negative := int((weights < 0).sum()):
            notes.append(
                f"{negative:,} of {len(weights):,} calibrated weights are negative, because the "
                "sample is far from its targets. method='raking' or bounds= keeps them positive."
            )
            # A small sample has a slightly negative weight by chance, and the note is enough.
            if len(weights) > FEW_ROWS or -weights[weights < 0].sum() > _SLIGHT * weights.sum():
                warn(notes[-1])
        facts = design.facts | {"Calibration": method}
        by_row = np.full((2, len(rows.index)), [[0.0], [np.nan]])
        by_row[:, rows.kept] = weights, found.ratios / growth
        return cls(
            pd.Series(by_row[0], rows.index, name="weight"),
            pd.Series(by_row[1], rows.index, name="ratio"),
            base,
            targets,
            method,
            bounds,
            replace(design, weights=weights, facts=facts, notes=notes),
            before,
            remember(rows, [*base._columns, *targets.spec.variables]),
        )

    @property
    def _columns(self) -> list[PerRow]:
        return list(self._built_for)

    def _bind(self, rows: Rows) -> DesignVariance:
        check_same_rows(rows, self._built_for, "calibrate")
        positions = self.ratios.notna().cumsum() - 1
        kept = np.asarray(rows.take("The calibrated design", positions))
        if not np.array_equal(self._bound.weights[kept], rows.take("weights", self.weights)):
            raise ValueError(
                "The calibrated design's weights were changed. Make a new design from them."
            )
        whole = len(kept) == len(self._before) and (np.diff(kept) == 1).all()
        return self._bound if whole else self._bound.take(kept)

    def to_replicates(self, data: Any, *args: Any, **options: Any) -> CalibratedDesign:
        """As ``SurveyDesign.to_replicates``. Each replicate is calibrated anew."""
        if isinstance(self._bound, Replicated):
            raise ValueError("This design has replicate weights already.")
        rows = Rows.of(data)
        if not rows.index.equals(self.weights.index):
            raise ValueError("to_replicates needs the rows that were calibrated, in their order.")
        check_same_rows(rows, self._built_for, "calibrate")
        base: Any = self._base
        replicated = base.to_replicates(data, *args, **options)
        rows, unweighted = sampled_rows(rows, replicated), _is_unweighted(base)
        return self._of(replicated, rows, self._targets, self._method, self._bounds, unweighted)

    def summary(self) -> Summary:
        """The weights' range and effect, and the margins that they now reproduce."""
        ratios, size = self.ratios.dropna().to_numpy(), self._targets.size
        both = {"design weights": self._before, "calibrated weights": self._bound.weights}
        spread = pd.DataFrame(
            {
                k: np.quantile(v, [0, 0.05, 0.5, 0.95, 1])
                for k, v in {**both, "ratio": ratios}.items()
            },
            ["min", "5%", "median", "95%", "max"],
        )
        effects = pd.DataFrame(
            [
                (x.sum(), len(x) * (x @ x) / x.sum() ** 2, round(x.sum() ** 2 / (x @ x)))
                for x in both.values()
            ],
            list(both),
            ["sum", "Kish's deff", "effective rows"],
        )
        facts: dict[str, object] = {"Method": self._method, "No. rows": len(ratios)}
        facts["Population size"] = "not given" if size is None else f"{size:,.0f}"
        if self._bounds != (-math.inf, math.inf):
            facts["Bounds"] = f"{self._bounds[0]:g} to {self._bounds[1]:g}"
            facts["Rows at a bound"] = int(np.isclose(ratios[:, None], self._bounds).sum())
        margins = self._targets.table(self._before).drop(columns="is_level")
        tables = [spread.T, effects, margins.rename_axis("Share or mean")]
        return Summary("Calibrated Weights", facts, tables, self._bound.notes)


def _is_unweighted(design: Design) -> bool:
    return design.weights is None and getattr(design, "fpc", None) is None


def calibrate(
    design: Design,
    data: Any,
    formula: Any,
    known: dict[str, Any],
    method: Method,
    bounds: Any,
    namespace: Mapping[str, Any],
) -> CalibratedDesign:
    check_option("method", method, Method)
    limits, rows = _read_bounds(bounds), sampled_rows(Rows.of(data), design)
    targets = Targets.read(formula, rows, namespace, known)
    return CalibratedDesign._of(design, rows, targets, method, limits, _is_unweighted(design))
