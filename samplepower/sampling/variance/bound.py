"""A design tied to the rows of one fit. It turns influence values, or refits, into a covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from samplepower.base.diagnostics import Note
from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.cells import Cells

#: Takes a weight for every kept row, and returns the estimates.
Refit = Callable[[FloatArray], FloatArray]

#: With no more rows than this, a regression's linearised errors are too small even on normal data.
#: A warning could not be rare there, so the degrees of freedom are lowered instead.
FEW_ROWS = 50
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

    def own(self: _Variance) -> _Variance:
        """The same design, sharing no memory with the caller's data."""
        return self
