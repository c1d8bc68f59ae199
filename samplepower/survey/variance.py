"""A design tied to the rows of one fit. It turns influence values, or refits, into a covariance."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from samplepower.base.errors import collect_warnings, counted, listed, warn
from samplepower.base.storage import stored
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.numerics.sandwich import group_totals, sandwich

#: Takes a weight for every kept row, and returns the estimates.
Refit = Callable[[FloatArray], FloatArray]


def rank_df(replicates: FloatArray) -> int:
    """The rank of replicate weights, less one. They are rounded, so the tolerance is generous."""
    eigenvalues = np.linalg.eigvalsh(replicates.T @ replicates)
    return int((eigenvalues > 1e-11 * eigenvalues[-1]).sum()) - 1


@dataclass(frozen=True)
class DesignCov:
    """A design-based covariance, notes on how it was obtained, and any replicate estimates."""

    cov: FloatArray
    notes: list[str]
    replicates: FloatArray | None = None
    scales: FloatArray | None = None


@dataclass(frozen=True, kw_only=True)
class DesignVariance:
    """``weights`` and ``sampled``, the share of its stratum's PSUs in the sample, are per row."""

    weights: FloatArray
    sampled: FloatArray | None
    df: int
    method: str
    facts: dict[str, Any]

    @property
    def unit_weights(self) -> FloatArray:
        """The weights scaled to have mean 1."""
        return self.weights / self.weights.mean()

    def covariance(self, estimates: FloatArray, influence: FloatArray, refit: Refit) -> DesignCov:
        """The design-based covariance of ``estimates``."""
        raise NotImplementedError

    def domain_df(self, inside: BoolArray) -> int:
        """The degrees of freedom for an estimate from these rows; 0 if they share one PSU."""
        raise NotImplementedError

    def srs_cov(self, influence: FloatArray) -> FloatArray:
        """The covariance from a simple random sample of as many rows, with replacement."""
        n_rows = len(influence)
        return (
            sandwich(influence / np.sqrt(self.unit_weights)[:, None]) * n_rows / max(n_rows - 1, 1)
        )

    def fit_fields(self, influence: FloatArray, found: DesignCov, k: int) -> dict[str, Any]:
        """The fields of a ``Fit`` that the design decides, for the first ``k`` estimates."""
        return {
            "df": float(self.df),
            "cov_type": self.method,
            "design_facts": self.facts,
            "srs_cov": self.srs_cov(influence[:, :k]),
            "replicate_params": None if found.replicates is None else found.replicates[:, :k],
            "replicate_scales": found.scales,
        }


@stored("survey.linearized")
@dataclass(frozen=True, kw_only=True)
class Linearized(DesignVariance):
    """Taylor linearisation. ``psu`` is per row and ``stratum`` per PSU.

    They cover every PSU of the sample, also those that have no kept row. ``factor`` multiplies each
    stratum's sum of squares, and a ``lonely`` stratum is centred on the mean of all PSUs.
    """

    psu: IntArray
    stratum: IntArray
    factor: FloatArray
    lonely: BoolArray

    def domain_df(self, inside: BoolArray) -> int:
        """PSUs minus strata, over the strata that these rows reach; the others add no variance."""
        units = np.flatnonzero(np.bincount(self.psu[inside]))
        spare = np.bincount(self.stratum)[np.unique(self.stratum[units])] - 1
        return int(spare.sum()) if len(units) > 1 else 0

    def covariance(self, estimates: FloatArray, influence: FloatArray, refit: Refit) -> DesignCov:
        totals = group_totals(influence, self.psu, len(self.stratum))
        centres = group_totals(totals, self.stratum) / np.bincount(self.stratum)[:, None]
        centres[self.lonely] = totals.mean(axis=0)
        deviations = (totals - centres[self.stratum]) * np.sqrt(self.factor)[self.stratum, None]
        return DesignCov(sandwich(deviations), [])


@stored("survey.replicated")
@dataclass(frozen=True, kw_only=True)
class Replicated(DesignVariance):
    """Refits with each column of ``replicates``, whose squared deviation ``scales`` multiplies."""

    replicates: FloatArray
    names: list[str]
    scales: FloatArray
    on_estimate: bool
    drop_failed: bool

    def domain_df(self, inside: BoolArray) -> int:
        return min(self.df, rank_df(self.replicates[inside]))

    def covariance(self, estimates: FloatArray, influence: FloatArray, refit: Refit) -> DesignCov:
        values = np.full((len(self.names), len(estimates)), np.nan)
        failures = defaultdict(list)
        for j, name in enumerate(self.names):
            try:
                if not self.replicates[:, j].any():
                    raise ValueError("Every usable row has zero weight.")
                with collect_warnings(), np.errstate(all="ignore"):
                    values[j] = refit(self.replicates[:, j])
                if not np.isfinite(values[j]).all():
                    raise ValueError("An estimate is not finite.")
            except ValueError as error:
                failures[str(error)].append(name)
        worked, notes = np.isfinite(values).all(axis=1), []
        if failures:
            reasons = [f"{listed(names)}: {reason}" for reason, names in failures.items()]
            message = f"{counted(int((~worked).sum()), 'replicate')} of {len(worked)} failed"
            if not self.drop_failed or worked.sum() < 2:
                raise ValueError(
                    f"{message}. {' '.join(reasons[:3])} Simplify the model, use Fay weights, "
                    "which keep every row, or give the design on_failure='drop'."
                )
            notes.append(f"{message} and the variance was scaled up from the rest. {reasons[0]}")
            warn(notes[0])
        centre = estimates if self.on_estimate else values[worked & (self.scales > 0)].mean(axis=0)
        scales = self.scales[worked] * (
            self.scales.sum() / self.scales[worked].sum() if failures else 1
        )
        cov = sandwich((values[worked] - centre) * np.sqrt(scales)[:, None])
        return DesignCov(cov, notes, values[worked], scales)
