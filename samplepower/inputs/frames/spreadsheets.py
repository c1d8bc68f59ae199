"""Signs, in a frame, that a spreadsheet was misread: totals, titles and marks of thousands."""

from __future__ import annotations

import math
import re

import numpy as np
import pandas as pd

from samplepower.base.errors import listed
from samplepower.base.types import IntArray

_LABEL = re.compile(r"\W*((grand|sub)\W?)?(totals?|totale?|sum|summe|gesamt|all|overall)\b", re.I)
_HEAD, _SAMPLE = 64, 2_000


def _is_total(column: pd.Series, at: int) -> bool:
    """Whether the value at position ``at`` is the sum of the others, but for rounding."""
    if getattr(column.dtype, "kind", "O") not in "iuf":
        return False
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else None
    values = column.to_numpy(float, na_value=np.nan) if values is None else values
    claimed, head = float(values[at]), values[1 : _HEAD + 1][:-1]
    if not claimed or not math.isfinite(claimed) or len(values) < 5:
        return False
    # A long column is summed only if its end stands out.
    if len(values) > _HEAD and not abs(claimed) > np.fmax.reduce(np.abs(head)):
        return False
    with np.errstate(all="ignore"):
        total = float(values.sum(dtype=float))
        rest = (float(np.nansum(values, dtype=float)) if math.isnan(total) else total) - claimed
    return math.isclose(claimed, rest, rel_tol=1e-4) and int(np.count_nonzero(values)) > 4


def refuse_total_row(frame: pd.DataFrame, column: pd.Series, kept: IntArray | None = None) -> None:
    """Raise if the frame's first or last row adds up the others, as ``column`` of it suggests.

    One sum could be chance, so the row must also be labelled as a total, or add up most columns.
    """
    for at in (len(frame) - 1, 0):
        if (kept is not None and at not in (kept[0], kept[-1])) or not _is_total(column, at):
            continue
        cells = [frame.index[at], *frame.iloc[at]]
        labelled = any(isinstance(cell, str) and _LABEL.match(cell) for cell in cells)
        sums = [name for name, each in frame.items() if _is_total(each, at)]
        numbers = sum(
            isinstance(cell, int | float | np.number) and cell == cell for cell in cells[1:]
        )
        if labelled or (len(sums) > numbers / 2 and (len(sums) > 2 or len(frame) > 20)):
            raise ValueError(
                f"The {'last' if at else 'first'} row, {listed([frame.index[at]])}, holds the "
                f"totals of the others in {listed(sums, 3)}, and would count as one more unit. "
                f"Leave it out: data.iloc[{':-1' if at else '1:'}]."
            )


def refuse_dotted_thousands(column: pd.Series) -> None:
    """Raise if ``1.234`` seems to mean 1,234, because counts below 1,000 came through whole."""
    if column.dtype != np.float64:
        return
    values = column.to_numpy()[:_SAMPLE]
    if any(abs(x) >= 1000 or abs(x - round(x, 3)) > 1e-12 for x in values[:4].tolist()):
        return
    values = np.abs(values[np.isfinite(values)])
    is_whole = values % 1 == 0
    whole, dotted = values[is_whole], values[~is_whole]
    if len(dotted) < 5 or dotted.min() < 1 or values.max() >= 1000:
        return
    # Codes for a missing value, such as 888 and 999, are whole and large too.
    large = np.unique(whole[(whole > 10 * np.median(dotted)) & (whole >= 100) & (whole < 990)])
    large = large[large % 111 != 0]
    thousandths = dotted * 1000
    if (
        len(large) >= 3
        and len(whole) > 0.02 * len(values)
        and np.allclose(thousandths, thousandths.round(), rtol=0, atol=1e-6)
        and np.mean(thousandths.round() % 10 != 0) > 0.5
    ):
        raise ValueError(
            f"Column {column.name!r} has large whole numbers, such as {large[-1]:g}, among small "
            f"ones with three decimals, such as {dotted[0]:.3f}, so its dots seem to mark "
            "thousands. Read the file again with thousands='.' and decimal=','. If they are "
            "decimal points, say so with .astype('Float64')."
        )


def check_column(frame: pd.DataFrame, column: pd.Series, kept: IntArray | None = None) -> None:
    """Raise if a column of the frame shows that a spreadsheet was misread."""
    refuse_total_row(frame, column, kept)
    refuse_dotted_thousands(column)


def header_hint(frame: pd.DataFrame, name: str) -> str | None:
    """What to do if the column ``name`` is absent because the header was not the first line."""
    for _, cells in frame.head(10).iterrows() if frame.shape[1] < 1000 else ():
        labels = cells.name if isinstance(cells.name, tuple) else (cells.name,)
        if any(isinstance(cell, str) and cell == name for cell in (*labels, *cells)):
            return "That name is in one of the first rows: skip the lines above it with skiprows=."
    return None
