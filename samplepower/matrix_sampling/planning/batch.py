"""FIML for many data sets at once, from each form's sums and cross-products.

The likelihood needs only each form's own covariance to be positive definite. Newton's method climbs
within that wider region, and a maximum whose whole covariance is not is a failed fit: it is where
``MatrixSampledFIML`` ends on the boundary. The forms' arrays keep the data sets in their last
dimension. The parameters are those of ``normal.likelihood``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import lapack

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.matrix_sampling.normal.coordinates import Coordinates
from samplepower.matrix_sampling.normal.likelihood import triangle

# The squared distance to the maximum, in standard errors, from which one more step is enough.
_TOLERANCE = 1e-3
_MAXITER, _SHORTEST = 40, 2.0**-7


@dataclass(frozen=True)
class Forms:
    """F forms of s variables each, in B data sets.

    ``columns`` is (s, F), ``counts`` (F), ``sums`` (s, F, B) and ``products`` (s, s, F, B).
    """

    columns: IntArray
    counts: FloatArray
    sums: FloatArray
    products: FloatArray

    def take(self, sets: IntArray) -> Forms:
        return replace(self, sums=self.sums.take(sets, -1), products=self.products.take(sets, -1))


@dataclass(frozen=True)
class Fits:
    """The fits that succeeded, which are the data sets ``which``, with the sets first.

    ``estimates`` and ``cov`` hold the coefficients, the scale and R-squared. ``overfit`` is the
    number of coefficients, each counted by the inflation of its variance.
    """

    which: IntArray
    estimates: FloatArray
    cov: FloatArray
    overfit: FloatArray
    means: FloatArray
    predictor_cov: FloatArray
    nobs: float


def _invert(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Invert in place. The log determinant is NaN unless the matrix is positive definite."""
    log_determinant = np.zeros(matrix.shape[2:])
    for j in range(len(matrix)):
        log_determinant += np.log(matrix[j, j])
        pivot, column = 1 / matrix[j, j], matrix[:, j].copy()
        column[j], matrix[:, j], matrix[j, j] = 0, 0, 1
        matrix[j] *= pivot
        matrix -= column[:, None] * matrix[j]
    return matrix, log_determinant


class _Point:
    """The deviance of each data set at its own parameters ``theta`` (B, m), and its derivatives."""

    def __init__(self, groups: list[Forms], theta: FloatArray, d: int) -> None:
        self.d, self.index, self.deviance = d, triangle(d), np.zeros(len(theta))
        self.parts: list[tuple[Forms, IntArray, FloatArray, FloatArray, FloatArray]] = []
        across = np.ascontiguousarray(theta.T)
        for forms in groups:
            position = self.index.position[forms.columns[:, None], forms.columns]
            inverse, log_determinant = _invert(across[d + position])
            mean = across[forms.columns]
            resid = forms.sums - forms.counts[:, None] * mean
            squares = forms.products - mean[:, None] * forms.sums - resid[:, None] * mean
            half = np.einsum("ij...,jk...->ik...", inverse, squares)
            self.deviance += forms.counts @ log_determinant + np.einsum("iifb->b", half)
            self.parts.append((forms, position, inverse, half, resid))

    def derivatives(self, sets: IntArray) -> FloatArray:
        """The scores of these data sets. It prepares ``information`` for them too."""
        d, size, start = self.d, len(self.index.rows), 0
        self.counts = np.concatenate([part[0].counts for part in self.parts])
        self.packed, self.squares = np.zeros((2, len(sets), len(self.counts), size))
        self.totals = np.zeros((len(sets), len(self.counts), d))
        for forms, position, *arrays in self.parts:
            inverse, half, resid = (each.take(sets, -1) for each in arrays)
            (i, j), own = np.triu_indices(len(inverse)), start + np.arange(len(forms.counts))
            squares = np.einsum("tj...,tj...->t...", half[i], inverse[j])
            self.packed[:, own, position[i, j]] = np.moveaxis(inverse[i, j], -1, 0)
            self.squares[:, own, position[i, j]] = np.moveaxis(squares, -1, 0)
            self.totals[:, own, forms.columns] = np.einsum("ijfb,jfb->bif", inverse, resid)
            start += len(own)
        self.weighted = self.counts @ self.packed
        pull = (self.squares.sum(axis=1) - self.weighted) * self.index.half
        return np.hstack([self.totals.sum(axis=1), pull])

    def information(self, sets: Any, *, observed: bool) -> FloatArray:
        d, index, packed = self.d, self.index, self.packed[sets]
        partner, turned = packed * self.counts[:, None], packed.transpose(0, 2, 1)
        matrix = np.zeros((len(packed), *(d + len(index.rows),) * 2))
        matrix[:, :d, :d] = self.weighted[sets][:, index.position]
        if observed:
            partner = 2 * self.squares[sets] - partner
            cross, i, j = turned @ self.totals[sets], index.rows, index.columns
            mixed = cross[:, index.position[:, i], j] + cross[:, index.position[:, j], i]
            matrix[:, :d, d:] = mixed * index.half
            matrix[:, d:, :d] = matrix[:, :d, d:].transpose(0, 2, 1)
        products = turned @ partner
        products = (products + products.transpose(0, 2, 1)).reshape(len(packed), -1)
        first, second = index._crossings
        crossed = products.take(first, 1)
        crossed += products.take(second, 1)
        np.multiply(crossed, np.outer(index.half, index.half / 2), out=matrix[:, d:, d:])
        return matrix


