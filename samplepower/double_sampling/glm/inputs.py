"""A two-phase sample for a GLM."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, PerRow
from samplepower.inputs.variables import Matrix, Variables
from samplepower.results.glm_model import (
    GLMInputs,
    check_outcome,
    glm_fields,
    read_family,
    read_offset,
)
from samplepower.results.two_phase_inputs import TwoPhaseInputs
from samplepower.results.two_phase_reading import read_subsample
from samplepower.sampling.designs.base import Design
from samplepower.sampling.phases import Phase


@stored("double_sampling.glm.inputs")
@dataclass(frozen=True, kw_only=True)
class DoubleSamplingGLMInputs(GLMInputs, TwoPhaseInputs):
    """The outcome, predictors or both are costly."""


def has_no_events(endog: FloatArray) -> bool:
    """Whether every value is 0, or every value is 1."""
    return bool(endog[0] in (0, 1) and (endog == endog[0]).all())


def read_glm(
    family: Any, variables: Variables, phases: list[Phase], design: Design | None, **offsets: PerRow
) -> DoubleSamplingGLMInputs:
    family, given, name = read_family(family), variables.rows, variables.outcome.name
    endog = variables.outcome.values
    if isinstance(variables.predictors, Matrix) and name in variables.predictors.names:
        raise ValueError(f"The outcome and a column of exog are both named {name!r}.")
    offset = read_offset(given, family, **offsets)
    keep, measured, fields = read_subsample(variables, variables.gaps, phases, design, offset)
    is_share = family == "binomial" and offset is None and np.ptp(fields["exog"]) == 0
    if is_share and has_no_events(endog[keep & measured]) and fields["exog"][0].tolist() == [1]:
        return DoubleSamplingGLMInputs(
            **fields, **glm_fields(family, offset, offsets, keep, fields)
        )
    check_outcome(family, fields["endog"], name, given.count(keep & ~np.isnan(endog)))
    if (keep & ~measured & ~np.isnan(endog)).any():
        check_outcome(family, endog[keep & measured], name, given.count(keep & measured))
    return DoubleSamplingGLMInputs(**fields, **glm_fields(family, offset, offsets, keep, fields))
