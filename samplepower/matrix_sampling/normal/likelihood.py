"""The normal likelihood of incomplete data, with its derivatives, batched over patterns.

The parameters are the d means, followed by the upper triangle of the covariance. W is the inverse
of a pattern's covariance, padded with zeros (the paper's tau), and u is W times a row's residual.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.matrix_sampling.normal.patterns import Reduced
from samplepower.numerics.linalg import transposed

Information = Literal["observed", "expected"]

# The size, in numbers, of the temporary arrays that hold one matrix per row.
_CHUNK = 100_000
#: A distribution remembers its last inverses if they are for no more patterns than this.
REMEMBERED = 64


@dataclass(frozen=True)
class Triangle:
    """Index arrays for the upper triangle of a d by d matrix."""

    d: int
    rows: IntArray
    columns: IntArray
    #: Where each entry of the full matrix is in the triangle.
    position: IntArray
    #: One half on the diagonal and one elsewhere, since an entry off it stands for two.
    half: FloatArray

    @cached_property
    def _flat(self) -> IntArray:
        return self.rows * self.d + self.columns

    def pack(self, matrices: FloatArray) -> FloatArray:
        return matrices.reshape(*matrices.shape[:-2], -1).take(self._flat, axis=-1)

    def gradient(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """The gradient of left' Sigma right. Either may hold several vectors as rows."""
        i, j = self.rows, self.columns
        return (left[..., i] * right[..., j] + left[..., j] * right[..., i]) * self.half

    @cached_property
    def _crossings(self) -> tuple[IntArray, IntArray]:
        position, size = self.position.astype(np.int32), np.int32(len(self.rows))
        i, j = self.rows, self.columns
        first = position[i][:, i] * size + position[j][:, j]
        return first, position[i][:, j] * size + position[j][:, i]

    def crossed(self, products: FloatArray) -> FloatArray:
        """From sums of A_ij B_kl, make those of A_ik B_jl + A_il B_jk: equations (13) to (15)."""
        first, second = self._crossings
        result = products.take(first)
        result += products.take(second)
        result *= self.half
        result *= self.half[:, None]
        return result


@lru_cache(maxsize=2)
def triangle(d: int) -> Triangle:
    rows, columns = np.triu_indices(d)
    position = np.empty((d, d), dtype=np.intp)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return Triangle(d, rows, columns, position, np.where(rows == columns, 0.5, 1.0))


@dataclass(frozen=True)
class Normal:
    """A multivariate normal distribution."""

    mean: FloatArray
    cov: FloatArray

    @cached_property
    def eigenvalues(self) -> FloatArray:
        return np.linalg.eigvalsh(self.cov)

    @cached_property
    def precision(self) -> FloatArray:
        return np.linalg.inv(self.cov)

    def moved(self, step: FloatArray) -> Normal:
        d = len(self.mean)
        return Normal(self.mean + step[:d], self.cov + step[d:][triangle(d).position])

    @cached_property
    def _remembered(self) -> dict[bytes, tuple[FloatArray, FloatArray]]:
        return {}

    def inverses(self, masks: BoolArray) -> tuple[FloatArray, FloatArray]:
        """W for each mask, and the log determinant of the observed variables' covariance."""
        if len(masks) > REMEMBERED:
            return self._inverses(masks)
        if (found := self._remembered.get(key := masks.tobytes())) is None:
            found = self._inverses(masks)
            self._remembered.clear()
            self._remembered[key] = found
        return found

    def _inverses(self, masks: BoolArray) -> tuple[FloatArray, FloatArray]:
        d, missing = len(self.mean), ~masks
        most = int(missing.sum(axis=1).max())
        if len(masks) < 16 or not 0 < most < 0.7 * d or self.eigenvalues[0] < 1e-4:
            both = masks[:, :, None] & masks[:, None, :]
            padded = np.where(both, self.cov, np.eye(d))
            return np.linalg.inv(padded) * both, np.linalg.slogdet(padded)[1]
        # When few are missing it is cheaper to sweep them out of the full precision matrix.
        chosen = np.argsort(masks, axis=1, kind="stable")[:, :most]
        real = np.take_along_axis(missing, chosen, axis=1)
        block = self.precision[chosen[:, :, None], chosen[:, None, :]]
        block = np.where(real[:, :, None] & real[:, None, :], block, np.eye(most))
        side = self.precision[chosen] * real[:, :, None]
        inverses = transposed(side) @ (np.linalg.inv(block) @ side)
        np.subtract(self.precision, inverses, out=inverses)
        return inverses, np.log(self.eigenvalues).sum() + np.linalg.slogdet(block)[1]


@dataclass(frozen=True)
class Evaluation:
    """The log-likelihood at ``point``, its gradient, and the information if it was asked for."""

    point: Normal
    loglike: float
    score: FloatArray
    information: FloatArray | None


