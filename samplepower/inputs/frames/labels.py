"""Arguments that may name several columns, and the codes of their combinations."""

from __future__ import annotations

import numbers as number_types
from typing import Any

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.types import IntArray, PerRow
from samplepower.inputs.frames.rows import Rows


def columns_of(rows: Rows, value: PerRow, *, numbers: bool = False) -> list[PerRow]:
    """A list of columns as it stands, and any other argument as a list of one.

    A list may also hold one label for each row. With ``numbers``, a number may stand for a column.
    """
    if value is None:
        return []
    if not isinstance(value, list | tuple):
        return [value]
    if len(value) == len(rows.index) and not np.ndim(value[0]):
        names = () if rows.frame is None else rows.frame.columns
        return list(value) if all(isinstance(x, str) and x in names for x in value) else [value]
    is_short = len(value) <= 20
    if is_short and all(
        isinstance(x, str) or np.ndim(x) or (numbers and isinstance(x, number_types.Real))
        for x in value
    ):
        return list(value)
    return [value]


def present(codes: IntArray, size: int) -> IntArray:
    """The distinct values, in order, of codes that are below ``size``."""
    if size > 8 * len(codes) + 1000:
        return np.unique(codes)
    seen = np.zeros(size, dtype=bool)
    seen[codes] = True
    return np.flatnonzero(seen)


def compact(codes: IntArray, size: int) -> tuple[IntArray, IntArray]:
    """Renumber codes that are below ``size`` without gaps. Also return the old value of each."""
    if size > 8 * len(codes) + 1000:
        found, renumbered = np.unique(codes, return_inverse=True)
        return renumbered, found
    found = present(codes, size)
    if len(found) == size:
        return codes, found
    lookup = np.empty(size, dtype=np.intp)
    lookup[found] = np.arange(len(found))
    return lookup[codes], found


def combine(columns: list[tuple[IntArray, list[Any]]]) -> tuple[IntArray, list[Any]]:
    """The combinations that occur, with the first column varying slowest. Labels are tuples."""
    if len(columns) == 1:
        return columns[0]
    codes, labels = columns[0][0], [(label,) for label in columns[0][1]]
    for within, names in columns[1:]:
        codes, found = compact(codes * len(names) + within, len(labels) * len(names))
        labels = [(*labels[j // len(names)], names[j % len(names)]) for j in found.tolist()]
    return codes, labels


def refuse_one_cluster(labels: Any) -> None:
    if len(labels) < 2:
        raise ValueError(
            f"groups has the single cluster {listed(labels)}; at least two are needed."
        )


def read_groups(rows: Rows, groups: PerRow) -> IntArray:
    """The code of each kept row's cluster."""
    codes, labels = rows.take_codes("groups", groups)
    refuse_one_cluster(labels)
    return codes
