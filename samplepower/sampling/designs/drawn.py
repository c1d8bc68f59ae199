"""Recognise a frame that ``select_sample`` drew, and warn if its design is lost or damaged."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted, listed
from samplepower.base.types import FloatArray
from samplepower.inputs.frames.rows import Rows

#: The weight, the stratum and its rows in the population. A later draw adds "_2", and so on.
COLUMNS = ("sample_weight", "sample_stratum", "stratum_rows")
_WEIGHT = re.compile(rf"{COLUMNS[0]}(_\d+)?")


def _draws(frame: pd.DataFrame) -> list[list[str]]:
    """The names of each draw's three columns, the latest draw first."""
    names = frame.columns.tolist()
    found = (_WEIGHT.fullmatch(name) for name in reversed(names) if isinstance(name, str))
    draws = ([name + (match[1] or "") for name in COLUMNS] for match in found if match)
    return [draw for draw in draws if all(names.count(name) == 1 for name in draw)]


def _numbers(column: pd.Series) -> FloatArray:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


def _is_even(weights: FloatArray) -> bool:
    return bool(weights.max() <= weights.min() * (1 + 1e-6))


def _ignored(draw: list[str], given: FloatArray) -> str:
    weight, stratum, count = draw
    return (
        f"select_sample drew these rows with unequal chances ({weight!r} runs from "
        f"{given.min():,.2f} to {given.max():,.2f}). Without those sampling weights the estimates "
        f"or their errors are biased. Pass design=sp.SurveyDesign({weight!r}, {stratum!r}, "
        f"fpc={count!r}), or drop that column if you mean to ignore it."
    )


def _partly_ignored(draws: list[list[str]]) -> str:
    names = [draw[0] for draw in draws]
    product = " * ".join(f"data[{name!r}]" for name in names)
    return (
        f"select_sample drew these rows from an earlier sample with unequal chances. {names[0]!r} "
        "weights them up to that sample alone, so estimates for its population are biased. For "
        f"those pass design=sp.SurveyDesign({product}), whose errors err on the large side. "
        f"Drop {listed(names[1:])} if you mean to describe the earlier sample."
    )


def _deleted(frame: pd.DataFrame, draw: list[str]) -> list[Diagnostic]:
    """Say if a stratum has some of its drawn rows, but not all. A row of weight zero is there."""
    weight, stratum, count = draw
    weights = _numbers(frame[weight])
    table = pd.DataFrame({"w": np.where(weights > 0, weights, np.nan), "n": _numbers(frame[count])})
    groups = table.groupby(frame[stratum].to_numpy())
    means = groups.mean()
    lost = (means["n"] / means["w"] - groups.size()).round()
    lost = lost[lost > 0]
    if lost.empty:
        return []
    message = (
        f"The frame lacks {counted(int(lost.sum()))} that select_sample drew, in stratum "
        f"{listed(lost.index)}, so the weights no longer sum to {count!r} and a total is too "
        "small. To describe a subgroup, pass every drawn row, with subset=. To let the other rows "
        f"stand for lost ones, use sp.SurveyDesign(strata={stratum!r}, fpc={count!r})."
    )
    return [Diagnostic("lost_rows", message, [weight], lost.sum(), 0)]


def of_draw(rows: Rows, weights: FloatArray | None) -> list[Diagnostic]:
    """Signs that the ``weights`` of the kept rows, or the lack of any, do not suit their draw."""
    if rows.frame is None or rows.excerpt is not None or not len(rows.kept):
        return []
    draws = [(draw, _numbers(rows.frame[draw[0]])[rows.kept]) for draw in _draws(rows.frame)]
    # Where rows that were not drawn are in use too, this is not that sample alone.
    draws = [(draw, given) for draw, given in draws if not np.isnan(given).any()]
    for j, (draw, given) in enumerate(draws):
        if weights is not None and np.allclose(weights, given, rtol=1e-9, atol=0):
            found = _deleted(rows.frame, draw)
            if not all(_is_even(earlier) for _, earlier in draws[j + 1 :]):
                message = _partly_ignored([each for each, _ in draws[j:]])
                found.append(
                    Diagnostic("ignored_design", message, [x[0] for x, _ in draws[j + 1 :]])
                )
            return found
        if (weights is None or _is_even(weights)) and not _is_even(given):
            spread = given.max() / (given.min() or np.nan)
            return [Diagnostic("ignored_design", _ignored(draw, given), draw[:1], spread, 1)]
    return []