def _solve(information: FloatArray, score: FloatArray) -> tuple[FloatArray, BoolArray]:
    """The steps, and which matrices were positive definite. Each becomes its Cholesky factor."""
    steps, solved = np.zeros(score.shape), np.zeros(len(score), dtype=bool)
    for b, (matrix, right) in enumerate(zip(information, score, strict=True)):
        _, steps[b], failed = lapack.dposv(matrix.T, right, lower=1, overwrite_a=1)
        solved[b] = not failed
    return steps, solved


def _maximize(groups: list[Forms], start: FloatArray, d: int) -> tuple[FloatArray, dict[int, Any]]:
    """The parameters of each data set, and the information's factor for those that converged."""
    count = groups[0].sums.shape[-1]
    theta, deviance = np.tile(start, (count, 1)), np.full(count, np.inf)
    step, length, active = np.zeros(theta.shape), np.ones(count), np.arange(count)
    factors: dict[int, Any] = {}
    for iteration in range(_MAXITER):
        trial = theta[active] + length[active, None] * step[active]
        point = _Point([forms.take(active) for forms in groups], trial, d)
        better = np.flatnonzero(point.deviance <= deviance[active])
        length[active] /= 2
        moved = active[better]
        theta[moved], deviance[moved], length[moved] = trial[better], point.deviance[better], 1
        if len(moved):
            score = point.derivatives(better)
            if not iteration:
                # Every data set starts from the truth, where they share the expected information.
                step = np.linalg.solve(point.information([0], observed=False)[0], score.T).T
                continue
            information = point.information(slice(None), observed=True)
            step[moved], solved = _solve(information, score)
            if not solved.all():
                expected = point.information(~solved, observed=False)
                step[moved[~solved]], usable = _solve(expected, score[~solved])
                length[moved[~solved][~usable]] = 0
            for b in np.flatnonzero(solved & ((score * step[moved]).sum(axis=1) < _TOLERANCE)):
                factors[moved[b]], length[moved[b]] = information[b].T, 0
        active = active[length[active] >= _SHORTEST]
        if not len(active):
            break
    return theta + step, factors


def fit(groups: list[Forms], start: FloatArray, coordinates: Coordinates) -> Fits:
    """Fit every data set, whose variables are in ``coordinates`` that only shift and scale."""
    d, p = len(coordinates.shift), coordinates.p
    index, spread = triangle(d), np.diag(coordinates.loadings)
    with np.errstate(all="ignore"):
        theta, factors = _maximize(groups, start, d)
    which = np.array(sorted(factors), dtype=int)
    which = which[np.linalg.eigvalsh(theta[which, d:][:, index.position])[:, 0] > 1e-9]
    mean, cov = theta[which, :d], theta[which, d:][:, index.position]
    precision = np.pad(np.linalg.inv(cov[:, :p, :p]), ((0, 0), (0, 0), (0, 1)))
    slopes = np.einsum("bij,bj->bi", precision, cov[:, -1])
    resid = np.column_stack([-slopes, np.ones(len(which))])
    scale, total = np.einsum("bi,bi->b", resid, cov[:, -1]), cov[:, -1, -1]

    jacobian = np.zeros((len(which), p + 3, theta.shape[1]))
    jacobian[:, 1:-2, d:] = index.gradient(precision, resid[:, None])
    jacobian[:, 0] = -np.einsum("bi,bim->bm", mean[:, :p], jacobian[:, 1:-2])
    jacobian[:, 0, :d], jacobian[:, -2, d:] = resid, index.gradient(resid, resid)
    jacobian[:, -1] = -jacobian[:, -2] / total[:, None]
    jacobian[:, -1, -1] += scale / total**2
    for rows, b in zip(jacobian, which, strict=True):
        rows[:] = lapack.dtrtrs(factors[b], rows.T, lower=1)[0].T
    variance = jacobian @ jacobian.transpose(0, 2, 1)

    nobs = float(sum(forms.counts.sum() for forms in groups))
    centre = np.column_stack([np.ones(len(which)), mean[:, :p]])
    moments = centre[:, :, None] * centre[:, None]
    moments[:, 1:, 1:] += cov[:, :p, :p]
    convert = np.diag([*np.zeros(p + 1), spread[-1] ** 2, 1])
    convert[:-2, :-2] = coordinates.to_coefficients * spread[-1]
    intercept = (resid * mean).sum(axis=1) + coordinates.shift[-1] / spread[-1]
    return Fits(
        which=which,
        estimates=np.column_stack([intercept, slopes, scale, 1 - scale / total]) @ convert.T,
        cov=convert @ variance @ convert.T,
        overfit=nobs * (moments * variance[:, :-2, :-2]).sum(axis=(1, 2)) / scale,
        means=coordinates.shift[:p] + mean[:, :p] * spread[:p],
        predictor_cov=cov[:, :p, :p] * np.outer(spread[:p], spread[:p]),
        nobs=nobs,
    )
