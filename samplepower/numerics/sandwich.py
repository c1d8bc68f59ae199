"""Robust and cluster covariances from influence values.

A row's influence value is its first-order share of the estimation error: the estimate minus its
target is about the sum of them.
"""

from __future__ import annotations

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.linalg import cross_products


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
    return cluster_sandwich(group_totals(influence, groups))


def cluster_sandwich(totals: FloatArray) -> FloatArray:
    """The same from each cluster's total influence."""
    return totals.T @ totals * len(totals) / (len(totals) - 1)