def rows_per_chunk(d: int) -> int:
    # Below a few hundred rows the matrix products of a large problem are no longer efficient.
    return max(_CHUNK // d**2, 256)


def _chunks(data: Reduced) -> Iterator[slice]:
    if len(data.rows) <= (size := rows_per_chunk(data.masks.shape[1])):
        return iter([slice(0, len(data.masks))])
    limits = np.arange(0, len(data.rows), size)
    edges = sorted({*np.searchsorted(data.starts, limits).tolist(), len(data.masks)})
    return map(slice, edges, edges[1:])


def _assemble(means: FloatArray, cross: FloatArray | None, products: FloatArray) -> FloatArray:
    d = len(means)
    information = np.zeros((d + len(products),) * 2)
    information[:d, :d], information[d:, d:] = means, triangle(d).crossed(products)
    if cross is not None:
        information[:d, d:], information[d:, :d] = cross, cross.T
    return information


def expected_information(inverses: FloatArray, counts: FloatArray) -> FloatArray:
    """Equations (10) to (16), for patterns with these W and numbers of rows."""
    index = triangle(inverses.shape[-1])
    packed = index.pack(inverses)
    return _assemble((counts @ packed)[index.position], None, (packed.T * counts) @ packed)


def evaluate(data: Reduced, point: Normal, information: Information | None = None) -> Evaluation:
    d, index = len(point.mean), triangle(len(point.mean))
    deviance = math.log(2 * math.pi) * float(data.counts @ data.masks.sum(axis=1))
    sum_u, sum_uu, sum_w = np.zeros(d), np.zeros((d, d)), np.zeros(d * d)
    size = len(index.rows) if information else 0
    products, cross = np.zeros((size, size)), np.zeros((size, d))
    for chunk in _chunks(data):
        span = slice(data.starts[chunk.start], data.starts[chunk.stop])
        owner, counts, constant = data.owner[span], data.counts[chunk], data.rows[span, :1]
        inverses, log_determinants = point.inverses(data.masks[chunk])
        resid = (data.rows[span, 1:] - constant * point.mean) * data.masks[owner]
        one_each = len(owner) == len(counts)
        u = ((inverses if one_each else inverses[owner - chunk.start]) @ resid[..., None])[..., 0]
        deviance += float(counts @ log_determinants + np.vdot(u, resid))
        sum_u += constant[:, 0] @ u
        sum_uu += u.T @ u
        sum_w += counts @ inverses.reshape(len(counts), -1)
        if information:
            packed = index.pack(inverses)
            partner = packed * counts[:, None]
            if information == "observed":
                firsts = data.starts[chunk] - span.start
                squares, totals = u.take(index.rows, 1) * u.take(index.columns, 1), constant * u
                if not one_each:
                    squares, totals = (np.add.reduceat(x, firsts) for x in (squares, totals))
                partner = 2 * squares - partner
                cross += packed.T @ totals
            products += packed.T @ partner
    means = sum_w.reshape(d, d)
    score = np.concatenate([sum_u, index.pack(sum_uu - means) * index.half])
    if not information:
        return Evaluation(point, -deviance / 2, score, None)
    by_mean = cross[index.position]
    mixed = by_mean[:, index.rows, index.columns] + by_mean[:, index.columns, index.rows]
    matrix = _assemble(means, mixed * index.half, (products + products.T) / 2)
    return Evaluation(point, -deviance / 2, score, matrix)


def row_scores(point: Normal, values: FloatArray, masks: BoolArray, owner: IntArray) -> FloatArray:
    """The gradient of each row's log-likelihood. Row i has the pattern ``masks[owner[i]]``."""
    index, inverses = triangle(len(point.mean)), point.inverses(masks)[0]
    if len(masks) == 1:
        u, packed = ((values - point.mean) * masks) @ inverses[0], index.pack(inverses)
    else:
        u = (inverses[owner] @ ((values - point.mean) * masks[owner])[..., None])[..., 0]
        packed = index.pack(inverses)[owner]
    squares = u.take(index.rows, 1) * u.take(index.columns, 1) - packed
    return np.hstack([u, squares * index.half])


def em_step(evaluation: Evaluation, total: float) -> Normal:
    """The EM update, which follows from the gradient and never lowers the likelihood."""
    point, index = evaluation.point, triangle(len(evaluation.point.mean))
    shift = point.cov @ evaluation.score[: index.d] / total
    pull = (evaluation.score[index.d :] / index.half)[index.position]
    cov = point.cov + point.cov @ pull @ point.cov / total - np.outer(shift, shift)
    return Normal(point.mean + shift, (cov + cov.T) / 2)
