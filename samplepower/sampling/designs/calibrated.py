"""A design whose weights reproduce known totals, and whose variances show what that gains."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import check_number, check_option
from samplepower.base.diagnostics import Diagnostic, report
from samplepower.base.summary import Printable, Summary
from samplepower.base.types import BoolArray, FloatArray, IntArray, PerRow
from samplepower.inputs.formula.terms import caller_namespace
from samplepower.inputs.frames.rows import Rows
from samplepower.sampling.designs.base import Design, check_same_rows, remember, sampled_rows
from samplepower.sampling.designs.drawn import of_draw
from samplepower.sampling.designs.losses import Loss, unbalances
from samplepower.sampling.variance.bound import FEW_ROWS, DesignVariance
from samplepower.sampling.variance.linearized import Linearized
from samplepower.sampling.variance.replicated import Replicated
from samplepower.sampling.weighting.calibration import projected, recalibrated
from samplepower.sampling.weighting.raking import Method, Raking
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


class Calibratable(Design):
    """A design whose weights can be made to reproduce known totals, as all can."""

    def calibrate(
        self,
        data: Any,
        formula: str | Sequence[str],
        *,
        population: Any = None,
        population_totals: Any = None,
        population_means: Any = None,
        population_size: float | None = None,
        method: Method = "linear",
        bounds: tuple[float | None, float | None] | None = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> CalibratedDesign:
        """A new design, whose weights reproduce what is known of the population.

        Variances then reflect the calibration, and each replicate is calibrated anew.

        Parameters
        ----------
        data : DataFrame
            The whole sample. Models take the new design with these rows, matched by their index.
        formula : str or list of str
            The variables, such as ``"sex * age_group + income"``. One factor post-stratifies.
        population : DataFrame, optional
            Every unit of the population.
        population_totals : dict, optional
            Or published counts and totals, such as ``{"sex": {"f": 520, "m": 480}, "income":
            3.1e7}``. A joint table is named ``"sex:age_group"``, and its keys are tuples. A table
            may also be a Series, or a frame with a column of counts.
        population_means : dict, optional
            Or shares and means, in the same form.
        population_size : float, optional
            For when no counts give it. Without it the weights keep their sum.
        method : {"linear", "raking"}
            The factor that multiplies a weight is linear in the variables, or its logarithm is,
            which keeps it positive.
        bounds : (low, high), optional
            Limits on that factor. If the design has no weights, they are limits on a weight over
            the average one.
        eval_env : int or mapping
            How many callers up to look for the formula's other names, or the names themselves.

        Examples
        --------
        >>> import samplepower as sp
        >>> counties = sp.datasets.midwest.load_pandas().data
        >>> sample = counties.sample(80, random_state=0)
        >>> design = sp.SurveyDesign(fpc=437).calibrate(sample, "state", population=counties)
        >>> round(float(design.weights[sample["state"] == "OH"].sum()))
        88
        """
        namespace = caller_namespace(eval_env)
        known = {
            "population": population,
            "population_totals": population_totals,
            "population_means": population_means,
            "population_size": population_size,
        }
        check_option("method", method, Method)
        limits, rows = _read_bounds(bounds), sampled_rows(Rows.of(data), self)
        targets = Targets.read(formula, rows, namespace, known)
        return CalibratedDesign._of(self, rows, targets, method, limits, _is_unweighted(self))


@dataclass(frozen=True, eq=False, repr=False)
class CalibratedDesign(Calibratable, Printable):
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
    #: For each column with gaps, the rows that have them, packed into bits.
    _gaps: list[Any]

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
        # Calibration lets the other rows stand for lost ones.
        drawn = report(
            x for x in of_draw(rows, design) if x.code != "lost_rows" or not targets.size
        )
        raking = Raking(*targets.whitened(), targets.size, method, bounds, targets.unpopulated)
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
            projection = projected(design, raking, weights, inverse)
            design = replace(design, projection=projection, leverage=pull * counting)
            design = design if weights.all() else design.without_df(weights == 0)
        else:
            assert isinstance(design, Replicated)
            design = recalibrated(design, raking, found, targets)
        notes = design.notes + drawn
        if negative := int((weights < 0).sum()):
            message = (
                f"{negative:,} of {len(weights):,} calibrated weights are negative, because the "
                "sample is far from its targets. method='raking' or bounds= keeps them positive."
            )
            # A small sample has a slightly negative weight by chance, and a remark is enough.
            share = -weights[weights < 0].sum() / weights.sum()
            limit = _SLIGHT * (len(weights) <= FEW_ROWS)
            diagnostic = Diagnostic("negative_weights", message, (), share, limit)
            notes += report([diagnostic]) if share > limit else [message]
        facts = design.facts | {"Calibration": method}
        return cls(
            rows.spread(weights.copy(), 0.0).rename("weight"),
            rows.spread(found.ratios / growth, np.nan).rename("ratio"),
            base,
            targets,
            method,
            bounds,
            replace(design, weights=weights, facts=facts, notes=notes),
            before,
            remember(rows, [*base._columns, *targets.spec.variables]),
            [np.packbits(x) for x in _gaps_by_column(rows) if x.any()],
        )

    @property
    def _columns(self) -> list[PerRow]:
        return list(self._built_for)

    def _positions(self, rows: Rows) -> IntArray:
        """Where each of these rows stands among those that were calibrated."""
        return np.asarray(rows.take("The calibrated design", self.ratios.notna().cumsum() - 1))

    def _in_replicates(self, rows: Rows) -> BoolArray:
        found = super()._in_replicates(rows)
        if isinstance(self._bound, Replicated):
            known = np.asarray(rows.take("The calibrated design", self.ratios.notna()))
            found[known] = self._bound.replicates.part(self._positions(rows)[known]).any(axis=0)
        return found

    def _is_unbalanced(self, rows: Rows, missing: BoolArray, outcome: Any) -> bool:
        positions = self._positions(rows)
        return unbalances(
            self._targets.exog, positions, self._bound.weights[positions], missing, outcome
        )

    def _of_filtering(self, rows: Rows) -> list[Diagnostic]:
        """The weight that is lost if the frame went through ``dropna`` after its calibration."""
        if len(rows.index) >= len(self.weights):
            return []
        absent = ~self.weights.index.isin(rows.index)[self.ratios.notna().to_numpy()]
        masks = (np.unpackbits(x, count=len(absent)) > 0 for x in self._gaps)
        gone = np.logical_or.reduce([absent & False, *(x for x in masks if absent[x].all())])
        weights, positions = self._bound.weights, np.arange(len(absent))
        # Any other filter makes a domain.
        if (gone != absent).any() or not unbalances(
            self._targets.exog, positions, weights, gone, None
        ):
            return []
        return Loss.of(weights, gone).of_calibrated(None, np.ones(1, dtype=bool))

    def _bind(self, rows: Rows) -> DesignVariance:
        check_same_rows(rows, self._built_for, "calibrate")
        kept = self._positions(rows)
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


def _gaps_by_column(rows: Rows) -> Iterator[BoolArray]:
    assert rows.frame is not None
    return (column.isna().to_numpy()[rows.kept] for _, column in rows.frame.items())


def _is_unweighted(design: Design) -> bool:
    return design.weights is None and getattr(design, "fpc", None) is None
