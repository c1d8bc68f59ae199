"""The settings at which the two means are taken: points, frames of points, or contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.errors import listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.inputs.frames.rows import as_frame
from samplepower.results.hypotheses import read_hypothesis


@stored("ratio.side")
@dataclass(frozen=True)
class Side:
    """Numerators or denominators: a row of contrasts each, with its point if it came from one."""

    contrasts: FloatArray
    points: list[dict[str, Any]] | None
    labels: list[str]

    def repeated(self, count: int) -> Side:
        if len(self.contrasts) == count:
            return self
        return Side(
            np.repeat(self.contrasts, count, axis=0),
            self.points and self.points * count,
            self.labels,
        )

    def describe(self, j: int) -> str:
        if self.points is None:
            return "contrast " + " ".join(f"{x:g}" for x in self.contrasts[j])
        return ", ".join(
            f"{k} = {v:g}" if isinstance(v, float) else f"{k} = {v}"
            for k, v in self.points[j].items()
        )


def design_rows(name: str, frame: pd.DataFrame, spec: DesignSpec) -> FloatArray:
    """The regression's columns at some points, which must give every predictor."""
    lacking = [v for v in spec.variables if v not in frame.columns or frame[v].isna().any()]
    if lacking:
        raise ValueError(
            f"{name} lacks a value for {listed(lacking)}. It needs {listed(spec.variables, 12)}."
        )
    if not len(frame):
        raise ValueError(f"{name} has no points.")
    try:
        rows = spec.transform(frame)
    except ValueError as error:
        raise ValueError(f"In {name}: {error}") from None
    if np.isnan(rows).any():
        raise ValueError(f"The formula has no value at some point of {name}.")
    return rows


def _read_side(name: str, given: Any, spec: DesignSpec | None, columns: list[str]) -> Side:
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.to_dict()
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        matrix, values = read_hypothesis(
            list(given) if isinstance(given, tuple) else given, columns
        )
        if values.any():
            raise ValueError(f"{name} must be a combination of the coefficients, with no constant.")
        return Side(matrix, None, [str(j) for j in range(len(matrix))])
    frame = as_frame(given, name)
    labels = [str(label) for label in (frame.index if frame.index.is_unique else range(len(frame)))]
    by_column = set(frame.columns) <= set(columns) and "Intercept" in frame.columns
    if spec is None or by_column:
        if spec is None and not set(columns) - {"const"} <= set(frame.columns):
            raise ValueError(f"{name} needs a value for each of {listed(columns, 12)}.")
        frame = (
            frame.assign(const=frame.get("const", 1.0))
            if spec is None and "const" in columns
            else frame
        )
        return Side(read_hypothesis(frame, columns)[0], None, labels)
    return Side(design_rows(name, frame, spec), frame[spec.variables].to_dict("records"), labels)


def read_sides(
    numerator: Any, denominator: Any, spec: DesignSpec | None, columns: list[str]
) -> tuple[Side, Side, list[str]]:
    """Both sides, with a row for each ratio, and the ratios' names."""
    top, bottom = (
        _read_side(*each, spec, columns)
        for each in (("numerator", numerator), ("denominator", denominator))
    )
    counts = len(top.contrasts), len(bottom.contrasts)
    if 1 not in counts and counts[0] != counts[1]:
        raise ValueError(
            f"numerator has {counts[0]} points and denominator {counts[1]}. Give as many of each, "
            "or a single one to serve for all."
        )
    count, labels = max(counts), (top if counts[0] >= counts[1] else bottom).labels
    top, bottom = top.repeated(count), bottom.repeated(count)
    if not bottom.contrasts.any(axis=1).all():
        raise ValueError("The model's mean is zero by construction at the denominator.")
    if count > 1:
        return top, bottom, [f"ratio[{label}]" for label in labels]
    crossed = np.outer(top.contrasts, bottom.contrasts)
    if np.allclose(crossed, crossed.T, rtol=1e-13, atol=0):
        raise ValueError(
            "The numerator and the denominator are the same mean, or in proportion, so their ratio "
            "does not depend on the data. Choose two different points."
        )
    return top, bottom, ["ratio"]
