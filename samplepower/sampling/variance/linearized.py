"""Taylor linearisation, over every stage of a design and after any calibration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inputs.frames.labels import present
from samplepower.numerics.cells import Cells, adder, as_sparse, group_totals
from samplepower.numerics.linalg import cross_products
from samplepower.sampling.variance.bound import DesignCov, DesignVariance, Refit

# Totals by unit are held densely up to this many numbers, or if they have only a few columns.
_DENSE, _NARROW = 2_000_000, 4


@stored("survey.stage")
@dataclass(frozen=True)
class Stage:
    """``unit`` is per row and ``stratum`` per unit, also for the units that have no kept row.

    ``factor`` multiplies each stratum's sum of squares, and a ``lonely`` stratum is centred on the
    mean of all units. An ``idle`` unit has no row with weight, and gives no degree of freedom.
    """

    unit: IntArray
    stratum: IntArray
    factor: FloatArray
    lonely: BoolArray
    idle: BoolArray | None = None

    @cached_property
    def sizes(self) -> IntArray:
        return np.bincount(self.stratum)

    def totals(self, values: FloatArray) -> FloatArray:
        return group_totals(values, self.unit, len(self.stratum))

    def deviations(self, totals: FloatArray) -> FloatArray:
        """The units' scaled deviations, whose cross-products are this stage's covariance."""
        centres = group_totals(totals, self.stratum) / self.sizes[:, None]
        if self.lonely.any():
            centres[self.lonely] = totals.mean(axis=0)
        return (totals - centres[self.stratum]) * np.sqrt(self.factor)[self.stratum, None]

    def sparse_products(self, totals: Any, others: FloatArray) -> tuple[FloatArray, FloatArray]:
        """D'D and D'``others``, for the deviations D of sparse totals and other deviations."""
        factor, alone = np.where(self.lonely, 0, self.factor), self.lonely[self.stratum]
        scaled = sparse.diags_array(np.sqrt(factor)[self.stratum]) @ totals
        sums = sparse.diags_array(self.sizes**-0.5) @ (adder(self.stratum, len(factor)) @ scaled)
        own, cross = (scaled.T @ scaled).toarray(), scaled.T @ others
        if sums.shape[0] * sums.shape[1] <= _DENSE:
            sums = sums.toarray()
        own -= sums.T @ sums if isinstance(sums, np.ndarray) else (sums.T @ sums).toarray()
        if alone.any():
            lone = totals.tocsr()[np.flatnonzero(alone)].toarray() - totals.mean(axis=0)
            lone *= np.sqrt(self.factor)[self.stratum[alone], None]
            own, cross = own + lone.T @ lone, cross + lone.T @ others[alone]
        return own, cross

    def dfs(self, domains: Cells, own_units: bool) -> tuple[IntArray, BoolArray]:
        """Each domain's degrees of freedom, and whether this stage gives it any variance."""
        width = domains.size + 1
        keys = self.unit * width if domains.codes is None else self.unit * width + domains.codes
        units, domain = np.divmod(present(keys, len(self.stratum) * width), width)
        n_units = np.bincount(domain, minlength=width)
        keys = self.stratum[units] * width + domain
        strata, domain = np.divmod(present(keys, len(self.sizes) * width), width)
        dfs = np.bincount(domain, self.sizes[strata] - 1, width).astype(int)
        if self.idle is not None:
            sizes = np.bincount(self.stratum, ~self.idle)
            dfs = np.minimum(dfs, np.bincount(domain, sizes[strata] - 1, width).clip(1).astype(int))
        if own_units:
            dfs = np.minimum(dfs, np.maximum(n_units - np.bincount(domain, minlength=width), 1))
        varies = np.bincount(domain, self.factor[strata], width) > 0
        return np.minimum(dfs, np.maximum(n_units - 1, 0))[:-1], varies[:-1]


@stored("survey.projection")
@dataclass(frozen=True)
class Projection:
    """What calibration takes out of influence values: their regression on its variables.

    ``scores`` (kept row, p) times the values gives the slopes. ``deviations`` are those of the
    weighted variables at each stage, over all the calibrated rows.
    """

    scores: FloatArray
    deviations: list[FloatArray]


