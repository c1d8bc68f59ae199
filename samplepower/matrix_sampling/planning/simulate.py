"""Simulated split questionnaires: as rows for the real fit, or as sums for the batch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from samplepower.base.types import Alternative, BoolArray, FloatArray, IntArray
from samplepower.matrix_sampling.fiml.model import MatrixSampledFIML
from samplepower.matrix_sampling.normal.likelihood import triangle
from samplepower.matrix_sampling.planning import batch
from samplepower.matrix_sampling.planning.population import Population
from samplepower.numerics.quadrature import chi_at


def simulated_pvalue(
    truth: Population,
    masks: BoolArray,
    counts: Any,
    pvalue: Callable[..., float],
    alternative: Alternative,
    ridge: float,
    rng: np.random.Generator,
) -> float:
    endog, exog = truth.draw(counts.sum(), rng)
    exog[:, 1:][~np.repeat(masks, counts, axis=0)] = np.nan
    results = MatrixSampledFIML(endog, exog).fit(ridge=ridge)
    if not results.converged:
        raise ValueError("The fit reached the boundary or did not converge.")
    return pvalue(results, alternative)


@dataclass(frozen=True)
class Surveys:
    """Surveys with ``counts`` respondents on each form, as a function of standard normal scores.

    A form's sums are normal and its cross-products Wishart, by Bartlett's decomposition. Drawing
    them takes the same time for any number of respondents.
    """

    truth: Population
    masks: BoolArray
    counts: IntArray

    @cached_property
    def _groups(self) -> list[tuple[IntArray, FloatArray, FloatArray]]:
        """For the forms of each size: their columns (s, F), counts and covariances' roots."""
        masks = np.column_stack([self.masks, np.ones(len(self.masks), dtype=bool)])
        sizes, cov, groups = masks.sum(axis=1), self.truth.regression.point.cov, []
        for size in np.unique(sizes[self.counts > 0]):
            chosen = (sizes == size) & (self.counts > 0)
            columns = masks[chosen].nonzero()[1].reshape(-1, size)
            roots = np.linalg.cholesky(cov[columns[:, :, None], columns[:, None]])
            groups.append((columns.T, self.counts[chosen].astype(float), roots))
        return groups

    @property
    def dimension(self) -> int:
        """How many scores make one survey."""
        return sum(columns.size * (len(columns) + 3) // 2 for columns, *_ in self._groups)

    @property
    def _sizes(self) -> tuple[int, int]:
        """The numbers of parameters and of forms."""
        d = self.masks.shape[1] + 1
        return d * (d + 3) // 2, int(np.count_nonzero(self.counts))

    @property
    def work(self) -> float:
        """Roughly the microseconds that one fit takes. It sets how many can be afforded."""
        m, forms = self._sizes
        small = sum(columns.size * len(columns) ** 2 for columns, *_ in self._groups)
        return 40 + m**3 / 11_000 + m**2 * (0.05 + forms / 2000) + 0.04 * small

    def directions(self, pulls: FloatArray) -> FloatArray:
        """How each column of ``pulls`` times the likelihood's gradient moves with the scores."""
        d, parts = self.masks.shape[1] + 1, []
        for columns, counts, roots in self._groups:
            inverse, own, (i, j) = np.linalg.inv(roots), columns.T, np.tril_indices(len(columns))
            pull = pulls[d:][triangle(d).position[own[:, :, None], own[:, None]]]
            turned = np.einsum("fia,fabr,fjb->fijr", inverse, pull, inverse, optimize=True)
            df = np.maximum(counts[:, None] - 1 - j, 0) / np.where(i == j, 2, 1)
            means = inverse @ pulls[own] * np.sqrt(counts)[:, None, None]
            both = np.concatenate([means, turned[:, i, j] * np.sqrt(df)[..., None]], axis=1)
            parts.append(both.reshape(-1, pulls.shape[1]))
        return np.vstack(parts)

    def _forms(self, scores: FloatArray) -> Iterator[batch.Forms]:
        start, count = 0, scores.shape[1]
        for columns, counts, roots in self._groups:
            (s, n_forms), (i, j) = columns.shape, np.tril_indices(len(columns))
            own = scores[start : (start := start + n_forms * (s + len(i)))]
            own = own.reshape(n_forms, -1, count)
            factor = np.zeros((n_forms, s, s + 1, count))
            factor[:, i, j], factor[:, :, -1] = own[:, s:], own[:, :s]
            for form, rows in zip(factor, counts, strict=True):
                for k in range(s):
                    form[k, k] = chi_at(np.clip(form[k, k], -4.99, 4.99), rows - 1 - k)
                form[:, int(min(rows - 1, s)) : s] = 0
            factor = (roots @ factor.reshape(n_forms, s, -1)).reshape(factor.shape)
            sums = np.moveaxis(factor[:, :, -1], 0, 1) * np.sqrt(counts)[:, None]
            yield batch.Forms(columns, counts, sums, np.einsum("fikb,fjkb->ijfb", factor, factor))

    def fits(self, scores: FloatArray) -> Iterator[tuple[slice, batch.Fits]]:
        """Fit the survey of each column of ``scores``, as many at a time as the cache holds."""
        regression, (m, forms) = self.truth.regression, self._sizes
        point, size = regression.point, int(np.clip(500_000 // (m * (m + forms)), 2, 512))
        start = np.append(point.mean, triangle(len(point.mean)).pack(point.cov))
        for first in range(0, scores.shape[1], size):
            sets = slice(first, first + size)
            yield sets, batch.fit(list(self._forms(scores[:, sets])), start, regression.coordinates)
