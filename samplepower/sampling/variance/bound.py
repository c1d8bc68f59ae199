"""A design tied to the rows of one fit. It turns influence values, or refits, into a covariance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.numerics.cells import Cells
from samplepower.numerics.sandwich import sandwich

#: Takes a weight for every kept row, and returns the estimates.
Refit = Callable[[FloatArray], FloatArray]
_Variance = TypeVar("_Variance", bound="DesignVariance")


@dataclass(frozen=True)
class DesignCov:
    """A design-based covariance, notes on how it was obtained, and any replicate estimates."""

    cov: FloatArray
    notes: list[str]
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
    notes: list[str] = field(default_factory=list)
    #: Each row's leverage in a calibration whose variance is linearised, beyond that in the mean.
    leverage: FloatArray | None = None

    @property
    def unit_weights(self) -> FloatArray:
        """The weights scaled to have mean 1."""
        return self.weights / self.weights.mean()

    def covariance(self, estimates: FloatArray, influence: FloatArray, refit: Refit) -> DesignCov:
        """The design-based covariance of ``estimates``."""
        raise NotImplementedError

    def domain_dfs(self, domains: Cells, *, own_units: bool = False) -> IntArray:
        """The degrees of freedom of an estimate from each domain; 0 if its rows share one PSU.

        With ``own_units``, only the PSUs that hold one of its rows count.
        """
        raise NotImplementedError

    def domain_df(self, inside: BoolArray) -> int:
        """``domain_dfs`` for one set of rows."""
        return int(self.domain_dfs(Cells((~inside).astype(np.intp), None))[0])

    def take(self: _Variance, positions: IntArray) -> _Variance:
        """The design of a fit that keeps only some of these rows."""
        sampled, leverage = (
            x if x is None else x[positions] for x in (self.sampled, self.leverage)
        )
        return replace(self, weights=self.weights[positions], sampled=sampled, leverage=leverage)

    def own(self: _Variance) -> _Variance:
        """The same design, sharing no memory with the caller's data."""
        return self

    def srs_cov(self, influence: FloatArray) -> FloatArray:
        """The covariance from a simple random sample of as many rows, with replacement."""
        n_rows, weights = len(influence), self.unit_weights
        if weights.min() > 0:
            products = sandwich(influence / np.sqrt(weights)[:, None])
        else:
            inverse = np.divide(1, weights, out=np.zeros(n_rows), where=weights != 0)
            products = influence.T * inverse @ influence
        return products * n_rows / max(n_rows - 1, 1)

    def fit_fields(self, influence: FloatArray, found: DesignCov, k: int) -> dict[str, Any]:
        """The fields of a ``Fit`` that the design decides, for the first ``k`` estimates."""
        return self.fields(self.srs_cov(influence[:, :k]), found)

    def fields(self, srs_cov: FloatArray, found: DesignCov) -> dict[str, Any]:
        """As ``fit_fields``, for estimates whose ``srs_cov`` is known."""
        k = len(srs_cov)
        return {
            "df": float(self.df),
            "cov_type": self.method,
            "design_facts": self.facts,
            "srs_cov": srs_cov,
            "sampled": 0.0
            if self.sampled is None
            else float(np.average(self.sampled, weights=self.weights**2)),
            "replicate_params": None if found.replicates is None else found.replicates[:, :k],
            "replicate_scales": found.scales,
        }