@stored("survey.linearized")
@dataclass(frozen=True, kw_only=True)
class Linearized(DesignVariance):
    """The fields from ``psu`` to ``idle`` are those of the first ``Stage``."""

    psu: IntArray
    stratum: IntArray
    factor: FloatArray
    lonely: BoolArray
    idle: BoolArray | None = None
    later: list[Stage] = field(default_factory=list)
    projection: Projection | None = None

    @cached_property
    def stages(self) -> list[Stage]:
        return [Stage(self.psu, self.stratum, self.factor, self.lonely, self.idle), *self.later]

    def domain_dfs(self, domains: Cells, *, own_units: bool = False) -> IntArray:
        """PSUs minus strata, over the strata that a domain reaches, and less than its own PSUs.

        Within a PSU that was certain to be sampled, the next stage's units count instead.
        """
        dfs, varies = self.stages[0].dfs(domains, own_units)
        for stage in self.later:
            if (waiting := (dfs == 0) & ~varies).any():
                deeper, more = stage.dfs(domains, own_units)
                dfs, varies = np.where(waiting, deeper, dfs), varies | more
        return dfs

    def psu_keys(self) -> FloatArray:
        return self.psu.astype(float)

    def psu_codes(self) -> IntArray:
        return self.psu

    def counted(self) -> Linearized:
        """This design with the degrees of freedom that its rows give."""
        df = int(self.domain_dfs(Cells(None, None))[0])
        if df < 1 and np.ptp(self.psu) == 0 and self.stages[0].sizes.max() > 1:
            raise ValueError(
                "All the usable rows lie in one PSU, so there is no variance estimate."
            )
        if df < 1:
            raise ValueError(
                "No stratum with usable rows has two PSUs, so there is no variance estimate."
            )
        return replace(self, df=df)

    def without_df(self, zero: BoolArray) -> Linearized:
        """This design once the rows marked ``zero`` have lost their weight."""
        idle = np.bincount(self.psu, ~zero, len(self.stratum)) == 0
        return replace(self, idle=idle).counted()

    def take(self, positions: IntArray) -> Linearized:
        projection = self.projection
        return replace(
            super().take(positions),
            psu=self.psu[positions],
            later=[replace(stage, unit=stage.unit[positions]) for stage in self.later],
            projection=projection and replace(projection, scores=projection.scores[positions]),
        ).counted()

    def _from_totals(self, totals: Sequence[FloatArray], slopes: Any) -> FloatArray:
        cov = np.zeros((totals[0].shape[1],) * 2)
        for j, (stage, each) in enumerate(zip(self.stages, totals, strict=True)):
            deviations = stage.deviations(each)
            if self.projection is not None:
                deviations -= self.projection.deviations[j] @ slopes
            cov += cross_products(deviations)
        return cov

    def covariance(
        self, estimates: FloatArray, influence: FloatArray, refit: Refit, at_once: Any = None
    ) -> DesignCov:
        slopes = self.projection and self.projection.scores.T @ influence
        cov = self._from_totals([stage.totals(influence) for stage in self.stages], slopes)
        return DesignCov(cov, list(self.notes))

    def sums_cov(self, cells: Sequence[Cells], jacobian: Any) -> FloatArray:
        """The covariance of ``jacobian`` (sparse) times the weighted sums of ``cells``."""
        weights, width = self.weights, jacobian.shape[1]
        n_units = max(len(stage.stratum) for stage in self.stages)
        is_dense = n_units * width <= _DENSE or width <= _NARROW
        matrix: Any = None
        slopes = np.empty((0, jacobian.shape[0]))
        if self.projection is not None or not is_dense:
            matrix = as_sparse(cells, len(weights), weights=weights)
            if self.projection is not None:
                slopes = (jacobian @ (matrix.T @ self.projection.scores)).T
        if is_dense:
            totals = [
                np.hstack([x.group_sums(weights, stage.unit, len(stage.stratum)) for x in cells])
                for stage in self.stages
            ]
            return self._from_totals([(jacobian @ each.T).T for each in totals], slopes)
        # A factor's shares each depend on all its levels, so their totals would not be sparse.
        is_early = jacobian.nnz <= 2 * jacobian.shape[0]
        matrix = matrix @ jacobian.T if is_early else matrix
        cov: FloatArray = np.zeros((1, 1))
        for j, stage in enumerate(self.stages):
            n_units = len(stage.stratum)
            others = self.projection.deviations[j] if self.projection else np.empty((n_units, 0))
            own, cross = stage.sparse_products(adder(stage.unit, n_units) @ matrix, others)
            if not is_early:
                own, cross = jacobian @ (jacobian @ own).T, jacobian @ cross
            if self.projection is not None:
                half = (cross - slopes.T @ (others.T @ others) / 2) @ slopes
                own -= half
                own -= half.T
            own += cov
            cov = own
        np.fill_diagonal(cov, np.maximum(np.diag(cov), 0))
        return cov
