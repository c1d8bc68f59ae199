"""A classifier's metrics, as functions of the totals in its confusion matrix."""

from __future__ import annotations

from typing import Any

import numpy as np

from samplepower.base.types import FloatArray

#: The metrics of the whole matrix. Each class has its own of the others.
OVERALL = ("accuracy", "kappa")
# A denominator below this share of all the rows is zero.
_EMPTY = 1e-12


def _over(top: Any, bottom: Any) -> Any:
    is_empty = np.abs(bottom.real) < _EMPTY
    return np.where(is_empty, np.nan, top / np.where(is_empty, 1, bottom))


def _of_margins(margins: Any) -> dict[str, Any]:
    """From (..., 3, classes): the totals that are right, that are predicted, and that are true."""
    right, predicted, true = np.moveaxis(margins, -2, 0)
    total = true.sum(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        right, predicted, true = right / total, predicted / total, true / total
        accuracy = right.sum(axis=-1, keepdims=True)
        chance = (predicted * true).sum(axis=-1, keepdims=True)
        neither = 1 - predicted - true + right
        return {
            "accuracy": accuracy,
            "sensitivity": _over(right, true),
            "specificity": _over(neither, 1 - true),
            "ppv": _over(right, predicted),
            "npv": _over(neither, 1 - predicted),
            "f1": _over(2 * right, predicted + true),
            "kappa": _over(accuracy - chance, 1 - chance),
            "prevalence": true,
        }


def _margins(tables: FloatArray) -> FloatArray:
    parts = np.diagonal(tables, axis1=-2, axis2=-1), tables.sum(axis=-1), tables.sum(axis=-2)
    return np.stack(parts, axis=-2)


def metrics(tables: FloatArray) -> dict[str, FloatArray]:
    """Each metric (..., classes or 1) of ``tables`` (..., predicted, true); NaN if undefined."""
    return _of_margins(_margins(tables))


def derivatives(tables: FloatArray) -> dict[str, FloatArray]:
    """Those of ``metrics`` (..., classes or 1, predicted, true), by complex steps."""
    margins, k = _margins(tables), tables.shape[-1]
    step = 1e-20 * np.abs(tables).sum(axis=(-2, -1))[..., None, None, None] + 1e-300
    moved = margins[..., None, :, :] + 1j * step * np.eye(3 * k).reshape(3 * k, 3, k)
    found = {}
    for name, values in _of_margins(moved).items():
        slopes = np.nan_to_num(values.imag / step[..., 0]).swapaxes(-1, -2)
        right, predicted, true = np.split(slopes, 3, axis=-1)
        found[name] = right[..., None] * np.eye(k) + predicted[..., None] + true[..., None, :]
    return found
