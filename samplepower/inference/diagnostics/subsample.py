"""Doubts that arise when rows had unequal chances of being measured."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inference.diagnostics.balance import STRICT, spread_out, weighted_imbalance
from samplepower.inputs.formula.syntax import parse, quote

_SCALES = frozenset({"standardize", "scale", "zscore"})
_SUMMARIES = {"mean", "median", "std", "var", "quantile", "percentile"}
_REMEMBER = _SCALES | {"center"}
_POOLS = _REMEMBER | _SUMMARIES | {f"nan{word}" for word in _SUMMARIES} | {"qcut", "rank"}
_COMPARES = frozenset({"Gt", "GtE", "Lt", "LtE"})
_PLAIN = _COMPARES | {"I", "C", "Q", "Sub", "Div"}
# Weights that vary by less than this share of their mean move no mean by more, in deviations.
_NEARLY_EQUAL = 0.05


def of_balance(
    measured: BoolArray,
    prob: FloatArray,
    columns: Sequence[FloatArray],
    names: Sequence[str],
    n_unmeasured: int,
    groups: IntArray | None,
) -> Iterator[str]:
    """Signs in the cheap ``columns`` that ``prob`` is not each row's chance of being measured."""
    if not np.isnan(prob[spread_out(np.flatnonzero(~measured))]).any():
        # The chances themselves show a misalignment that no other column need show.
        columns, names = [*columns, prob], [*names[: len(columns)], "subsample_prob"]
    found = weighted_imbalance(measured, prob, columns, n_unmeasured, STRICT / 2, groups)
    if found is not None:
        yield (
            "subsample_prob does not match the rows that were measured. Weighted by it, they imply "
            f"that {names[found.column]!r} has {found.measure} {found.chosen:.3g} in the other "
            f"rows, where it is about {found.overall:.3g}. The estimates may be biased. Check that "
            "subsample_prob is each row's chance over all waves, and keep it as a column of the "
            "data, so that sorting cannot part it from its rows."
            + " If whole clusters were drawn, give them as groups=."
            * (groups is None)
        )


def _written_out(code: str, name: str, values: FloatArray, weights: FloatArray) -> str:
    """A term like ``code`` with a weighted constant, and the figures for other such terms."""
    shares, order, words = weights / weights.sum(), np.argsort(values), parse(code).words
    mean = shares @ values
    spread = np.sqrt(shares @ np.square(values - mean))
    quartiles = values[order][np.searchsorted(np.cumsum(shares[order]), [0.25, 0.5, 0.75])]
    term = f"{quote(name)} {'-' if mean >= 0 else '+'} {abs(mean):.6g}"
    if words & (_SCALES | {"std"}):
        return f"I(({term}) / {spread:.6g}), which has the weighted mean and standard deviation"
    if words & {"center", "mean"} and not words & _COMPARES:
        return f"I({term}), which has the weighted mean"
    low, median, high = (f"{each:.6g}" for each in quartiles)
    return (
        f"I({quote(name)} > {median if 'median' in words else high}). Weighted, {name!r} has mean "
        f"{mean:.6g} and quartiles {low}, {median} and {high}"
    )


def of_constants(
    data: Any, costly: Sequence[str], measured: BoolArray, weights: FloatArray
) -> Iterator[str]:
    """The ``costly`` terms, such as ``center(x)``, that learnt from the measured rows unweighted.

    Splines are left out, since their knots hardly move the fitted values.
    """
    if data.spec is None or weights.std() < _NEARLY_EQUAL * weights.mean():
        return
    for code in costly:
        factor = data.spec.factors.get(code)
        words = parse(code).words
        if factor is None:
            learnt = words & _POOLS and "axis" not in code
        else:
            expression = factor.expression
            learnt = words & _REMEMBER or expression.summaries or not expression.is_row_wise
        if not learnt:
            continue
        example = "I(x - 2.5) or I(x > 2.5), with a weighted or a known figure"
        # The figures of the bare column would not serve for center(np.log(x)).
        if factor and len(factor.expression.columns) == 1 and words <= _POOLS | _PLAIN:
            name = factor.expression.columns[0]
            raw = (getattr(data, "variables", None) or {}).get(name)
            if raw is not None and raw.dtype.kind in "fiu":
                example = _written_out(code, name, np.asarray(raw[measured], dtype=float), weights)
        yield (
            f"{code!r} takes its constants from the measured rows without their weights, so the "
            "coefficients are not those that measuring every row would give. Write the constants "
            f"out, as in {example}."
        )
