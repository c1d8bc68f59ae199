"""Least squares through the triangular factor of the data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache

import numpy as np
from scipy.linalg import lapack
from threadpoolctl import threadpool_info

from samplepower.base.errors import listed, warn
from samplepower.base.types import BoolArray, FloatArray, Numbers

# Rows per block, which keeps the working copy in cache and memory flat.
_BLOCK = 4096
# Up to this many columns, OpenBLAS's general product is about twice as fast as its symmetric one
# on these processors, for which it has kernels for small matrices. On others it is slower.
_NARROW, _SMALL_KERNELS = 15, ("SkylakeX", "Cooperlake", "SapphireRapids")
# Cholesky squares the condition number. Below this one it still gives ten digits.
_CHOLESKY_CONDITION = 1e3
# A column is collinear when the earlier ones leave less than this share of its spread.
_COLLINEAR = 1e-7
_ROUNDING = 1e-13

# Eigenvalues of a correlation matrix below this are rounding error.
_SINGULAR = 1e-15


def transposed(matrix: FloatArray) -> FloatArray:
    """Transpose each matrix of a stack."""
    return matrix.swapaxes(-1, -2)


@lru_cache(maxsize=32)
def _upper(n_rows: int, width: int) -> BoolArray:
    return ~np.tri(n_rows, width, -1, dtype=bool)


def upper_factor(matrix: FloatArray) -> FloatArray:
    """The R of a QR decomposition, for one matrix or a stack."""
    if matrix.ndim > 2 or not 0 < matrix.size <= _BLOCK or matrix.dtype != float:
        return np.asarray(np.linalg.qr(matrix, mode="r"))
    # On a small matrix, NumPy's wrapper takes longer than the decomposition.
    top = lapack.dgeqrf(matrix)[0][: matrix.shape[1]]
    return np.where(_upper(*top.shape), top, 0)


def row_blocks(n_rows: int, width: int | None = None) -> Iterator[slice]:
    """Slices of rows. They are longer if the rows are known to be narrow."""
    step = _BLOCK * (1 if width is None else max(16 // width, 1))
    return (slice(start, start + step) for start in range(0, n_rows, step))


def by_column(matrix: FloatArray) -> FloatArray:
    """A float copy in column order, which the kernels read fastest."""
    copy = np.empty(matrix.shape, order="F")
    for rows in row_blocks(len(matrix)):
        copy[rows] = matrix[rows]
    return copy


@cache
def _has_small_kernels() -> bool:
    return any(pool.get("architecture") in _SMALL_KERNELS for pool in threadpool_info())


def cross_products(matrix: FloatArray) -> FloatArray:
    """M'M."""
    n_rows, width = matrix.shape
    if not 1 < width <= _NARROW or n_rows < _BLOCK or not _has_small_kernels():
        return matrix.T @ matrix
    # Leaving a column out keeps NumPy from choosing the symmetric product.
    products = np.empty((width, width))
    products[:-1] = matrix[:, :-1].T @ matrix
    products[-1] = *products[:-1, -1], matrix[:, -1] @ matrix[:, -1]
    return (products + products.T) / 2


def _starts_with_constant(matrix: FloatArray) -> bool:
    return bool(matrix[0, 0] != 0 and (matrix[:, 0] == matrix[0, 0]).all())


