"""Prepare a formula's factors to be evaluated one partition at a time."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from patsy.mgcv_cubic_splines import CubicRegressionSpline
from patsy.splines import BS
from patsy.state import Center, Standardize

from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray
from samplepower.inputs.formula.expressions import (
    Expression,
    evaluate,
    keeps_rows_apart,
    next_transform,
    unlearnt,
)
from samplepower.inputs.formula.names import recall, remember
from samplepower.inputs.formula.syntax import CALL, Step, parse
from samplepower.inputs.frames.columns import refuse_infinite
from samplepower.inputs.frames.rows import Rows, is_dask
from samplepower.inputs.partitions.passes import Partitions
from samplepower.numerics.merging import Spread, added
from samplepower.numerics.order_statistics import Total, quantiles

#: Calls that look at other rows. Any that are not listed are found out after the first pass.
_POOLING = frozenset(
    {"mean", "median", "std", "var", "quantile", "percentile", "qcut", "rank", "groupby", "shift"}
    | {"nanmean", "nanmedian", "nanstd", "nanvar", "nanquantile", "nanpercentile", "diff", "zscore"}
    | {"cumsum", "cumprod", "cummax", "cummin", "rolling", "expanding", "ewm", "ffill", "bfill"}
    | {"interpolate", "factorize", "get_dummies", "codes", "duplicated", "index", "mode"}
)


def refuse_pooled(code: str) -> ValueError:
    return ValueError(
        f"{code!r} depends on other rows than its own, so it cannot be built from a Dask frame one "
        "partition at a time. Write its constants out, make it a column of the frame, or use "
        "center() or standardize()."
    )


def _refuse_cubic(code: str) -> ValueError:
    return ValueError(
        f"{code!r} takes its knots or constraints from all the rows at once, which a Dask frame "
        "does not allow. Give knots= and no constraints=, or use bs()."
    )


def _steps(step: Step) -> Iterator[Step]:
    for operand in step.operands:
        yield from _steps(operand)
    yield step


def _transforms(expression: Expression) -> Iterator[tuple[Step, Any]]:
    """The calls of stateful transforms, each with its class."""
    parsed = parse(expression.code)
    for step in _steps(parsed.root):
        function: Any = None
        if step.kind == "function":
            function = recall(expression.names, CALL + step.word, step.word)
        elif step.kind == "method" and (name := parsed.variables.get(step.operands[0].word)):
            function = getattr(recall(expression.names, name, name), step.word, None)
        if hasattr(function, "__patsy_stateful_transform__"):
            yield step, function.__patsy_stateful_transform__


def prepare(code: str, empty: pd.DataFrame, namespace: Mapping[str, Any]) -> Expression:
    """A factor of a frame with the columns of ``empty``. It raises if it needs all rows at once."""
    expression = unlearnt(code, empty, namespace)
    if parse(code).words & _POOLING or any(map(is_dask, expression.names.values())):
        raise refuse_pooled(code)
    for step, kind in _transforms(expression):
        if issubclass(kind, CubicRegressionSpline):
            if "knots" not in step.keywords or "constraints" in step.keywords:
                raise _refuse_cubic(code)
        elif kind not in (Center, Standardize, BS):
            raise refuse_pooled(code)
    # The caller may change a value before the last pass has read it.
    return replace(expression, names={k: remember(v) for k, v in expression.names.items()})


def _call(expression: Expression, frame: pd.DataFrame) -> tuple[FloatArray, Any, Any] | None:
    """The values, the class and the other arguments of the next transform that has to learn."""
    if not len(frame) or (call := next_transform(expression, frame)) is None:
        return None
    bound = inspect.signature(call.transform.memorize_chunk).bind(*call.given, **call.keywords)
    bound.apply_defaults()
    values = np.asarray(bound.arguments.pop("x"), dtype=float)
    refuse_infinite(expression.code, values)
    return values.reshape(len(values), -1), type(call.transform), dict(bound.arguments)


@dataclass(frozen=True)
class _Seen:
    """The values that a transform was given, and its other arguments."""

    spread: Spread | None = None
    kind: Any = None
    options: Any = None

    @classmethod
    def of(cls, expression: Expression, frame: pd.DataFrame) -> _Seen:
        if (call := _call(expression, frame)) is None:
            return cls()
        return cls(Spread.of(call[0]), *call[1:])

    def __add__(self, other: _Seen) -> _Seen:
        if self.spread is None or other.spread is None:
            return other if self.spread is None else self
        return replace(self, spread=self.spread + other.spread)

    def state(self, code: str, total: Total) -> dict[str, Any]:
        """What patsy's transform would have learnt from all the rows."""
        if (spread := self.spread) is None:
            raise ValueError(f"{code!r} is missing in every row.")
        if self.kind is Center:
            return {"_sum": spread.mean * spread.count, "_count": spread.count}
        if self.kind is Standardize:
            moments = {"current_mean": spread.mean, "current_M2": spread.squares}
            return {"current_n": spread.count, **moments}
        spline, options = self.kind(), dict(self.options)
        if self.kind is not BS and options["knots"] is None:
            raise _refuse_cubic(code)
        if self.kind is BS and options["knots"] is None and options["df"] is not None:
            count = max(options["df"] - options["degree"] - options["include_intercept"], 0)
            options["knots"] = quantiles(total, spread, np.linspace(0, 1, count + 2)[1:-1])
        try:
            spline.memorize_chunk(np.append(spread.low, spread.high), **options)
            spline.memorize_finish()
        except ValueError as error:
            raise ValueError(f"Cannot evaluate {code!r} in the formula: {error}") from error
        return dict(vars(spline))


def learn(
    expressions: Mapping[str, Expression],
    partitions: Partitions,
    select: Callable[[pd.DataFrame], pd.DataFrame],
) -> dict[str, Expression]:
    """Teach the transforms, on the rows that ``select`` keeps.

    That takes a pass for each transform in the factor that has most of them, and a few more to
    place the knots of ``bs``.
    """
    learnt = dict(expressions)

    def total(expression: Expression, function: Callable[[FloatArray], Sequence[Any]]) -> list[Any]:
        def read(frame: pd.DataFrame, number: int) -> list[Any]:
            call = _call(expression, select(frame))
            return [] if call is None else list(function(call[0].ravel()))

        return partitions.reduce(read, added, "Placing knots")

    while waiting := [e for e in learnt.values() if len(e.states) < len(list(_transforms(e)))]:

        def look(frame: pd.DataFrame, number: int, waiting: Any = waiting) -> list[_Seen]:
            frame = select(frame)
            return [_Seen.of(expression, frame) for expression in waiting]

        found = partitions.reduce(look, added, "Learning transforms")
        for each, seen in zip(waiting, found, strict=True):
            learnt[each.code] = replace(
                each, states=[*each.states, seen.state(each.code, partial(total, each))]
            )
    return learnt


def check_row_wise(
    expressions: Mapping[str, Expression], rows: Rows, namespace: Mapping[str, Any]
) -> None:
    """Raise if some rows of the frame show that a factor needs more than each row by itself."""
    for code, prepared in expressions.items():
        with collect_warnings():
            found = evaluate(code, rows, namespace)
        learnt = found.expression
        same = learnt.columns == prepared.columns and len(learnt.states) == len(prepared.states)
        if not (same and learnt.is_row_wise) or learnt.summaries:
            raise refuse_pooled(code)
        columns = {name: rows.take(name, name) for name in learnt.columns}
        if not (learnt.is_variable or keeps_rows_apart(found, columns, crowds=True)):
            raise refuse_pooled(code)
