"""A design tied to the rows of one fit. It turns influence values, or refits, into a covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from samplepower.base.diagnostics import Note
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.numerics.cells import Cells

#: Takes a weight for every kept row, and returns the estimates.
Refit = Callable[[FloatArray], FloatArray]

#: With no more rows than this, a regression's linearised errors are too small even on normal data.
#: A warning could not be rare there, so the degrees of freedom are lowered instead.
FEW_ROWS = 50
# A row that counts only in replicates is given this share of the average weight.
_TRACE = 1e-13
_Variance = TypeVar("_Variance", bound="DesignVariance")


@dataclass(frozen=True)
class DesignCov:
    """A design-based covariance, notes on how it was obtained, and any replicate estimates."""

    cov: FloatArray
    notes: list[Note]
    replicates: FloatArray | None = None
    scales: FloatArray | None = None


@dataclass(frozen=True, kw_only=True)
class DesignVariance:
    """``weights`` and ``sampled``, the share of its variance that ``fpc`` removes, are per row."""

    weights: FloatArray
    sampled: FloatArray | None
    df: int
    method: str
    facts: dict[str, Any]
    notes: list[Note] = field(default_factory=list)
    #: Each row's leverage in a calibration whose variance is linearised, beyond that in the mean.
    leverage: FloatArray | None = None

    @property
    def unit_weights(self) -> FloatArray:
        """The weights scaled to have mean 1."""
        return self.weights / self.weights.mean()

    def covariance(
        self, estimates: FloatArray, influence: FloatArray, refit: Refit, at_once: Any = None
    ) -> DesignCov:
        """The design-based covariance of ``estimates``.

        ``at_once`` takes all the replicate weights, and gives NaN for those that need ``refit``.
        """
        raise NotImplementedError

    def domain_dfs(self, domains: Cells, *, own_units: bool = False) -> IntArray:
        """The degrees of freedom of an estimate from each domain; 0 if its rows share one PSU.

        With ``own_units``, only the PSUs that hold one of its rows count.
        """
        raise NotImplementedError

    def psu_keys(self) -> FloatArray:
        """A number for each row, which is the same within a PSU and differs between PSUs."""
        raise NotImplementedError

    def psu_codes(self) -> IntArray:
        return np.unique(self.psu_keys().round(6), return_inverse=True)[1]

    def take(self: _Variance, positions: IntArray) -> _Variance:
        """The design of a fit that keeps only some of these rows."""
        sampled, leverage = (
            x if x is None else x[positions] for x in (self.sampled, self.leverage)
        )
        return replace(self, weights=self.weights[positions], sampled=sampled, leverage=leverage)

    def for_models(self: _Variance) -> _Variance:
        """The same design with no weight of zero, by which a row's influence could not scale."""
        if self.weights.all():
            return self
        if not self.weights.any():
            raise ValueError("Every usable row has zero weight.")
        return replace(self, weights=np.where(self.weights, self.weights, self._trace))

    @property
    def _trace(self) -> float:
        return _TRACE * float(np.abs(self.weights).mean())

    @cached_property
    def has_weight(self) -> BoolArray:
        """False for the rows that count only in replicates."""
        return np.abs(self.weights) > 1e3 * self._trace

    def own(self: _Variance) -> _Variance:
        """The same design, sharing no memory with the caller's data."""
        return self
