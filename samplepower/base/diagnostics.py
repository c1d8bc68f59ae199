"""Diagnostics: the records from which a fit's warnings are made."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from samplepower.base.errors import (
    ConvergenceWarning,
    DroppedRowsWarning,
    InferenceWarning,
    SamplePowerWarning,
    listed,
    warn,
)
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, Numbers

_CATEGORIES: dict[str, type[SamplePowerWarning]] = {
    **dict.fromkeys(("drifted", "not_converged", "not_mixed", "separation"), ConvergenceWarning),
    "dropped_rows": DroppedRowsWarning,
}


@stored("diagnostic")
@dataclass(frozen=True)
class Diagnostic:
    """A check that failed, for some ``terms`` or for the whole fit.

    ``statistic`` and ``threshold`` each hold one number, or one for each term. The manual's table
    lists every ``code``.
    """

    code: str
    message: str
    terms: Sequence[str] = ()
    statistic: Numbers = math.nan
    threshold: Numbers = math.nan

    def __str__(self) -> str:
        return self.message


#: A line under a summary: a diagnostic, or a remark that is no warning.
Note: TypeAlias = Diagnostic | str


def flagged(
    code: str,
    message: str,
    names: Sequence[str],
    failed: BoolArray,
    statistic: Numbers = math.nan,
    threshold: Numbers = math.nan,
) -> list[Diagnostic]:
    """A diagnostic of the ``names`` that ``failed``, if any did.

    In ``message``, "{Each}" or "{each}" names them as a singular subject, and "{some}" lists a few.
    """
    if not (terms := [names[j] for j in np.flatnonzero(failed).tolist()]):
        return []
    for each in ("Each", "each"):
        message = message.replace(f"{{{each}}}", f"{each} of " * (len(terms) > 1) + listed(terms))
    figures = (np.broadcast_to(x, len(failed))[failed] for x in (statistic, threshold))
    return [Diagnostic(code, message.replace("{some}", listed(terms, 3)), terms, *figures)]


def report(diagnostics: Iterable[Diagnostic]) -> list[Note]:
    """Give each its warning, and return them as notes."""
    found = list(diagnostics)
    for each in found:
        warn(each.message, _CATEGORIES.get(each.code, InferenceWarning))
    return [*found]


def tabulate(diagnostics: Iterable[Diagnostic]) -> pd.DataFrame:
    """A row for each term of each diagnostic."""
    rows = [
        (each.code, *row, each.message)
        for each in diagnostics
        for row in np.broadcast(
            np.array(each.terms or [""], object), each.statistic, each.threshold
        )
    ]
    table = pd.DataFrame(rows, columns=["code", "term", "statistic", "threshold", "message"])
    return table.astype({"statistic": float, "threshold": float})