def triangular_factor(
    parts: Sequence[FloatArray], weights: FloatArray | None = None, origin: Numbers = 0.0
) -> FloatArray:
    """The square upper-triangular R with R'R = M'WM, where M is ``parts`` side by side.

    When the first column is constant the others are centred while R is computed, and the centres
    return in R's first row alone, so a large offset costs the slopes no accuracy. Some weights may
    be negative, so long as M'WM is not indefinite. Otherwise, after a constant, the
    columns may be measured from an ``origin``.
    """
    if weights is not None and weights.min(initial=0) < 0:
        return _downdated(parts, weights)
    n_rows, width = len(parts[0]), sum(part.shape[1] for part in parts)
    centre = np.zeros(width)
    if _starts_with_constant(parts[0]):
        step = max(1, n_rows // _BLOCK)
        centre[1:] = np.concatenate([part[::step].mean(axis=0) for part in parts])[1:]

    def blocks() -> Iterator[FloatArray]:
        buffer = np.empty((width, min(n_rows, _BLOCK)))
        for rows in row_blocks(n_rows):
            block, start = buffer[:, : n_rows - rows.start], 0
            for part in parts:
                columns = slice(start, start := start + part.shape[1])
                np.subtract(part[rows].T, centre[columns, None], out=block[columns])
            if weights is not None:
                block *= np.sqrt(weights[rows])
            yield block.T

    gram = np.zeros((width, width))
    for block in blocks():
        gram += cross_products(block)
    factor = _safe_cholesky(gram)
    if factor is None:
        factor = np.zeros((width, width))
        for block in blocks():
            factor = upper_factor(np.vstack([factor, block]))
    if (centre := centre - origin).any():
        factor[0] += factor[0, 0] / parts[0][0, 0] * centre
    return factor


def _downdated(parts: Sequence[FloatArray], weights: FloatArray) -> FloatArray:
    """The factor under the weights' sizes, less twice the rows whose weight is negative."""
    factor, negative = triangular_factor(parts, np.abs(weights)), weights < 0
    rows = np.hstack([part[negative] for part in parts]) * np.sqrt(-2 * weights[negative, None])
    scale = np.linalg.norm(factor, axis=0)
    scale[scale == 0] = 1
    whitened = np.linalg.lstsq((factor / scale).T, (rows / scale).T, rcond=1e-12)[0]
    try:
        return np.linalg.cholesky(np.eye(len(factor)) - whitened @ whitened.T).T @ factor
    except np.linalg.LinAlgError:
        raise ValueError("The negative weights outweigh the positive ones.") from None


def _safe_cholesky(gram: FloatArray) -> FloatArray | None:
    scale = np.sqrt(np.diag(gram))
    if not (np.isfinite(scale).all() and scale.all()):
        return None
    try:
        factor = np.linalg.cholesky(gram / np.outer(scale, scale)).T
    except np.linalg.LinAlgError:
        return None
    well_conditioned = np.abs(np.linalg.inv(factor)).max() < _CHOLESKY_CONDITION
    return factor * scale if well_conditioned else None


def is_dependent(factor: FloatArray, column: int) -> bool:
    """Whether a column is, up to rounding, a linear function of the columns before it."""
    entries = factor[: column + 1, column].tolist()
    limit = max(_COLLINEAR * math.hypot(*entries[1:]), _ROUNDING * math.hypot(*entries))
    return bool(abs(entries[-1]) <= limit)


def check_full_rank(factor: FloatArray, names: Sequence[str], where: str) -> None:
    """Raise if one of the first ``len(names)`` columns depends on earlier ones, naming them."""
    for j, name in enumerate(names):
        if not is_dependent(factor, j):
            continue
        size = np.linalg.norm(factor[:, j])
        coefficients = np.linalg.solve(factor[:j, :j], factor[:j, j])
        shares = np.abs(coefficients) * np.linalg.norm(factor[:j, :j], axis=0)
        partners = [names[i] for i in np.flatnonzero(shares > _COLLINEAR * size).tolist()]
        if partners in ([], ["Intercept"], ["const"]):
            fault = "is constant"
        else:
            fault = f"is collinear with {listed(partners)}"
        raise ValueError(
            f"{name!r} {fault} in {where}, so its coefficient cannot be estimated. Remove it, or "
            "merge sparse categories."
        )


def quadratic_forms(rows: FloatArray, matrix: FloatArray) -> FloatArray:
    """r'Mr for each row r."""
    return np.einsum("...ij,...ij->...i", rows @ matrix, rows)


def mean_ratio(matrix: FloatArray, top: FloatArray, bottom: FloatArray) -> float:
    """The mean ratio of two covariances, over the space of the contrasts in ``matrix``."""
    ratio = np.linalg.solve(matrix @ bottom @ matrix.T, matrix @ top @ matrix.T)
    return float(np.trace(ratio) / len(matrix))


def square_root(cov: FloatArray) -> FloatArray:
    """L with LL' = cov, for a covariance that may be singular. Negative parts are dropped."""
    scale = np.sqrt(np.abs(np.diag(cov)))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))


def warn_if_cancelled(variances: FloatArray, contrasts: FloatArray, cov: FloatArray) -> None:
    """Warn if the variance of a contrast is the difference of far larger numbers."""
    if (variances < 1e-13 * np.square(np.abs(contrasts) @ np.sqrt(np.abs(np.diag(cov))))).any():
        warn(
            "The variance of a contrast is lost in rounding error, so its test and interval are "
            "unreliable. If the model has powers or products of a large variable such as a year, "
            "centre that variable."
        )


def wald_statistic(difference: FloatArray, cov: FloatArray) -> float:
    """d' V^-1 d, computed on the correlation scale so that units do not matter."""
    scale = np.sqrt(np.maximum(np.diag(cov), 0))
    if scale.all():
        eigenvalues, vectors = np.linalg.eigh(cov / np.outer(scale, scale))
        if eigenvalues[0] > _SINGULAR * len(cov) * eigenvalues[-1]:
            return float(np.sum((vectors.T @ (difference / scale)) ** 2 / eigenvalues))
    raise ValueError(
        f"The covariance of the {len(cov)} tested contrasts is singular, so they cannot be tested "
        "jointly. There may be fewer clusters than constraints, or no sampling error."
    )
