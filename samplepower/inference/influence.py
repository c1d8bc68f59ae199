"""Influence values, in the forms that the route to a covariance takes them.

A row's influence value is its first-order share of the estimation error: the estimate minus its
target is about the sum of them.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from samplepower.base.types import FloatArray
from samplepower.estimators.means import OfSums
from samplepower.estimators.protocol import Estimator
from samplepower.inference.degrees_of_freedom import effective_df
from samplepower.inference.errors import Errors
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.numerics.cells import group_totals
from samplepower.numerics.linalg import cross_products
from samplepower.sampling.variance.bound import DesignCov, DesignVariance, Refit
from samplepower.sampling.variance.linearized import Linearized
from samplepower.sampling.variance.replicate_weights import ReplicateWeights
from samplepower.sampling.variance.replicated import Replicated


@dataclass(frozen=True, kw_only=True)
class Influence:
    """The influence of rows that are all in memory. Other forms override the methods.

    Attributes
    ----------
    values : (rows, estimates)
    refit, fit_replicates
        The estimates under one replicate's weights, and optionally a faster way for them all.
        Without ``refit``, a replicate reweights the values, and cannot fail.
    nobs, df_resid
        "HC1" multiplies the variance by their ratio, and "cluster" does so with one row fewer.
    df, max_df
        The degrees of freedom of independent rows, and the most that clusters or a design can give.
    k
        How many of the estimates are reported. Any others only share the refits.
    unseen
        The covariance of errors that the rows happened not to show.
    subsampling
        What later phases add, for the share of it that a finite-population correction removes.
    satterthwaite
        Gives each test of independent rows its own degrees of freedom.
    """

    params: FloatArray
    values: FloatArray
    refit: Refit | None = None
    fit_replicates: Callable[[ReplicateWeights], FloatArray] | None = None
    nobs: int = 0
    df_resid: float = 0
    df: float = math.inf
    max_df: float = math.inf
    k: int | None = None
    unseen: FloatArray | None = None
    subsampling: Callable[[FloatArray], FloatArray] | None = None
    satterthwaite: Callable[[], Satterthwaite] | None = None

    @classmethod
    def of(cls, estimator: Estimator[Any], columns: Any, weights: FloatArray) -> Influence:
        """Fit any estimator."""
        params = estimator.fit(columns, weights)
        at_once = getattr(estimator, "fit_replicates", None)
        return cls(
            params=params,
            values=estimator.influence(columns, weights, params),
            refit=lambda replicate: estimator.fit(columns, replicate, params),
            fit_replicates=at_once and (lambda replicates: at_once(columns, replicates, params)),
            nobs=len(weights),
            df_resid=len(weights) - len(params),
            df=len(weights) - len(params),
        )

    def transformed(self, matrix: FloatArray) -> Influence:
        """That on ``matrix @ params``."""
        refit, at_once = self.refit, self.fit_replicates
        return replace(
            self,
            params=matrix @ self.params,
            values=(matrix @ self.values.T).T,
            refit=refit and (lambda weights: matrix @ refit(weights)),
            fit_replicates=at_once and (lambda replicates: at_once(replicates) @ matrix.T),
        )

    def factor(self, cov_type: str | None) -> float:
        """statsmodels' correction of a sandwich for the fitted coefficients."""
        if cov_type not in ("HC1", "cluster") or not self.nobs:
            return 1.0
        return (self.nobs - (cov_type == "cluster")) / self.df_resid

    def products(self, cov_type: str | None) -> FloatArray:
        """The sandwich of independent rows."""
        return self.factor(cov_type) * cross_products(self.values)

    def by_cluster(self, errors: Errors) -> tuple[FloatArray, int]:
        """Each cluster's total with its correction, and how many clusters inform the estimates."""
        assert errors.groups is not None
        totals = group_totals(self.values, errors.groups)
        return totals * math.sqrt(self.factor("cluster")), len(totals)

    def most_df(self, design: DesignVariance | None) -> float:
        return self.max_df

    def stacked(self) -> FloatArray:
        """The values of every row."""
        return self.values

    def effective_df(self, errors: Errors) -> FloatArray:
        """Each estimate's degrees of freedom, by the rows, clusters or PSUs that bear on it."""
        units = errors.groups if errors.design is None else errors.design.psu_codes()
        return effective_df(
            self.stacked(), units, 0 if self.unseen is None else np.diag(self.unseen)
        )

    def under(self, design: DesignVariance) -> tuple[DesignCov, FloatArray]:
        """The design's covariance, and that from a simple random sample of as many rows."""
        values = self.stacked()

        def reweighted(weights: FloatArray) -> FloatArray:
            return self.params + (weights / design.weights - 1) @ values

        found = design.covariance(
            self.params, values, self.refit or reweighted, self.fit_replicates
        )
        return found, srs_cov(values[:, : self.k], design.unit_weights)


def srs_cov(values: FloatArray, weights: FloatArray) -> FloatArray:
    """The covariance of a simple random sample with replacement. ``weights`` have mean 1."""
    n_rows = len(values)
    if weights.min() > 0:
        products = cross_products(values / np.sqrt(weights)[:, None])
    else:
        products = (
            values.T * np.divide(1, weights, out=np.zeros(n_rows), where=weights != 0) @ values
        )
    return products * n_rows / max(n_rows - 1, 1)


def cluster_products(totals: Any) -> FloatArray:
    """The sandwich of G clusters' total influence, with the factor G / (G - 1)."""
    products = (totals.T @ totals).toarray() if sparse.issparse(totals) else cross_products(totals)
    return products * totals.shape[0] / (totals.shape[0] - 1)


@dataclass(frozen=True, kw_only=True)
class SumsInfluence(Influence):
    """That on a function of sums by cell, which is never laid out by row.

    An estimate that some replicate leaves without a denominator gets the variance NaN. ``sums``
    gives the replicates' sums, and keeps them for other functions of the same cells.
    """

    quotients: OfSums
    srs_cov: FloatArray
    sums: Callable[[ReplicateWeights], FloatArray]

    @classmethod
    def of_sums(cls, quotients: OfSums, srs_cov: FloatArray) -> SumsInfluence:
        sums = cache(lambda replicates: replicates.sums(quotients.cells).T)
        return cls(
            params=quotients.params,
            values=np.empty((0, 0)),
            quotients=quotients,
            srs_cov=srs_cov,
            sums=sums,
        )

    def under(self, design: DesignVariance) -> tuple[DesignCov, FloatArray]:
        if isinstance(design, Linearized):
            cov = design.sums_cov(*self.quotients.linearized())
            return DesignCov(cov, list(design.notes)), self.srs_cov
        assert isinstance(design, Replicated)
        values = self.quotients.of_sums(self.sums(design.replicates))
        return design.separately(self.quotients.params, values), self.srs_cov
