"""Domains: the combinations of the columns in ``by=``."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.types import BoolArray, IntArray, PerRow
from samplepower.inputs.frames.columns import read_column, refuse_near_duplicates
from samplepower.inputs.frames.labels import columns_of, combine
from samplepower.inputs.frames.rows import Rows

#: Their joint covariance takes 200 MB.
MAX_ESTIMATES = 5_000


def label_text(label: Any) -> str:
    """A level or a domain, as it stands in an estimate's name."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


@dataclass(frozen=True)
class Domains:
    """``codes`` has one for each row, which is ``len(labels)`` for a row that is in no domain."""

    codes: IntArray
    labels: list[Any]
    columns: list[str]

    @classmethod
    def read(
        cls, rows: Rows, by: PerRow, inside: BoolArray | None = None, *, argument: str = "by"
    ) -> Domains:
        """The combinations of the columns in ``by`` that occur in the rows ``inside``."""
        given = columns_of(rows, by)
        if not given:
            raise ValueError(f"{argument} is an empty list. Name a column, or leave it out.")
        columns = [read_column(rows.take_column(argument, each)) for each in given]
        names = [
            x if isinstance(x, str) else str(getattr(x, "name", None) or argument) for x in given
        ]
        outside = np.logical_or.reduce([column.missing for column in columns])
        outside = outside if inside is None else outside | ~inside
        if outside.all():
            raise ValueError(f"{argument} is missing in every usable row.")
        placed, coded = ~outside if outside.any() else slice(None), []
        for name, column in zip(names, columns, strict=True):
            codes, labels = pd.factorize(column.values[placed], sort=True)
            if len(labels) > MAX_ESTIMATES:
                raise ValueError(
                    f"{argument} has {len(labels):,} values in {name!r}. The limit is "
                    f"{MAX_ESTIMATES:,} domains."
                )
            if column.is_text:
                refuse_near_duplicates(name, labels)
            coded.append((codes, labels.tolist()))
        codes, labels = combine(coded)
        if len(labels) > MAX_ESTIMATES:
            raise ValueError(
                f"{argument} has {len(labels):,} combinations. The limit is {MAX_ESTIMATES:,}."
            )
        if outside.any():
            codes, within = np.full(len(outside), len(labels)), codes
            codes[placed] = within
        return cls(codes, labels, names)
