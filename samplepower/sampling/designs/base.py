"""What every design shares, and the steps that every model takes with ``design=``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic, report
from samplepower.base.errors import counted, listed
from samplepower.base.types import BoolArray, FloatArray, PerRow
from samplepower.inputs.frames.labels import columns_of
from samplepower.inputs.frames.rows import Rows, get_column
from samplepower.sampling.designs.drawn import of_draw
from samplepower.sampling.designs.losses import Loss
from samplepower.sampling.variance.bound import DesignVariance


def describe(name: str, value: PerRow) -> str:
    """An argument's name for a message, with the column that it refers to."""
    return f"{name} (column {value!r})" if isinstance(value, str) else name


def check_weights(name: str, weights: FloatArray, rows: Rows) -> FloatArray:
    """Refuse missing and negative weights, naming some of their rows."""
    if not weights.min() >= 0:
        fault, bad = "missing", np.isnan(weights)
        if not bad.any():
            fault, bad = "negative", weights < 0
        raise ValueError(
            f"{name} is {fault} in {counted(int(bad.sum()))}, such as "
            f"{listed(rows.labels[bad][:3])}. A row that should not count needs the weight 0."
        )
    return weights


def read_weights(rows: Rows, weights: PerRow) -> FloatArray:
    if weights is None:
        return np.ones(len(rows.kept))
    return check_weights(describe("weights", weights), rows.take_floats("weights", weights), rows)


def remember(rows: Rows, arguments: Iterable[PerRow]) -> dict[str, Any]:
    """Copies of the columns that these arguments name, by which to recognise the rows later."""
    assert rows.frame is not None
    given = [x for each in arguments for x in columns_of(rows, each)]
    names = [x for x in given if isinstance(x, str) and x in rows.frame.columns]
    return {name: get_column(rows.frame, name).copy() for name in names}


def check_same_rows(rows: Rows, remembered: dict[str, Any], maker: str) -> None:
    """Raise if weights were built for other rows, as after sorting or filtering."""
    for name, before in remembered.items():
        if rows.frame is None or name not in rows.frame.columns:
            continue
        then, now = (rows.take("The design", x) for x in (before, name))
        if then.equals(now):
            continue
        known = then.notna().to_numpy() & now.notna().to_numpy()
        if (np.asarray(then[known], dtype=object) != np.asarray(now[known], dtype=object)).any():
            raise ValueError(
                f"Column {name!r} is not what it was when {maker} made these weights. If the "
                "frame was sorted or filtered, pass the original, with subset=."
            )


class Design:
    """What every kind of design has in common."""

    weights: PerRow

    @property
    def _columns(self) -> list[PerRow]:
        """The arguments that give each row its place in the design."""
        raise NotImplementedError

    def _bind(self, rows: Rows) -> DesignVariance:
        raise NotImplementedError

    def _weights_of(self, rows: Rows) -> FloatArray:
        """The rows' weights, with zero for a missing one."""
        return np.nan_to_num(rows.take_floats("weights", self.weights))

    def _in_replicates(self, rows: Rows) -> BoolArray:
        """Which of these rows, whose weight is zero, have one in some replicate."""
        return np.zeros(len(rows.kept), dtype=bool)

    def _of_filtering(self, rows: Rows) -> list[Diagnostic]:
        """The weight that a calibration lost with the incomplete rows of its frame."""
        return []

    def _is_unbalanced(self, rows: Rows, missing: BoolArray, outcome: Any) -> bool:
        """Whether the rows miss a calibration's targets once the ``missing`` ones are gone."""
        return False


def check_design(design: object) -> None:
    if not isinstance(design, Design):
        raise TypeError(
            f"design must be a SurveyDesign or a ReplicateDesign; got {type(design).__name__}."
        )


def drop_weightless(rows: Rows, design: Design | None) -> Rows:
    """Drop the rows whose weight is zero, also in any replicates. Their PSUs stay in the design."""
    if design is not None:
        check_design(design)
    if design is not None and design.weights is not None:
        zero = rows.take_floats("weights", design.weights) == 0
        if zero.all():
            raise ValueError(f"{describe('weights', design.weights)} is zero in every row.")
        if zero.any():
            zero[zero] = ~design._in_replicates(replace(rows, kept=rows.kept[zero]))
        rows = rows.drop(zero, "with zero weight")
    return replace(rows, weighted=rows.kept, is_calibrated=hasattr(design, "_built_for"))


def with_gaps(rows: Rows) -> tuple[Rows, BoolArray]:
    """The rows that had a weight, and which of them were then dropped for missing values."""
    whole = rows if rows.weighted is None else replace(rows, kept=rows.weighted)
    missing = np.ones(len(rows.index), dtype=bool)
    missing[rows.kept] = False
    return whole, missing[whole.kept]


def sampled_rows(rows: Rows, design: Design) -> Rows:
    """Every row that has a weight, whatever it lacks of the variables. Empty rows are dropped."""
    check_design(design)
    if (empty := rows.blank(np.ones(len(rows.kept), dtype=bool))).all():
        raise ValueError("Every row of the data is empty.")
    # Without a design's columns, a blank row is a sampled unit that gave no answers.
    if any(isinstance(x, str) for each in design._columns for x in columns_of(rows, each)):
        rows = rows.drop(empty, "with no values")
    return drop_weightless(rows, design)


def bind(
    design: Design | None, rows: Rows, *, share: bool = False, outcome: FloatArray | None = None
) -> DesignVariance | None:
    """Tie the design to the rows that the model has kept.

    With ``share``, replicate weights stay in the caller's frame, and are not copied. The kept
    rows' ``outcome`` tells whether the dropped ones matter to a calibration.
    """
    if design is None:
        report(of_draw(rows, None))
        return None
    bound = design._bind(rows)
    # A calibrated design has judged the draw already.
    found = [] if "Calibration" in bound.facts else of_draw(rows, bound)
    whole, missing = with_gaps(rows)
    if filtered := design._of_filtering(rows):
        found += filtered
    elif missing.any() and design._is_unbalanced(whole, missing, outcome):
        loss = Loss.of(design._weights_of(whole), missing)
        found += loss.of_calibrated(None, np.ones(1, dtype=bool))
    bound = replace(bound, notes=bound.notes + report(found)).for_models()
    return bound if share else bound.own()


def refuse_negative(design: DesignVariance | None, model: str) -> None:
    """Raise if calibration gave negative weights to a model whose likelihood cannot take them."""
    if design is not None and (count := int((design.weights < 0).sum())):
        raise ValueError(
            f"{model} cannot take the negative weights that calibration gave {counted(count)}. "
            "Calibrate with method='raking', or with bounds=(0, None)."
        )


def refuse_groups(model: str, **options: object) -> None:
    """Raise if a model that takes clusters only from its design was given statsmodels' options."""
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(
            f"{model} takes no {given[0]}: its design decides the covariance. For clusters, build "
            "the model with design=sp.SurveyDesign(psu=...)."
        )
