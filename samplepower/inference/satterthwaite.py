"""Degrees of freedom for a robust covariance, which rests on few rows where a group is small.

Row i adds u u' to the covariance, times noise of variance 2 w. For a contrast in which it has the
share l of the variance, Satterthwaite's rule gives 1 / df = sum(w l^2). With w = 1 / (1 - h) this
is Welch's df in a layout of groups, and otherwise just under that of Bell and McCaffrey (2002).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom
from samplepower.numerics.linalg import row_blocks, triangular_factor, wald_statistic

# Rows beyond this many of the most influential are too small to lower the df.
_MOST_ROWS = 5000
# Up to this many coefficients, the rows are replaced by their fourth moments.
_NARROW = 20

#: The noise of a row whose own influence stands for its variance. For normal errors it would be a
#: third, but a small sample understates a heavy tail.
OBSERVED_NOISE = 2 / 3


def _squares(rows: FloatArray) -> FloatArray:
    """Each row's outer product, packed so that inner products are those of the full matrices."""
    i, j = np.triu_indices(rows.shape[1])
    return rows[:, i] * rows[:, j] * np.where(i == j, 1, np.sqrt(2))


def whitening(factor: FloatArray) -> tuple[FloatArray, FloatArray]:
    """A root of F'F, and the matrix that gives the rows behind F the identity for it."""
    scale = np.linalg.norm(factor, axis=0)
    scale[scale == 0] = 1
    _, values, vectors = np.linalg.svd(factor / scale, full_matrices=False)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=values > 1e-13 * values[0])
    return scale[:, None] * vectors.T * values, vectors.T * inverse / scale[:, None]


@dataclass(frozen=True)
class Largest:
    """The rows that can lower the df. Those of two sets of rows merge with ``+``."""

    rows: FloatArray
    sizes: FloatArray

    @classmethod
    def of(cls, rows: FloatArray, inverse: FloatArray | None = None) -> Largest:
        """From whitened rows, or from those that ``inverse`` whitens."""
        whitened = rows if inverse is None else rows @ inverse
        return cls(rows, np.einsum("ij,ij->i", whitened, whitened))._cut()

    def _cut(self) -> Largest:
        if len(self.rows) <= _MOST_ROWS:
            return self
        kept = np.argpartition(self.sizes, -_MOST_ROWS)[-_MOST_ROWS:]
        return Largest(self.rows[kept], self.sizes[kept])

    def __add__(self, other: Largest) -> Largest:
        return Largest(
            np.vstack([self.rows, other.rows]), np.append(self.sizes, other.sizes)
        )._cut()


@stored("numerics.satterthwaite")
@dataclass(frozen=True)
class Satterthwaite(DegreesOfFreedom):
    """``root`` takes a contrast to coordinates in which the working covariance is the identity.

    There, ``rows`` holds each u w^(1/4), or ``quartic`` their fourth moments. With neither, every
    contrast has the df ``limit``, which is otherwise the most that any has.
    """

    root: FloatArray
    rows: FloatArray | None = None
    quartic: FloatArray | None = None
    #: Whether these are exactly the degrees of freedom of Bell and McCaffrey.
    is_exact: bool = False

    @classmethod
    def of(
        cls,
        rows: FloatArray,
        noise: FloatArray,
        limit: float,
        steady: FloatArray | None = None,
        factor: FloatArray | None = None,
    ) -> Satterthwaite:
        """From each row's u and w. S'S, for S = ``steady``, is variance that has no noise.

        Given the triangular ``factor`` of all the rows, only the ``Largest`` need be among them.
        """
        factor = triangular_factor([rows]) if factor is None else factor
        root, inverse = whitening(factor if steady is None else np.vstack([factor, steady]))
        rows = Largest.of(rows @ inverse * noise[:, None] ** 0.25).rows
        if len(root) > _NARROW:
            return cls(float(limit), root, rows=rows)
        squares = _squares(rows)
        return cls(float(limit), root, quartic=squares.T @ squares)

    @classmethod
    def bell_mccaffrey(
        cls, rows: FloatArray, basis: FloatArray, limit: float, steady: FloatArray
    ) -> Satterthwaite:
        """The df of HC2 under equal variances. ``basis`` is orthonormal, and spans the fit.

        The variance is e'De, for D = u^2 / (1 - h). With M = I - H, its noise is tr(DMDM).
        """
        leverage = np.square(basis).sum(axis=1)
        spare = np.where(leverage < 1 - 1e-10, 1 - leverage, np.inf)
        found = cls.of(rows, 1 / spare, limit, steady)
        if found.quartic is None or len(rows) > _MOST_ROWS or basis.shape[1] > 2 * _NARROW:
            return found
        inverse = whitening(np.vstack([triangular_factor([rows]), steady]))[1]
        squares = _squares(rows @ inverse) / spare[:, None]
        shared = _squares(basis).T @ squares
        return replace(
            found,
            quartic=(squares.T * (1 - 2 * leverage)) @ squares + shared.T @ shared,
            is_exact=True,
        )

    def transformed(self, jacobian: FloatArray) -> Satterthwaite:
        """The same for the estimates ``jacobian @ params``."""
        return replace(self, root=jacobian @ self.root)

    def without_rows(self) -> Satterthwaite:
        """A version that holds no row. In a wide model it gives every contrast the lowest df."""
        if self.rows is None:
            return self
        return Satterthwaite(float(self.of_estimates(len(self.root)).min()), self.root)

    def _noise(self, directions: FloatArray, *, jointly: bool) -> FloatArray:
        """sum(w l^2) for each of some unit vectors, or for the space that they span."""
        if self.quartic is not None:
            squares = _squares(directions)
            squares = squares.sum(axis=0, keepdims=True) if jointly else squares
            return np.einsum("ij,ij->i", squares @ self.quartic, squares)
        if self.rows is None:
            return np.full(
                1 if jointly else len(directions), len(directions) ** jointly / self.limit
            )
        shares = np.square(directions @ self.rows.T)
        return np.square(shares.sum(axis=0, keepdims=True) if jointly else shares).sum(axis=1)

    def of_contrasts(self, matrix: FloatArray) -> FloatArray:
        noise = np.empty(len(matrix))
        for rows in row_blocks(len(matrix)):
            directions = matrix[rows] @ self.root
            norms = np.linalg.norm(directions, axis=1, keepdims=True)
            noise[rows] = self._noise(directions / np.where(norms > 0, norms, 1), jointly=False)
        return 1 / np.clip(noise, 1 / self.limit, 1)

    def joint(
        self, matrix: FloatArray, difference: FloatArray, cov: FloatArray
    ) -> tuple[float, float]:
        return self.johansen(wald_statistic(difference, cov), matrix)

    def johansen(self, wald: float, matrix: FloatArray) -> tuple[float, float]:
        """The F statistic and denominator df of a Wald statistic, by Johansen (1980).

        For the means of groups this is Welch's analysis of variance.
        """
        r, basis = len(matrix), np.linalg.qr((matrix @ self.root).T)[0].T
        noise = float(np.clip(self._noise(basis, jointly=True)[0], 1 / self.limit, r**2))
        return wald / (r + 2 * noise - 6 * noise / (r + 2)), r * (r + 2) / (3 * noise)
