"""Whether the rows that a model drops may change what it estimates."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.errors import counted
from samplepower.base.types import BoolArray, FloatArray
from samplepower.inference.diagnostics.balance import STRICT, imbalance
from samplepower.inputs.frames.rows import Rows
from samplepower.inputs.variables import Variables
from samplepower.sampling.nesting import MANY

NO_OFFSET = "with a missing offset or exposure"


def of_dropped(
    rows: Rows,
    keep: BoolArray,
    gaps: Mapping[str, BoolArray],
    telling: Callable[[], Mapping[str, FloatArray]] = dict,
    nobs: int | None = None,
    remedy: str = "If only those were meant, say so with subset=.",
) -> list[Diagnostic]:
    """A diagnostic if the rows outside ``keep``, which have these ``gaps``, are many or differ.

    They differ if that is beyond chance, and their loss moves the mean of a ``telling`` column by
    more than its standard error in ``nobs`` rows, by default all that are kept.
    """
    if keep.all() or rows.is_calibrated:
        return []
    # A row with nothing in it is no loss.
    gone = ~keep & ~rows.blank(~keep)
    if not (lost := rows.count(gone)):
        return []
    total = lost + rows.count(keep)
    cause = max(gaps, key=lambda name: rows.count(gaps[name] & gone))
    message = f"Dropped {counted(lost)} of {total:,}, mostly because {cause!r} is missing there."
    advice = f"The estimates describe the rest, and may be biased for the whole. {remedy}"
    if lost > MANY * total:
        return [Diagnostic("dropped_rows", f"{message} {advice}", [cause], lost / total, MANY)]
    # The digest of a Dask frame shows its patterns of gaps, but not its values.
    columns = {} if rows.excerpt else telling()
    found = imbalance(keep, list(columns.values()), STRICT)
    if found is None or (shift := found.size * (nobs or total - lost) ** 0.5) <= 1:
        return []
    message += (
        " The kept rows are no random subset: "
        f"{found.describe(list(columns)).replace('there', 'in them')}. {advice}"
    )
    return [Diagnostic("dropped_rows", message, [cause], shift, 1)]


def complete_rows(variables: Variables, offset: FloatArray | None = None) -> tuple[Rows, BoolArray]:
    """The rows that a model of complete rows keeps, and their mask."""
    gaps = variables.gaps
    reasons = {
        "with a missing outcome": gaps[variables.outcome.name],
        "with a missing predictor": variables.predictors.any_missing,
    }
    if offset is not None:
        reasons[NO_OFFSET] = gaps["offset"] = np.isnan(offset)
    rows, keep = variables.rows.drop_each(reasons)
    found = of_dropped(variables.rows, keep, gaps, variables.telling) if keep.any() else []
    return rows.noting(found), keep
