"""Means, totals, shares and ratios by domain, from weighted sums. Nothing is refitted."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.cells import Cells, as_dense, as_sparse

# A denominator is zero if it is below this share of the full sample's.
_EMPTY = 1e-11


def _diagonal(values: FloatArray, offset: int = 0, width: int | None = None) -> Any:
    count = len(values)
    parts = values, np.arange(count) + offset, np.arange(count + 1)
    return sparse.csr_array(parts, shape=(count, width or count))


@dataclass(frozen=True)
class OfSums:
    """Estimates that are a smooth function of the weighted sums of ``cells``."""

    cells: list[Cells]
    params: FloatArray

    def of_sums(self, sums: FloatArray) -> FloatArray:
        """The estimates (replicate, k) from sums (cell, replicate); NaN with no denominator."""
        raise NotImplementedError

    def at(self, sums: FloatArray) -> OfSums:
        """The same function at other estimates of the sums."""
        raise NotImplementedError

    @property
    def jacobian(self) -> Any:
        """The sparse derivatives of the estimates in the sums."""
        raise NotImplementedError

    def linearized(self) -> tuple[list[Cells], Any]:
        """The cells on which the estimates depend to first order, and the sparse derivatives."""
        jacobian = self.jacobian
        jacobian.eliminate_zeros()
        owner = np.repeat(np.arange(len(self.cells)), [each.size for each in self.cells])
        used = np.unique(np.append(owner[jacobian.indices], 0))
        if len(used) < len(self.cells):
            jacobian = jacobian[:, np.flatnonzero(np.isin(owner, used))]
        return [self.cells[j] for j in used], jacobian

    def srs_cov(self, weights: FloatArray, sizes: FloatArray, counts: IntArray) -> FloatArray:
        """The covariance if each domain were a simple random sample, drawn with replacement.

        ``sizes`` and ``counts`` are the weight and the number of the rows behind each estimate.
        """
        cells, jacobian = self.linearized()
        if len(cells) == 1:
            (only,) = cells
            products = _diagonal(only.sums(only.times(weights)))
        elif jacobian.shape[1] == len(cells):
            columns = as_dense(cells, len(weights))
            products = sparse.csr_array(columns * weights @ columns.T)
        else:
            products = as_sparse(cells, len(weights)).T @ as_sparse(
                cells, len(weights), weights=weights
            )
        scaled = _diagonal(np.sqrt(np.abs(sizes) / np.maximum(counts - 1, 1))) @ jacobian
        cov = (scaled @ products @ scaled.T).toarray()
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
        return cov


@dataclass(frozen=True)
class Quotients(OfSums):
    """The estimates ``offset + (top @ T) / (bottom @ T)``, for the weighted sums T of ``cells``.

    ``top`` and ``bottom`` are sparse, and without ``bottom`` the estimates are totals.
    ``denominators`` are those of the full sample.
    """

    offset: FloatArray
    top: Any
    bottom: Any
    denominators: FloatArray

    @classmethod
    def ratios(
        cls, weights: FloatArray, domains: Cells, top: FloatArray, bottom: FloatArray | None = None
    ) -> Quotients:
        """Each domain's ratio of two totals; without ``bottom``, its mean."""
        below, count = replace(domains, values=bottom), domains.size
        denominators = below.sums(weights)
        denominators[denominators == 0] = np.nan
        params = replace(domains, values=top).sums(weights) / denominators
        # Sums of residuals lose no digits to a large mean.
        fitted = domains.spread(params)
        resid = replace(domains, values=top - (fitted if bottom is None else fitted * bottom))
        maps = (_diagonal(np.ones(count), start, 2 * count) for start in (0, count))
        return cls([resid, below], params, params, next(maps), next(maps), denominators)

    @classmethod
    def shares(cls, weights: FloatArray, cells: Cells, n_levels: int) -> Quotients:
        """Each cell's share of its domain, which is a run of ``n_levels`` cells."""
        domains = sparse.eye_array(cells.size // n_levels)
        bottom = sparse.kron(domains, np.ones((n_levels, n_levels)), format="csr")
        sums = cells.sums(weights)
        denominators = bottom @ sums
        denominators[denominators == 0] = np.nan
        top = _diagonal(np.ones(cells.size))
        return cls([cells], sums / denominators, np.zeros(cells.size), top, bottom, denominators)

    @classmethod
    def joined(cls, parts: Sequence[Quotients]) -> Quotients:
        if len(parts) == 1:
            return parts[0]
        return cls(
            [cells for part in parts for cells in part.cells],
            np.concatenate([part.params for part in parts]),
            np.concatenate([part.offset for part in parts]),
            sparse.block_diag([part.top for part in parts], format="csr"),
            sparse.block_diag([part.bottom for part in parts], format="csr"),
            np.concatenate([part.denominators for part in parts]),
        )

    def numerators(self) -> Quotients:
        """The totals behind the ratios."""
        top, count = self.top + _diagonal(self.offset) @ self.bottom, len(self.params)
        totals = self.params * self.denominators
        return Quotients(self.cells, totals, np.zeros(count), top, None, np.ones(count))

    def of_sums(self, sums: FloatArray) -> FloatArray:
        values = (self.top @ sums).T
        if self.bottom is not None:
            below = (self.bottom @ sums).T
            values /= np.where(np.abs(below / self.denominators) > _EMPTY, below, np.nan)
        return values + self.offset

    def per_row(self, total_weight: float) -> tuple[Quotients, Quotients]:
        """These estimates, and their numerators over the weight of all rows, on the same cells."""
        count, totals = len(self.params), self.numerators()
        top, bottom, numerators = (
            sparse.hstack([matrix, sparse.csr_array((count, 1))], format="csr")
            for matrix in (self.top, self.bottom, totals.top)
        )
        parts = np.ones(count), np.full(count, top.shape[1] - 1), np.arange(count + 1)
        same = replace(self, cells=[*self.cells, Cells(None, None)], top=top, bottom=bottom)
        return same, Quotients(
            same.cells,
            totals.params / total_weight,
            totals.offset,
            numerators,
            sparse.csr_array(parts, shape=top.shape),
            np.full(count, total_weight),
        )

    @property
    def jacobian(self) -> Any:
        jacobian, gap = self.top, self.params - self.offset
        if self.bottom is not None and gap.any():
            jacobian = jacobian - _diagonal(gap) @ self.bottom
        return (_diagonal(1 / self.denominators) @ jacobian).tocsr()

    def at(self, sums: FloatArray) -> Quotients:
        below = self.denominators if self.bottom is None else self.bottom @ sums
        return replace(self, params=self.of_sums(sums[:, None])[0], denominators=below)


@dataclass(frozen=True)
class Means:
    """The ``Estimator`` of each domain's mean, its ratio of totals, or the shares of its levels.

    Its columns are "values", or the "level" of a factor from 0; and optionally "denominator", and
    "domain", which is ``n_domains`` for a row that is in none.
    """

    n_domains: int = 1
    n_levels: int = 1

    @property
    def names(self) -> list[str]:
        return [f"mean[{j}]" for j in range(self.n_domains * self.n_levels)]

    def sums(self, columns: Mapping[str, Any], weights: FloatArray) -> Quotients:
        """The estimates as a function of sums, from which no rows-by-cells matrix is needed."""
        domain = columns.get("domain")
        domains = Cells(
            None if domain is None else np.asarray(domain, np.intp), None, self.n_domains
        )
        if "level" not in columns:
            return Quotients.ratios(weights, domains, columns["values"], columns.get("denominator"))
        codes, size = np.asarray(columns["level"], np.intp), self.n_domains * self.n_levels
        if domains.codes is not None:
            codes = np.minimum(domains.codes * self.n_levels + np.maximum(codes, 0), size)
        return Quotients.shares(weights, Cells(codes, None, size), self.n_levels)

    def fit(
        self, columns: Mapping[str, Any], weights: FloatArray, start: FloatArray | None = None
    ) -> FloatArray:
        return self.sums(columns, weights).params

    def influence(
        self, columns: Mapping[str, Any], weights: FloatArray, params: FloatArray
    ) -> FloatArray:
        cells, jacobian = self.sums(columns, weights).linearized()
        return (as_sparse(cells, len(weights), weights=weights) @ jacobian.T).toarray()
