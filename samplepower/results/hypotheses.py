"""Linear hypotheses R b = q, from strings or matrices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import linalg

from samplepower.base.errors import listed
from samplepower.base.types import FloatArray


def read_hypothesis(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """Return R and q from a string, a list of strings, a matrix or a pair (R, q).

    A frame or Series is matched to the coefficients by label.
    """
    values = None
    if isinstance(hypothesis, pd.Index):
        hypothesis = hypothesis.tolist()
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2 and np.ndim(hypothesis[0]):
        hypothesis, values = hypothesis
    if isinstance(hypothesis, pd.Series):
        hypothesis = hypothesis.to_frame().T
    if isinstance(hypothesis, pd.DataFrame) and not isinstance(hypothesis.columns, pd.RangeIndex):
        unknown = [column for column in hypothesis.columns if column not in names]
        if unknown:
            raise ValueError(f"{listed(unknown)} is not among the coefficients {listed(names)}.")
        hypothesis = hypothesis.reindex(columns=names, fill_value=0.0)
    is_text = isinstance(hypothesis, str | dict) or (
        isinstance(hypothesis, list | tuple) and any(isinstance(row, str) for row in hypothesis)
    )
    if is_text:
        try:
            text = list(hypothesis) if isinstance(hypothesis, tuple) else hypothesis
            constraint = patsy.DesignInfo(list(names)).linear_constraint(text)
        except patsy.PatsyError as error:
            raise ValueError(
                f"Cannot read the hypothesis: {error}\nThe coefficients are {listed(names, 20)}."
            ) from None
        hypothesis, values = constraint.coefs, constraint.constants
    matrix = np.atleast_2d(np.asarray(hypothesis, dtype=float))
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix):
        raise ValueError(
            f"The hypothesis needs one column for each of the {len(names)} coefficients; got "
            f"shape {matrix.shape}."
        )
    values = np.ravel(np.asarray(0.0 if values is None else values, dtype=float))
    if len(values) not in (1, len(matrix)):
        raise ValueError(f"The hypothesis has {len(matrix)} rows but {len(values)} values.")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each row of the hypothesis must be finite and involve a coefficient.")
    return matrix, np.broadcast_to(values, len(matrix))


def drop_redundant(matrix: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Keep a set of independent constraints that implies the rest."""
    if len(matrix) == 1:
        return matrix, values
    largest = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(largest > 0, largest, 1.0)
    norms = np.linalg.norm(scaled, axis=1)
    scaled, targets = scaled / norms[:, None], values / norms
    triangle, order = linalg.qr(scaled.T, mode="r", pivoting=True)
    keep = np.sort(order[: int((np.abs(np.diag(triangle)) > 1e-10).sum())])
    solution = np.linalg.lstsq(scaled[keep], targets[keep], rcond=None)[0]
    if len(keep) < len(matrix) and not np.allclose(
        scaled @ solution, targets, rtol=0, atol=1e-8 * np.abs(targets).max()
    ):
        raise ValueError("The constraints of the hypothesis contradict each other.")
    return matrix[keep], values[keep]
