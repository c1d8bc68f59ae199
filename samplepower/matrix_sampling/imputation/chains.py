"""Chained-equation imputation, with many chains advanced at once.

Each step draws the regression of one block of columns on all the others from its posterior, and
fills the block with normal draws or with matched donors. The normal steps together are a Gibbs
sampler for the multivariate normal model. Arrays are (chain, column, row), with a constant first.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray
from samplepower.matrix_sampling.imputation.matching import match
from samplepower.numerics.linalg import transposed

Method = Literal["pmm", "normal"]

# The numbers in one batch of chains, which keeps it near the processor's cache.
_BATCH = 200_000
# Added to the diagonal, per row, so that a column which is constant among the donors does no harm.
_JITTER = 1e-10
# The weight of the prior, in rows. If no row is complete the usual flat prior gives an improper
# posterior, and the chains drift towards a singular covariance for as long as they run.
PRIOR_ROWS = 2.0


@stored("matrix_sampling.imputed_block")
@dataclass(frozen=True)
class Block:
    """The imputations of ``columns`` in ``rows``.

    ``draws`` holds either donor rows (chain, row) or values (chain, column, row).
    """

    columns: list[int]
    rows: IntArray
    draws: Any

    @property
    def has_donors(self) -> bool:
        return self.draws.ndim == 2

    def fill(self, values: FloatArray, chain: int) -> None:
        """Write one chain's imputations into ``values`` (row, column)."""
        draws = self.draws[chain]
        filled = values[draws[:, None], self.columns] if self.has_donors else draws.T
        values[self.rows[:, None], self.columns] = filled


class _Step:
    """What stays the same each time that a block is imputed."""

    def __init__(
        self,
        start: FloatArray,
        columns: list[int],
        weights: FloatArray | None,
        prior: FloatArray | None,
    ) -> None:
        missing = np.isnan(start[columns[0] + 1])
        self.missing, self.observed = np.flatnonzero(missing), np.flatnonzero(~missing)
        self.targets = np.add(columns, 1)
        self.others = np.setdiff1d(np.arange(len(start)), self.targets)
        self.known = start[self.targets]
        self.weights = None if weights is None else weights[self.observed]
        # Unequal weights carry the information of fewer rows (Kish).
        count = total = float(len(self.observed))
        if self.weights is not None:
            total = self.weights.sum()
            count = total**2 / np.square(self.weights).sum()
        self.gram_scale = count / total
        self.df = max(count - len(start) + 1, len(columns))
        self.extra = _JITTER * start.shape[1] * np.eye(len(start))
        if prior is not None:
            self.extra[1:, 1:] += PRIOR_ROWS * prior
            self.df += PRIOR_ROWS

    def draw(
        self, gram: FloatArray, rng: np.random.Generator
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Fitted and drawn coefficients (chain, target, column), and a drawn root of the errors."""
        k, b, size = len(self.others), len(self.targets), len(gram)
        order = np.append(self.others, self.targets)
        lower = np.linalg.cholesky((gram * self.gram_scale + self.extra)[:, order[:, None], order])
        inverse = np.linalg.inv(lower[:, :k, :k])
        bartlett = np.tril(rng.standard_normal((size, b, b)), -1)
        bartlett[:, range(b), range(b)] = np.sqrt(rng.chisquare(self.df - np.arange(b), (size, b)))
        root = lower[:, k:, k:] @ transposed(np.linalg.inv(bartlett))
        fitted, drawn = np.zeros((2, size, b, k + b))
        fitted[..., self.others] = lower[:, k:, :k] @ inverse
        drawn[..., self.others] = (
            lower[:, k:, :k] + root @ rng.standard_normal((size, b, k))
        ) @ inverse
        return fitted, drawn, root


@dataclass(frozen=True)
class Sampler:
    """Imputes ``blocks`` of the columns of ``values`` (row, column), whose last is the outcome."""

    values: FloatArray
    blocks: list[list[int]]
    p: int
    method: Method
    n_donors: int
    weights: FloatArray | None = None
    #: The covariance on which the weak prior is centred.
    prior_cov: FloatArray | None = None

    def run(
        self, n_chains: int, n_sweeps: int, rng: np.random.Generator
    ) -> tuple[list[Block], FloatArray]:
        """The imputations, and the regression's coefficients (sweep, chain, 1 + p) on the way."""
        centre, spread = np.nanmean(self.values, axis=0), np.nanstd(self.values, axis=0)
        start = np.vstack([np.ones(len(self.values)), ((self.values - centre) / spread).T])
        prior = None if self.prior_cov is None else self.prior_cov / np.outer(spread, spread)
        steps = [_Step(start, columns, self.weights, prior) for columns in self.blocks]
        donor_type = np.min_scalar_type(len(self.values))
        draws = [
            np.empty((n_chains, len(step.missing)), donor_type)
            if self.method == "pmm"
            else np.empty((n_chains, len(step.targets), len(step.missing)))
            for step in steps
        ]
        trace = np.empty((n_sweeps, n_chains, 1 + self.p))
        size = max(_BATCH // start.size, 1)
        for first in range(0, n_chains, size):
            chains = slice(first, first + size)
            self._run_batch(start, steps, [each[chains] for each in draws], trace[:, chains], rng)
        if self.method == "normal":
            for columns, each in zip(self.blocks, draws, strict=True):
                each[:] = each * spread[columns, None] + centre[columns, None]
        trace *= spread[-1]
        trace[..., 1:] /= spread[: self.p]
        trace[..., 0] += centre[-1] - trace[..., 1:] @ centre[: self.p]
        parts = zip(self.blocks, steps, draws, strict=True)
        return [Block(columns, step.missing, each) for columns, step, each in parts], trace

    def _cross(self, left: FloatArray, right: FloatArray, rows: Any = slice(None)) -> FloatArray:
        return (left if self.weights is None else left * self.weights[rows]) @ transposed(right)

    def _run_batch(
        self,
        start: FloatArray,
        steps: list[_Step],
        draws: list[Any],
        trace: FloatArray,
        rng: np.random.Generator,
    ) -> None:
        size, k = trace.shape[1], 1 + self.p
        state = np.repeat(start[None], size, axis=0)

        def write(step: _Step, filled: FloatArray) -> None:
            for j, target in enumerate(step.targets):
                state[:, target, step.missing] = filled[:, j]

        for step in steps:
            donors = rng.choice(step.observed, (size, len(step.missing)))
            write(step, step.known[:, donors].swapaxes(0, 1))
        gram = self._cross(state, state)
        for sweep in range(len(trace)):
            for step, kept in zip(steps, draws, strict=True):
                recipients = state.take(step.missing, axis=2)
                among_donors = gram - self._cross(recipients, recipients, step.missing)
                fitted, drawn, root = step.draw(among_donors, rng)
                wanted = drawn @ recipients
                if self.method == "normal":
                    kept[:] = filled = wanted + root @ rng.standard_normal(wanted.shape)
                else:
                    offered = (fitted @ state).take(step.observed, axis=2)
                    kept[:] = step.observed[
                        match(offered, wanted, self.n_donors, step.weights, rng, bootstrap=True)
                    ]
                    filled = step.known.take(kept, axis=1).swapaxes(0, 1)
                write(step, filled)
                gram[:, step.targets] = self._cross(state[:, step.targets], state)
                gram[:, :, step.targets] = transposed(gram[:, step.targets])
            trace[sweep] = np.linalg.solve(gram[:, :k, :k], gram[:, :k, -1:])[..., 0]
