"""Coefficients that compare single clusters, whose errors no residual can show."""

from __future__ import annotations

import numpy as np

from samplepower.base.types import BoolArray, FloatArray
from samplepower.estimators.linear import independent_in
from samplepower.inference.errors import Errors
from samplepower.inputs.frames.rows import any_missing
from samplepower.inputs.partitions.source import Block
from samplepower.numerics.cells import group_totals
from samplepower.numerics.linalg import triangular_factor
from samplepower.sampling.variance.linearized import Linearized


def lone_contrasts(rows: Block, errors: Errors, matrix: FloatArray | None = None) -> BoolArray:
    """Which coefficients, or contrasts, take most of their variance from clusters fitted exactly.

    Where the predictors can give a cluster its own mean, its residuals sum to zero whatever its
    effect, and a sandwich or a replicate sees nothing of it.
    """
    design, exog = errors.design, rows.exog
    none = np.zeros(exog.shape[1] if matrix is None else len(matrix), dtype=bool)
    # That takes a column of indicators.
    if (design is None and errors.groups is None) or exog.shape[1] < 2 or exog[:1000].all():
        return none
    codes = errors.groups if design is None else design.psu_codes()
    assert codes is not None
    if codes.max() + 1 >= len(codes):
        return none
    if (gaps := any_missing(exog) | np.isnan(rows.endog)).any():
        exog, codes = exog[~gaps], codes[~gaps]
    if len(independent_in(factor := triangular_factor([exog]))) < exog.shape[1]:
        return none
    inverse, sizes = np.linalg.inv(factor), np.bincount(codes)
    totals = group_totals(exog, codes) @ inverse / np.sqrt(np.maximum(sizes, 1))[:, None]
    absorbed = (np.square(totals).sum(axis=1) > 1 - 1e-8) & (sizes > 1)
    if isinstance(design, Linearized):
        absorbed &= design.factor[design.stratum[: len(sizes)]] > 0
    directions = inverse if matrix is None else matrix @ inverse
    hidden = np.square(directions @ totals[absorbed].T).sum(axis=1)
    return hidden > np.square(directions).sum(axis=1) / 2
