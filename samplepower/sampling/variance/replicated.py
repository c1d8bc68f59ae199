"""Variances from replicate weights."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from samplepower.base.diagnostics import Diagnostic, Note, report
from samplepower.base.errors import collect_warnings, counted, listed
from samplepower.base.storage import stored
from samplepower.base.types import FloatArray, IntArray
from samplepower.numerics.cells import Cells
from samplepower.numerics.linalg import cross_products
from samplepower.sampling.variance.bound import DesignCov, DesignVariance, Refit
from samplepower.sampling.variance.replicate_weights import ReplicateWeights

ONE_PSU = (
    "The usable rows' replicate weights are all in proportion, as they are within one PSU, so "
    "there is no variance estimate."
)


def _attempt(refit: Refit, weights: FloatArray) -> FloatArray:
    if not weights.any():
        raise ValueError("Every usable row has zero weight.")
    with collect_warnings(), np.errstate(all="ignore"):
        values = refit(weights)
    if not np.isfinite(values).all():
        raise ValueError("An estimate is not finite.")
    return values


@stored("survey.replicated")
@dataclass(frozen=True, kw_only=True)
class Replicated(DesignVariance):
    """Refits with each column of ``replicates``, whose squared deviation ``scales`` multiplies.

    Calibration blurs the PSUs, so degrees of freedom are then counted in ``uncalibrated``.
    """

    replicates: ReplicateWeights
    names: list[str]
    scales: FloatArray
    on_estimate: bool
    drop_failed: bool
    uncalibrated: ReplicateWeights | None = None

    def __post_init__(self) -> None:
        saved: Any = self.replicates
        if isinstance(saved, np.ndarray):
            object.__setattr__(self, "replicates", ReplicateWeights(saved.T))

    def domain_dfs(self, domains: Cells, *, own_units: bool = False) -> IntArray:
        weights = self.uncalibrated or self.replicates
        members = [None] if domains.codes is None else domains.members()
        dfs = np.array([weights.df(positions, self.df) for positions in members])
        return np.where(dfs == weights.shape[1] - 1, self.df, dfs)

    def psu_keys(self) -> FloatArray:
        """The rows of a PSU have replicate weights that are in proportion."""
        weights = self.uncalibrated or self.replicates
        mixed = np.sin(np.arange(1, weights.shape[1] + 1))
        parts = (block for _, block in weights.blocks())
        return np.concatenate(
            [mixed @ x / np.maximum(np.abs(x).sum(axis=0), 1e-300) for x in parts]
        )

    def take(self, positions: IntArray) -> Replicated:
        before = self.uncalibrated and self.uncalibrated.take(positions)
        replicates = self.replicates.take(positions)
        if (before or replicates).df(at_most=1) < 1:
            raise ValueError(ONE_PSU)
        return replace(super().take(positions), replicates=replicates, uncalibrated=before)

    def own(self) -> Replicated:
        return replace(self, replicates=self.replicates.copy())

    def _refitted(self, j: int, influence: FloatArray, refit: Refit) -> FloatArray:
        weights = self.replicates.column(j)
        try:
            return _attempt(refit, weights)
        except ValueError:
            if weights.min() >= 0:
                raise
        # Where a fit cannot take negative weights, their rows enter by their influence values.
        positive = np.maximum(weights, 0)
        return _attempt(refit, positive) + (weights - positive) / self.weights @ influence

    def covariance(
        self, estimates: FloatArray, influence: FloatArray, refit: Refit, at_once: Any = None
    ) -> DesignCov:
        shape = len(self.names), len(estimates)
        values = np.full(shape, np.nan) if at_once is None else at_once(self.replicates)
        failures = defaultdict(list)
        for j in np.flatnonzero(np.isnan(values).any(axis=1)).tolist():
            try:
                values[j] = self._refitted(j, influence, refit)
            except ValueError as error:
                failures[str(error)].append(self.names[j])
        worked = np.isfinite(values).all(axis=1)
        notes = self.notes + self.excuse(failures, "Simplify the model")
        scales = self.rescaled(worked)
        centre = estimates if self.on_estimate else values[worked & (self.scales > 0)].mean(axis=0)
        cov = cross_products((values[worked] - centre) * np.sqrt(scales)[:, None])
        return DesignCov(cov, notes, values[worked], scales)

    def covariance_by_domain(self, estimates: FloatArray, refit: Refit) -> DesignCov:
        """As ``separately``, from refits that give NaN for a domain without weight."""
        values, failures = np.full((len(self.names), len(estimates)), np.nan), defaultdict(list)
        for j, name in enumerate(self.names):
            try:
                with np.errstate(all="ignore"):
                    values[j] = refit(self.replicates.column(j))
            except ValueError as error:
                failures[str(error)].append(name)
        notes = self.excuse(failures, "Simplify the model")
        found = self.separately(estimates, values)
        return replace(found, notes=found.notes + notes)

    def rescaled(self, worked: Any) -> FloatArray:
        """The scales of the replicates that worked, enlarged to make up for the others."""
        return self.scales[worked] * (self.scales.sum() / self.scales[worked].sum())

    def excuse(self, failures: dict[str, list[str]], remedy: str) -> list[Note]:
        """Raise or warn, as the design asks, of replicates that failed for these reasons."""
        if not failures:
            return []
        reasons = [f"{listed(names)}: {reason}" for reason, names in failures.items()]
        count = sum(map(len, failures.values()))
        message = f"{counted(count, 'replicate')} of {len(self.names)} failed"
        if not self.drop_failed or len(self.names) - count < 2:
            raise ValueError(
                f"{message}. {' '.join(reasons[:3])} {remedy}, use Fay weights, which keep every "
                "row, or give on_failure='drop' to ReplicateDesign or to_replicates."
            )
        message += f" and the variance was scaled up from the rest. {reasons[0]}"
        return report([Diagnostic("failed_replicates", message, (), count, 0)])

    def separately(self, estimates: FloatArray, values: FloatArray) -> DesignCov:
        """The covariance of estimates that may each be undefined, as NaN, in some replicates.

        Those get NaN or, with ``drop_failed``, a variance that is scaled up from the rest.
        """
        counts = (self.scales > 0)[:, None] & np.isfinite(values)
        share = self.scales @ counts / self.scales.sum()
        usable = counts.sum(axis=0) >= (2 if self.drop_failed else (self.scales > 0).sum())
        centre = estimates
        if not self.on_estimate:
            centre = np.where(counts, values, 0).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        deviations = np.where(counts, values - centre, 0) * np.sqrt(self.scales)[:, None]
        deviations /= np.sqrt(np.where(usable, share, np.nan))
        return DesignCov(cross_products(deviations), list(self.notes), values, self.scales)
