"""Estimates for domains that have no variance, or one from only some replicates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from samplepower.base.diagnostics import Diagnostic, flagged
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inference.covariance import Covariance
from samplepower.inference.diagnostics.shape import is_exact


def blank_unusable(
    cov: FloatArray, names: list[str], causes: dict[str, BoolArray], *, need_one: bool = False
) -> list[Diagnostic]:
    """Write NaN over the covariance of estimates that have none, with a diagnostic for each cause.

    With ``need_one``, it is an error if that leaves nothing.
    """
    found, blank = [], np.zeros(len(names), dtype=bool)
    for cause, mask in causes.items():
        found += flagged("no_variance", "{Each} " + cause, names, mask & ~blank)
        blank |= mask
    if need_one and blank.all():
        raise ValueError(" ".join(map(str, found)))
    cov[blank], cov[:, blank] = np.nan, np.nan
    return [replace(each, message=f"{each} Its standard error is NaN.") for each in found]


def design_causes(cov: FloatArray, dfs: IntArray) -> dict[str, BoolArray]:
    """Why a design gives some estimates no variance."""
    return {
        "lies within one PSU, which gives no variance. Merge that domain with another.": dfs < 1,
        "has no weight in some replicates, which failed. Merge that domain with another, use Fay "
        "weights, or give the design on_failure='drop'.": np.isnan(np.diag(cov)),
    }


def of_replicates(found: Covariance, names: list[str]) -> list[Diagnostic]:
    """The estimates whose variance comes from only some of the replicates."""
    if (values := found.replicate_params) is None:
        return []
    failed = np.isnan(values).sum(axis=0) * np.isfinite(np.diag(found.cov))
    message = (
        f"{{Each}} has no weight in up to {failed.max()} of the {len(values)} replicates. Those "
        "failed, and its variance was scaled up from the rest."
    )
    return flagged("failed_replicates", message, names, failed > 0, failed, 0)


def of_lone_units(found: Covariance, names: list[str], dfs: FloatArray) -> list[Diagnostic]:
    """Blank the estimates whose influence lies, and so cancels, within one cluster or PSU."""
    if found.srs_cov is None:
        return []
    lone = (dfs < 1) & is_exact(np.diag(found.cov), np.diag(found.srs_cov))
    cause = "rests on one cluster or PSU, which gives no variance."
    return blank_unusable(found.cov, names, {cause: lone})
