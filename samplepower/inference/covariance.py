"""The one route from influence values to a covariance and its degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Note
from samplepower.base.errors import collect_warnings
from samplepower.base.types import FloatArray
from samplepower.estimators.linear import LeastSquares
from samplepower.inference.errors import Errors
from samplepower.inference.influence import Influence, cluster_products
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.numerics.linalg import square_root
from samplepower.sampling.variance.bound import DesignVariance, Refit


@dataclass(frozen=True, kw_only=True)
class Covariance:
    """``df`` is that of the t and F tests, and may be infinite.

    With clusters or a survey design, ``srs_cov`` is the covariance under simple random sampling.
    """

    cov: FloatArray
    df: float
    cov_type: str
    n_groups: int | None = None
    design_facts: dict[str, Any] | None = None
    srs_cov: FloatArray | None = None
    replicate_params: FloatArray | None = None
    replicate_scales: FloatArray | None = None
    #: L with LL' = cov, if the fit has one. It keeps the variances of contrasts accurate.
    cov_root: FloatArray | None = None
    notes: list[Note] = field(default_factory=list)
    #: With small-sample robust errors, what gives each test its own df in place of ``df``.
    satterthwaite: Satterthwaite | None = None
    #: The share of the variance that a design's finite-population correction removed.
    sampled: float = 0.0
    #: Whether it allows for rare values that the rows may lack.
    padded: bool = False

    def fields(self, before: Sequence[Note] = (), after: Sequence[Note] = ()) -> dict[str, Any]:
        """The same as keywords of a fit, with other notes ``before`` and ``after`` its own."""
        return vars(self) | {"notes": [*before, *self.notes, *after]}

    def first(self, k: int) -> Covariance:
        """That of the first ``k`` estimates."""
        replicates = None if self.replicate_params is None else self.replicate_params[:, :k]
        return replace(self, cov=self.cov[:k, :k].copy(), replicate_params=replicates)

    def transformed(self, matrix: FloatArray) -> Covariance:
        """That of ``matrix @ params``, by way of a root, so that its contrasts lose no digits."""
        root = matrix @ (square_root(self.cov) if self.cov_root is None else self.cov_root)
        return replace(
            self,
            cov=root @ root.T,
            cov_root=root,
            srs_cov=None if self.srs_cov is None else matrix @ self.srs_cov @ matrix.T,
            replicate_params=None
            if self.replicate_params is None
            else self.replicate_params @ matrix.T,
            satterthwaite=self.satterthwaite and self.satterthwaite.transformed(matrix),
        )

    @property
    def is_linearized(self) -> bool:
        return self.cov_type == "linearized"


def covariance(influence: Influence, errors: Errors) -> Covariance:
    """The covariance for independent rows, for clusters, or under a design."""
    unseen = influence.unseen
    if errors.design is not None:
        found, srs_unseen = _under_design(influence, errors.design), 1.0
    elif errors.cov_type == "cluster":
        found, srs_unseen = _clustered(influence, errors), influence.factor("HC1")
    else:
        assert errors.cov_type is not None
        found = Covariance(
            cov=influence.products(errors.cov_type),
            df=influence.df,
            cov_type=errors.cov_type,
            satterthwaite=influence.satterthwaite() if influence.satterthwaite else None,
        )
        srs_unseen = 0.0
    if unseen is None:
        return found
    srs_cov = (
        None
        if found.srs_cov is None
        else found.srs_cov + srs_unseen * unseen[: influence.k, : influence.k]
    )
    return replace(found, cov=found.cov + unseen, srs_cov=srs_cov, padded=bool(unseen.any()))


def _clustered(influence: Influence, errors: Errors) -> Covariance:
    totals, n_groups = influence.by_cluster(errors)
    if n_groups < 2:
        raise ValueError(
            "The measured rows are all in one cluster of groups, and only one cluster gives no "
            "variance."
        )
    return Covariance(
        cov=cluster_products(totals),
        df=min(n_groups - 1, influence.most_df(None)),
        cov_type="cluster",
        n_groups=n_groups,
        srs_cov=influence.products("HC1")[: influence.k, : influence.k],
    )


def _under_design(influence: Influence, design: DesignVariance) -> Covariance:
    found, srs_cov = influence.under(design)
    cov, sampled = found.cov, design.sampled
    if sampled is not None and influence.subsampling is not None:
        # A finite-population correction must not shrink the variance of the later phases.
        cov = cov + influence.subsampling(sampled)
    return Covariance(
        cov=cov,
        df=min(float(design.df), influence.most_df(design)),
        cov_type=design.method,
        design_facts=design.facts,
        srs_cov=srs_cov,
        replicate_params=found.replicates,
        replicate_scales=found.scales,
        notes=found.notes,
        sampled=0.0 if sampled is None else float(np.average(sampled, weights=design.weights**2)),
    )


def of_least_squares(fit: LeastSquares, errors: Errors, names: Sequence[str] = ()) -> Covariance:
    """Any covariance of a regression. A replicate that loses one of ``names`` fails."""
    if errors.cov_type == "nonrobust":
        return Covariance(cov=fit.classical_cov, df=fit.df_resid, cov_type="nonrobust")
    values = fit.influence(leave_out=errors.cov_type == "HC3")
    if errors.cov_type == "HC2":
        values /= np.sqrt(fit.one_minus_leverage)[:, None]
    influence = Influence(
        params=fit.params,
        values=values,
        refit=partial(fit.refit, names=names),
        nobs=len(values),
        df_resid=fit.df_resid,
        df=fit.df_resid,
        unseen=None if (unseen := errors.unseen_in(fit)) is None else fit.cov_of(unseen),
    )
    return covariance(influence, errors)


def variances_of_totals(
    values: FloatArray, errors: Errors, refit: Refit | None = None
) -> FloatArray:
    """The variance of the sum of each column, with no warning. ``refit`` gives its error."""
    with collect_warnings():
        influence = Influence(params=np.zeros(values.shape[1]), values=values, refit=refit, k=0)
        return np.diag(covariance(influence, errors).cov)


def with_unseen_events(found: Covariance, fit: LeastSquares) -> Covariance:
    """Add pseudo-observations to the coefficients that rest on next to no events, and to no other.

    Their variance fades out as the coefficient's own reaches eight times as much.
    """
    if not fit.rare_variances.any():
        return found
    unseen = fit.cov_of(fit.rare_variances)
    shares = np.sqrt(
        np.clip(1 - np.diag(found.cov) / np.maximum(8 * np.diag(unseen), 1e-300), 0, 1)
    )
    added = unseen * np.outer(shares, shares) * (1 - found.sampled)
    if not added.any() or found.srs_cov is None:
        return found
    return replace(
        found, cov=found.cov + added, srs_cov=found.srs_cov + added, cov_root=None, padded=True
    )
