"""Count a formula's terms and columns before anything is built."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from patsy.mgcv_cubic_splines import TE, CubicRegressionSpline
from patsy.parse_formula import parse_formula
from patsy.splines import BS

from samplepower.base.errors import counted

MAX_COLUMNS = 2_000
MAX_CELLS = 1_000_000_000
# A bound on the terms counts repeats, so only a formula far beyond the limit is refused by it.
_MAX_EXPANSION = 8 * MAX_COLUMNS


class SizeError(ValueError):
    """A request is beyond a limit."""


def check_columns(sizes: Mapping[str, int], n_rows: int, total: int | None = None) -> None:
    """Raise if terms of these sizes are too many columns."""
    total = sum(sizes.values()) if total is None else total
    if total > MAX_COLUMNS or total * n_rows > MAX_CELLS:
        widest = max(sizes, key=sizes.__getitem__)
        raise SizeError(
            f"The formula needs about {total:,} columns ({sizes[widest]:,} for {widest!r}) on "
            f"{counted(n_rows)}. The limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells."
        )


def _most_terms(node: Any) -> int:
    """An upper bound on the terms that a part of a formula expands to, on the way included."""
    if node.type == "**":
        base, power = _most_terms(node.args[0]), getattr(node.args[1].token, "extra", "")
        highest = min(int(power), base) if str(power).isdecimal() else 1
        return sum(math.comb(base, k) for k in range(1, min(highest, 20) + 1))
    sizes = [_most_terms(argument) for argument in node.args]
    if node.type in ("*", ":"):
        return math.prod(sizes) + (node.type == "*") * sum(sizes)
    return sum(sizes) or 1


def check_expansion(formula: str) -> None:
    """Raise if a formula's products would expand to far too many terms."""
    if ("*" in formula or ":" in formula) and (
        count := _most_terms(parse_formula(formula))
    ) > _MAX_EXPANSION:
        raise SizeError(
            f"The formula expands to about {count:,} terms; the limit is {MAX_COLUMNS:,} columns. "
            "For interactions of pairs only, write (a + b + c) ** 2."
        )


def count_columns(
    terms: Sequence[Sequence[str]],
    widths: Mapping[str, int],
    levels: Mapping[str, int],
    n_rows: int,
) -> int:
    """The columns of terms whose factors have these ``widths`` or ``levels``, within the limits."""
    sizes = {
        ":".join(term): math.prod(widths.get(code) or max(levels[code], 2) for code in term)
        for term in terms
    }
    # A term spans its whole product, which also bounds the work below.
    check_columns(sizes, n_rows, max(sizes.values(), default=0))
    total, seen = 0, set()
    for term in terms:
        numeric = frozenset(code for code in term if code in widths)
        categorical = sorted(set(term) - numeric)
        width = math.prod(widths[code] for code in numeric)
        for k in range(len(categorical) + 1):
            for part in itertools.combinations(categorical, k):
                if (numeric, part) not in seen:
                    seen.add((numeric, part))
                    total += width * math.prod(max(levels[code] - 1, 1) for code in part)
        if total > MAX_COLUMNS:
            break
    if total > MAX_COLUMNS:
        check_columns(sizes, n_rows, max(total, len(terms)))
    check_columns(sizes, n_rows, total)
    return total


def sketch(transform: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Any:
    """Zeros as wide as a spline will be, which take no memory; None for another transform."""
    if isinstance(transform, TE):
        width = math.prod(np.shape(basis)[1] if np.ndim(basis) == 2 else 1 for basis in args)
        width -= isinstance(kwargs.get("constraints"), str)
    elif isinstance(transform, BS | CubicRegressionSpline):
        bound = inspect.signature(transform.transform).bind(*args, **kwargs)
        bound.apply_defaults()
        given = bound.arguments
        extra = given["degree"] + given["include_intercept"] if "degree" in given else 1
        knots = 0 if given["knots"] is None else np.size(given["knots"])
        width = given["df"] or knots + extra
    else:
        return None
    if width > MAX_COLUMNS:
        raise SizeError(f"it needs {width:,} columns, and the limit is {MAX_COLUMNS:,}.")
    return np.broadcast_to(0.0, (len(args[0]), width))


def check_step(word: str, arguments: Sequence[Any]) -> None:
    """Raise if a call, whose width a few rows cannot show, would give too many columns."""
    if word == "get_dummies" and arguments:
        width = int(pd.DataFrame(arguments[0]).nunique().sum())
        check_columns({word: width}, len(arguments[0]))
