"""The weight that a question's totals and calibrated estimates lose to missing values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.types import BoolArray
from samplepower.sampling.designs.base import Design
from samplepower.sampling.designs.calibrated import CalibratedDesign
from samplepower.sampling.designs.losses import Loss
from samplepower.survey_models.question import Part, Question

_MOST_CELLS = 5_000_000


def _has_gaps(question: Question, parts: Sequence[Part]) -> bool:
    return any(part.scope.counts.sum() < len(part.scope.missing) for part in parts)


def of_totals(
    question: Question, parts: Sequence[Part], fields: dict[str, Any]
) -> list[Diagnostic]:
    """The totals that fall short. A table's shares may stand in for them."""
    if not _has_gaps(question, parts):
        return []
    design, by = question.design, question.by
    domains = (by.codes, len(by.labels)) if by else (None, 1)
    losses = [
        Loss.of(design.weights, x.scope.missing, *domains, by_rows=design.sampled is not None).take(
            x.each(x.scope.domains)
        )
        for x in parts
    ]
    bse = np.sqrt(np.diag(fields["cov"]))
    return Loss.joined(losses).of_totals(fields["names"], fields["params"], bse, by is not None)


def _outcome(part: Part, missing: BoolArray) -> Any:
    """The other rows' residuals, or the indicators of their levels if those are few."""
    cells, count = part.quotients.cells[0], len(part.levels)
    if cells.values is not None:
        return cells.values[~missing]
    if cells.codes is None or count * len(missing) > _MOST_CELLS:
        return None
    return 1.0 * (cells.codes[~missing, None] % count == np.arange(count))


def _of_calibrated(
    design: Design, question: Question, parts: Sequence[Part], names: list[str]
) -> list[Diagnostic]:
    """The estimates whose rows no longer match the targets of a calibrated ``design``."""
    if not (isinstance(design, CalibratedDesign) and _has_gaps(question, parts)):
        return []
    losses, failed, by = [], [], question.by
    for part in parts:
        missing = part.scope.missing | (by.codes == len(by.labels) if by else False)
        each = np.zeros(len(part.counts), dtype=np.intp)
        losses.append(Loss.of(question.design.weights, missing).take(each))
        failed += [design._is_unbalanced(question.rows, missing, _outcome(part, missing))] * len(
            each
        )
    return Loss.joined(losses).of_calibrated(names, np.array(failed))


def of_missing(
    design: Design,
    statistic: str,
    question: Question,
    parts: Sequence[Part],
    fields: dict[str, Any],
) -> list[Diagnostic]:
    """At most one diagnostic of the weight that the estimates lose."""
    found = of_totals(question, parts, fields) if statistic == "total" else []
    return found or _of_calibrated(design, question, parts, fields["names"])
