"""The weight that a question's calibrated estimates lose to missing values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.types import BoolArray
from samplepower.sampling.designs.base import Design
from samplepower.sampling.designs.calibrated import CalibratedDesign
from samplepower.sampling.designs.losses import Loss
from samplepower.survey_models.parts import Named, Part, has_gaps
from samplepower.survey_models.question import Question

_MOST_CELLS = 5_000_000


def _outcome(part: Named, missing: BoolArray) -> Any:
    """The other rows' residuals, or the indicators of their levels if those are few."""
    if not isinstance(part, Part):
        return None
    cells, count = part.quotients.cells[0], len(part.levels)
    if cells.values is not None:
        return cells.values[~missing]
    if cells.codes is None or count * len(missing) > _MOST_CELLS:
        return None
    return 1.0 * (cells.codes[~missing, None] % count == np.arange(count))


def of_calibrated(
    design: Design, question: Question, parts: Sequence[Named], names: list[str]
) -> list[Diagnostic]:
    """The estimates whose rows no longer match the targets of a calibrated ``design``."""
    if not (isinstance(design, CalibratedDesign) and has_gaps(parts)):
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
