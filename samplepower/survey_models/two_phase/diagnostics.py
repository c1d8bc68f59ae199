"""Signs that a costly column's gaps were filled before it was given, as a comparison fills them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.inputs.frames.columns import read_column
from samplepower.inputs.frames.domains import label_text
from samplepower.inputs.frames.rows import Rows
from samplepower.sampling.nesting import MANY
from samplepower.sampling.two_phase import TwoPhaseSample
from samplepower.survey_models.variables import Variable

# A pattern is beyond chance if it would arise less often than this.
_CHANCE = 1e-6
_REMEDY = (
    "A comparison such as data['y'] > 0 makes a missing value False. Give it as a term, such as "
    "'I(y > 0)', or keep it missing where it is unknown."
)


def of_census(
    rows: Rows, sample: TwoPhaseSample, variables: Sequence[Variable]
) -> Iterator[Diagnostic]:
    """A variable with no gaps, that has one value wherever some column of the frame is missing."""
    root = sample.root
    if rows.frame is None or rows.excerpt is not None or root.nobs < (1 - MANY) * root.nobs_total:
        return
    for name, column in rows.frame.items():
        gaps = read_column(column).missing[rows.kept]
        if not MANY < gaps.mean() < 1:
            continue
        for each, values in zip(variables, root.held.exog.T, strict=True):
            same = values == values[gaps.argmax()]
            if same[gaps].all() and (chance := same.mean() ** gaps.sum()) < _CHANCE:
                message = (
                    f"{each.name!r} has the same value in all {gaps.sum():,} rows where {name!r} "
                    f"is missing, and those count as measured. {_REMEDY}"
                )
                yield Diagnostic("filled_gaps", message, [each.name], chance, _CHANCE)
                return


def of_cheap_factors(sample: TwoPhaseSample, variables: Sequence[Variable]) -> Iterator[Diagnostic]:
    """A level that only measured rows have, though they were drawn from many others."""
    root = sample.root
    for each in variables:
        if each.levels is None or each.column is None or not root.is_known[1 + each.column]:
            continue
        every, seen = (
            x.exog[:, each.column].astype(np.intp) for x in (root.source.examples, root.measured)
        )
        size = len(each.levels)
        is_whole = root.source.count(every, size) == np.bincount(seen, minlength=size)
        chances = np.exp(-np.bincount(seen, np.log1p(root.inverse_odds), size))
        for j in np.flatnonzero(is_whole & (chances < _CHANCE / size))[:1].tolist():
            message = (
                f"Every row in which {each.name!r} is {label_text(each.levels[j])} was measured, "
                "which the subsample's design does not explain, so the estimates may be biased. "
                f"If that was meant, name the strata in subsample_strata=. {_REMEDY}"
            )
            yield Diagnostic("filled_gaps", message, [each.name], chances[j], _CHANCE / size)
