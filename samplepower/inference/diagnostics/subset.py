"""A subsample seen through ``subset=``, which may itself read a costly column."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import listed
from samplepower.inference.diagnostics.balance import STRICT, imbalance_limit
from samplepower.inputs.frames.columns import read_column
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.partitions.passes import Partitions
from samplepower.numerics.merging import added
from samplepower.sampling.phases import Phase


def _whole(phase: Phase, rows: Rows, *columns: list[str]) -> Counter[tuple[Any, bool]]:
    """The phase's tally over every row of the data."""
    if rows.excerpt is None:
        return phase.tally(Rows.of(rows.frame), *columns)

    def tally(frame: pd.DataFrame, number: int) -> list[Any]:
        return [phase.tally(Rows.of(frame), *columns) if len(frame) else Counter()]

    names = [*itertools.chain(*columns), *(phase.strata or ())]
    return Partitions(rows.excerpt.whole, names).reduce(tally, added, "Counting strata")[0]


def before_subset(
    phase: Phase, rows: Rows, columns: list[str], before: list[str]
) -> tuple[dict[Any, float], list[Diagnostic]]:
    """Each stratum's sampling fraction in all the data, and whether the subset's ``rows`` agree.

    There are no fractions if the subset keeps its strata whole, or holds every measured row: the
    subsample may then have been drawn within it.
    """
    if phase.prob is not None or not columns or "outside the subset" not in rows.dropped:
        return {}, []
    frame: Any = rows.frame if rows.excerpt is None else rows.excerpt.whole
    # A term that has no column of its own cannot be counted outside the subset.
    if not set(columns + before) <= set(frame.columns) or (rows.excerpt and phase.strata is None):
        return {}, []
    # A Dask frame's digest lacks a column that only the subset reads, and its rows all have.
    held = (
        [x for x in each if rows.frame is not None and x in rows.frame]
        for each in (columns, before)
    )
    ours, whole = phase.tally(rows, *held), _whole(phase, rows, columns, before)
    labels = list(dict.fromkeys(label for label, _ in ours))
    (seen, unseen), (all_seen, all_unseen) = (
        np.array([[each[label, x] for label in labels] for x in (True, False)], dtype=float)
        for each in (ours, whole)
    )
    if not all_unseen.any() or ((seen == all_seen).all() and unseen.any()):
        return {}, []
    size, total = seen + unseen, all_seen + all_unseen
    fractions = all_seen / total
    variance = size * fractions * (1 - fractions) * (total - size) / np.maximum(total - 1, 1)
    # Forgiving one row keeps a stratum with few measured rows from ringing the alarm.
    gaps = np.maximum(np.abs(seen - size * fractions) - 1, 0) / np.sqrt(variance + 1e-300)
    limit, found = imbalance_limit(STRICT, len(labels)), []
    # A simple random subsample of a cheap subset is valid whatever its size.
    is_judged = unseen.any() if phase.strata is not None else (unseen == all_unseen).all()
    if is_judged and gaps.max() > limit:
        message = (
            f"The rows in subset have {listed(columns)} more or less often than the whole data, "
            "so the estimates may be biased. If subset reads a costly column, make it False "
            "wherever that is missing. If those rows had a subsample of their own, pass them alone "
            "as the data."
        )
        found.append(Diagnostic("costly_subset", message, columns, gaps.max(), limit))
    is_usable = phase.strata is not None and fractions.all()
    return dict(zip(labels, fractions.tolist(), strict=True)) if is_usable else {}, found


def costly_outside(rows: Rows, uses: Mapping[str, Collection[str]]) -> list[str]:
    """The model's columns that most rows outside the subset lack."""
    if rows.frame is None or rows.excerpt is not None or "outside the subset" not in rows.dropped:
        return []
    outside = np.ones(len(rows.index), dtype=bool)
    outside[rows.kept] = False
    names = sorted({name for each in uses.values() for name in each} & set(rows.frame.columns))
    return [x for x in names if read_column(rows.frame[x][outside]).missing.mean() > 0.5]
