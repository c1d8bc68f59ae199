"""Chained-equation imputation, with many chains advanced at once.

Each step draws the regression of one block of columns on all the others from its posterior, and
fills the block with normal draws or with matched donors. The normal steps together are a Gibbs
sampler for the multivariate normal model. Arrays are (chain, column, row), with a constant first.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from samplepower.base.types import FloatArray, IntArray
from samplepower.matrix_sampling.imputation.blocks import Block, pack
from samplepower.matrix_sampling.imputation.matching import match
from samplepower.numerics.linalg import transposed

Method = Literal["pmm", "normal"]

# The numbers in one batch of chains, which keeps it near the processor's cache.
_BATCH = 200_000
# Matching on more numbers than this saves memory: it runs one chain at a time, and holds the chain
# in single precision. That only rounds what donors are chosen by, never a value that they give.
_LARGE = 50_000
# Added to the diagonal, per row, so that a column which is constant among the donors does no harm.
_JITTER = 1e-10
# The weight of the prior, in rows. If no row is complete the usual flat prior gives an improper
# posterior, and the chains drift towards a singular covariance for as long as they run.
PRIOR_ROWS = 2.0


def _inverse_wishart_root(df: float, b: int, size: int, rng: np.random.Generator) -> FloatArray:
    """Roots of ``size`` standard inverse Wishart matrices, by Bartlett's decomposition."""
    # One column needs no normal draws, but skipping them would change what a seed gives.
    normal = rng.standard_normal((size, b, b))
    if b == 1:
        return 1 / np.sqrt(rng.chisquare(df, normal.shape))
    bartlett = np.tril(normal, -1)
    bartlett[:, range(b), range(b)] = np.sqrt(rng.chisquare(df - np.arange(b), (size, b)))
    return transposed(np.linalg.inv(bartlett))


