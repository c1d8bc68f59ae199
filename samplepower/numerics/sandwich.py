"""Robust and cluster covariances from influence values.

A row's influence value is its first-order share of the estimation error: the estimate minus its
target is about the sum of them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from samplepower.base.errors import listed
from samplepower.base.frames import Rows
from samplepower.base.linalg import cross_products
from samplepower.base.types import FloatArray, IntArray, PerRow


def group_totals(values: FloatArray, groups: IntArray, n_groups: int = 0) -> FloatArray:
    """Sum the rows of ``values`` within groups coded from 0."""
    return np.column_stack([np.bincount(groups, column, n_groups) for column in values.T])


def sandwich(influence: FloatArray, groups: IntArray | None = None) -> FloatArray:
    """The sum of outer products of the rows' influence values, or of their cluster totals.

    With clusters it includes the factor G / (G - 1). Corrections for fitted coefficients depend on
    the model, which applies them to ``influence``.
    """
    if groups is None:
        return cross_products(influence)
    totals = group_totals(influence, groups)
    return totals.T @ totals * len(totals) / (len(totals) - 1)


def read_groups(
    rows: Rows, cov_type: str, groups: PerRow, cov_kwds: Mapping[str, Any] | None
) -> IntArray | None:
    """Cluster codes, from ``groups=`` or from statsmodels' ``cov_kwds={"groups": ...}``."""
    unknown = set(cov_kwds or {}) - {"groups"}
    if unknown:
        raise TypeError(f"cov_kwds takes only 'groups'; got {listed(sorted(unknown))}.")
    if cov_kwds:
        if groups is not None:
            raise TypeError("groups was given twice, by itself and in cov_kwds.")
        groups = cov_kwds["groups"]
    if (cov_type == "cluster") != (groups is not None):
        raise ValueError(
            "cov_type='cluster' and groups= go together; got "
            f"cov_type={cov_type!r} {'without' if groups is None else 'with'} groups."
        )
    if groups is None:
        return None
    codes, labels = rows.take_codes("groups", groups)
    if len(labels) < 2:
        raise ValueError(f"groups has the single cluster {labels[0]!r}; at least two are needed.")
    return codes