class _Step:
    """What stays the same each time that a block is imputed."""

    def __init__(
        self,
        values: Sequence[FloatArray],
        columns: list[int],
        weights: FloatArray | None,
        prior: FloatArray | None,
    ) -> None:
        missing, width = np.isnan(values[columns[0]]), 1 + len(values)
        rows = np.arange(len(missing), dtype=np.min_scalar_type(len(missing)))
        self.missing, self.observed = rows[missing], rows[~missing]
        self.bits = max((len(self.observed) - 1).bit_length(), 1)
        self.targets = np.add(columns, 1)
        self.others = np.setdiff1d(np.arange(width), self.targets)
        self.weights = None if weights is None else weights[self.observed]
        # Unequal weights carry the information of fewer rows (Kish).
        count = total = float(len(self.observed))
        if self.weights is not None:
            total = self.weights.sum()
            count = total**2 / np.square(self.weights).sum()
        self.gram_scale = count / total
        self.df = max(count - width + 1, len(columns))
        self.extra = _JITTER * len(missing) * np.eye(width)
        if prior is not None:
            self.extra[1:, 1:] += PRIOR_ROWS * prior
            self.df += PRIOR_ROWS
        order = np.append(self.others, self.targets)
        self.targets_last = order[:, None] * width + order

    def draw(
        self, gram: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Fitted and drawn coefficients (chain, target, column), and a drawn root of the errors."""
        k, b, size = len(self.others), len(self.targets), len(gram)
        scaled = (gram * self.gram_scale + self.extra).reshape(size, -1)
        lower = np.linalg.cholesky(scaled.take(self.targets_last, axis=1))
        inverse = np.linalg.inv(lower[:, :k, :k])
        root = lower[:, k:, k:] @ _inverse_wishart_root(self.df, b, size, rng)
        fitted, drawn = np.zeros((2, size, b, k + b))
        fitted[..., self.others] = lower[:, k:, :k] @ inverse
        drawn[..., self.others] = (
            lower[:, k:, :k] + root @ rng.standard_normal((size, b, k))
        ) @ inverse
        return fitted, drawn, root


@dataclass(frozen=True)
class _State:
    """The standardised, completed data (chain, column, row) of a batch of chains."""

    values: FloatArray
    weights: FloatArray | None

    def _pieces(self, rows: IntArray | None) -> Iterator[tuple[slice, FloatArray]]:
        """Some rows, or all, in double precision. That is a little at a time for a large chain."""
        total = self.values.shape[2]
        size = total if self.values.dtype == float else -(-total // 7)
        for start in range(0, total if rows is None else len(rows), size):
            span = slice(start, start + size)
            piece = self.values[..., span] if rows is None else self.values.take(rows[span], axis=2)
            yield span, piece.astype(float, copy=False)

    def predict(self, coefficients: FloatArray, rows: IntArray) -> FloatArray:
        predictions = np.empty((*coefficients.shape[:2], len(rows)))
        for span, piece in self._pieces(rows):
            predictions[..., span] = coefficients @ piece
        return predictions

    def cross(self, rows: IntArray | None = None, left: FloatArray | None = None) -> FloatArray:
        """The weighted cross-products over some rows: of the columns, or of ``left`` with them."""
        total: Any = 0
        for span, piece in self._pieces(rows):
            factor = piece if left is None else left[..., span]
            if self.weights is not None:
                factor = factor * self.weights[span if rows is None else rows[span]]
            total = total + factor @ transposed(piece)
        return total

    def copy_donors(self, step: _Step, positions: IntArray) -> None:
        for target in step.targets:
            known = self.values[0, target].take(step.observed)
            self.values[:, target, step.missing] = known.take(positions)


@dataclass(frozen=True)
class Draws:
    """The imputations, and the regression's coefficients (sweep, chain, 1 + p) on the way.

    ``shortfall`` (chain, 1 + p) is how the coefficients would change if each matched value were
    moved by the gap between its donor's prediction and its own.
    """

    blocks: list[Block]
    trace: FloatArray
    shortfall: FloatArray


@dataclass(frozen=True)
class Sampler:
    """Imputes ``blocks`` of ``columns``, of which the last is the outcome."""

    columns: Sequence[FloatArray]
    blocks: list[list[int]]
    p: int
    method: Method
    n_donors: int
    weights: FloatArray | None = None
    #: The covariance on which the weak prior is centred.
    prior_cov: FloatArray | None = None

    @cached_property
    def _units(self) -> FloatArray:
        """Each column's mean and standard deviation."""
        return np.array([(np.nanmean(each), np.nanstd(each)) for each in self.columns]).T

    def run(self, n_chains: int, n_sweeps: int, rng: np.random.Generator) -> Draws:
        (centre, spread), nobs, matching = self._units, len(self.columns[0]), self.method == "pmm"
        prior = None if self.prior_cov is None else self.prior_cov / np.outer(spread, spread)
        steps = [_Step(self.columns, columns, self.weights, prior) for columns in self.blocks]
        draws = [
            np.empty((n_chains, step.bits, -(-len(step.missing) // 8)), np.uint8)
            if matching
            else np.empty((n_chains, len(step.targets), len(step.missing)))
            for step in steps
        ]
        trace = np.empty((n_sweeps, n_chains, 1 + self.p))
        shortfall = np.zeros(trace.shape[1:])
        numbers = nobs * (1 + len(self.columns))
        large = matching and numbers > _LARGE
        size = 1 if large else min(max(_BATCH // numbers, 1), n_chains)
        values = np.ones((size, 1 + len(self.columns), nobs), np.float32 if large else float)
        for j, column in enumerate(self.columns):
            values[:, 1 + j] = (column - centre[j]) / spread[j]
        for first in range(0, n_chains, size):
            chains = slice(first, first + size)
            state = _State(values[: n_chains - first], self.weights)
            kept = [each[chains] for each in draws]
            self._run_batch(state, steps, kept, trace[:, chains], shortfall[chains], rng)
        if not matching:
            for columns, each in zip(self.blocks, draws, strict=True):
                each *= spread[columns, None]
                each += centre[columns, None]
        for coefficients in (trace, shortfall):
            coefficients *= spread[-1]
            coefficients[..., 1:] /= spread[: self.p]
            coefficients[..., 0] -= coefficients[..., 1:] @ centre[: self.p]
        trace[..., 0] += centre[-1]
        parts = zip(self.blocks, steps, draws, strict=True)
        blocks = [Block(columns, step.missing, each, matching) for columns, step, each in parts]
        return Draws(blocks, trace, shortfall)

    def _coefficients(self, gram: FloatArray) -> FloatArray:
        k = 1 + self.p
        return np.linalg.solve(gram[:, :k, :k], gram[:, :k, -1:])[..., 0]

    def _run_batch(
        self,
        state: _State,
        steps: list[_Step],
        draws: list[Any],
        trace: FloatArray,
        shortfall: FloatArray,
        rng: np.random.Generator,
    ) -> None:
        for step in steps:
            state.copy_donors(
                step, rng.choice(len(step.observed), (len(shortfall), len(step.missing)))
            )
        for sweep in range(len(trace)):
            for step, kept in zip(steps, draws, strict=True):
                fitted, drawn, root = step.draw(state.cross(step.observed), rng)
                if self.method == "normal":
                    kept[:] = state.predict(drawn, step.missing)
                    kept += root @ rng.standard_normal(kept.shape)
                    for j, target in enumerate(step.targets):
                        state.values[:, target, step.missing] = kept[:, j]
                elif sweep < len(trace) - 1:
                    self._match(state, step, fitted, drawn, rng)
                else:
                    positions = self._match(state, step, fitted, drawn, rng)
                    kept[:] = pack(positions, step.bits)
                    shortfall += self._shortfall(state, step, fitted, drawn, positions)
            trace[sweep] = self._coefficients(state.cross())

    def _match(
        self,
        state: _State,
        step: _Step,
        fitted: FloatArray,
        drawn: FloatArray,
        rng: np.random.Generator,
    ) -> IntArray:
        """Fill the block, and return the donors' positions among the observed rows."""
        offered, wanted = state.predict(fitted, step.observed), state.predict(drawn, step.missing)
        positions = match(offered, wanted, self.n_donors, step.weights, rng, bootstrap=True)
        state.copy_donors(step, positions)
        return positions.astype(step.observed.dtype)

    def _shortfall(
        self, state: _State, step: _Step, fitted: FloatArray, drawn: FloatArray, positions: IntArray
    ) -> FloatArray:
        """The change in the coefficients if each gap were added to its imputed value."""
        gaps = np.take_along_axis(state.predict(-fitted, step.observed), positions[:, None], axis=2)
        gaps += state.predict(drawn, step.missing)
        gram, products = state.cross(), state.cross(step.missing, gaps)
        moved, weights = gram.copy(), 1.0 if self.weights is None else self.weights[step.missing]
        moved[:, step.targets] += products
        moved[:, :, step.targets] += transposed(products)
        moved[:, step.targets[:, None], step.targets] += (gaps * weights) @ transposed(gaps)
        return self._coefficients(moved) - self._coefficients(gram)
