"""What a fit found, in plain values."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from samplepower.base.diagnostics import Diagnostic, flagged
from samplepower.base.types import BoolArray, FloatArray, IntArray
from samplepower.inference.covariance import Covariance
from samplepower.inference.degrees_of_freedom import DegreesOfFreedom, Lowered
from samplepower.numerics.linalg import mean_ratio, quadratic_forms, warn_if_cancelled

#: A robust variance is noisy, so a smaller excess over the model's is put down to chance.
CLEARLY_LARGER = 1.25

_Fit = TypeVar("_Fit", bound="Fit")


@dataclass(frozen=True, kw_only=True)
class Fit(Covariance):
    """Named estimates, with their covariance.

    That is NaN for an estimate without a variance, which spoils only its own contrasts.
    """

    names: list[str]
    params: FloatArray
    nobs: int
    #: Each estimate's degrees of freedom, if they are lowered for a few heavy rows or clusters.
    lowered_df: FloatArray | None = None
    #: The clusters of the rows in memory, if there are any.
    groups: IntArray | None = None
    #: The keywords of ``fit`` that repeat this one. Formats 1 and 2 did not keep them.
    options: dict[str, Any] | None = None

    @classmethod
    def _upgraded(cls, state: dict[str, Any], version: int) -> dict[str, Any]:
        """Before format 3 the notes were text, in which warnings cannot be told from remarks."""
        if version < 3:
            state["notes"] = [Diagnostic("saved_note", note) for note in state["notes"]]
        return state

    @property
    def unusable(self) -> BoolArray:
        return np.isnan(np.diag(self.cov))

    @property
    def uncertain(self) -> BoolArray:
        """The estimates whose intervals may miss, and so share a simultaneous level."""
        least = 0 if self.srs_cov is None else 1e-13 * np.diag(self.srs_cov)
        return (np.diag(self.cov) > least) & np.isfinite(np.diag(self.cov))

    def filled(self) -> FloatArray:
        """``cov`` with zeros for NaN."""
        return np.nan_to_num(self.cov) if self.unusable.any() else self.cov

    def check_usable(self, matrix: FloatArray) -> None:
        if (bad := self.unusable & matrix.any(axis=0)).any():
            message = "{Each} has no variance. Leave it out of the hypothesis."
            raise ValueError(str(*flagged("no_variance", message, self.names, bad)))

    def _known(self, matrix: FloatArray) -> FloatArray:
        return np.where(matrix[:, self.unusable].any(axis=1), np.nan, 1.0)

    def effects(self, matrix: FloatArray) -> FloatArray:
        """``matrix @ params``. An estimate that is undefined spoils only its own contrasts."""
        if not (undefined := np.isnan(self.params)).any():
            return matrix @ self.params
        found = matrix[:, ~undefined] @ self.params[~undefined]
        return np.where(matrix[:, undefined].any(axis=1), np.nan, found)

    def contrast_cov(self, matrix: FloatArray) -> FloatArray:
        known = np.outer(*[self._known(matrix)] * 2)
        if self.cov_root is not None:
            return (matrix @ self.cov_root) @ (matrix @ self.cov_root).T * known
        return matrix @ self.filled() @ matrix.T * known

    def contrast_bse(self, matrix: FloatArray) -> FloatArray:
        if self.cov_root is not None:
            return np.linalg.norm(matrix @ self.cov_root, axis=1) * self._known(matrix)
        cov = self.filled()
        warn_if_cancelled(variances := quadratic_forms(matrix, cov), matrix, cov)
        return np.sqrt(np.maximum(variances, 0)) * self._known(matrix)

    def contrast_df(self, matrix: FloatArray) -> FloatArray:
        """The degrees of freedom of each row of ``matrix``, tested by itself."""
        return self.degrees_of_freedom.of_contrasts(matrix)

    def settled(
        self, gaps: FloatArray, bse: FloatArray, matrix: FloatArray | None = None
    ) -> FloatArray:
        """1, or NaN where a calibration makes both a gap and its error mere rounding."""
        if self.srs_cov is None:
            return np.ones(len(gaps))
        simple = (
            np.diag(self.srs_cov)
            if matrix is None
            else quadratic_forms(matrix, np.nan_to_num(self.srs_cov))
        )
        return np.where(np.maximum(gaps**2, bse**2) < 1e-13 * simple, np.nan, 1.0)

    def without_rows(self: _Fit) -> _Fit:
        bare = self.satterthwaite and self.satterthwaite.without_rows()
        return replace(self, satterthwaite=bare, groups=None)

    def with_normal_tests(self: _Fit) -> _Fit:
        """The same estimates and covariance, with infinite degrees of freedom."""
        return replace(self, df=np.inf, satterthwaite=None)

    @property
    def shared_scale_df(self) -> float:
        """The df of a scale that all the estimates share; infinite if each has its own.

        A shared scale makes their t statistics move together, which eases a simultaneous level.
        """
        return self.df if self.cov_type == "nonrobust" else math.inf

    @property
    def shared_df(self) -> DegreesOfFreedom:
        """The rule that gives every contrast ``df``."""
        return DegreesOfFreedom(
            self.df, clustered=self.srs_cov is not None, hotelling=self.design_facts is not None
        )

    def _by_contrast(self, shared: DegreesOfFreedom) -> DegreesOfFreedom:
        """The rule that gives each contrast its own degrees of freedom, if this fit has one."""
        if self.satterthwaite or (own := self.lowered_df) is None:
            return self.satterthwaite or shared
        same, variances = np.zeros(len(own), dtype=np.intp), np.diag(self.filled())
        return Lowered(**vars(shared), own=own, variances=variances, domains=same)

    @property
    def degrees_of_freedom(self) -> DegreesOfFreedom:
        return self.shared_df if math.isinf(self.df) else self._by_contrast(self.shared_df)

    def joint_test(self, matrix: FloatArray, values: FloatArray) -> tuple[float, float]:
        """The F statistic of independent constraints, and its denominator df."""
        self.check_usable(matrix)
        difference = self.effects(matrix) - values
        return self.degrees_of_freedom.joint(matrix, difference, self.contrast_cov(matrix))

    def design_effect(self, matrix: FloatArray, normal_cov: FloatArray | None = None) -> float:
        """The mean design effect of the contrasts in ``matrix``; 1 for independent rows.

        Planning assumes the covariance ``normal_cov``. If the fit's robust one is clearly larger,
        that factor is included, since the next study will need as many more rows.
        """
        self.check_usable(matrix)
        independent = np.nan_to_num(self.cov if self.srs_cov is None else self.srs_cov)
        robust = 1.0 if normal_cov is None else mean_ratio(matrix, independent, normal_cov)
        deff = 1.0 if self.srs_cov is None else mean_ratio(matrix, self.filled(), independent)
        return deff * (robust if robust > CLEARLY_LARGER else 1.0)

    def unit_variance(self, contrast: FloatArray) -> float:
        """The variance that one row of a simple random sample brings to a plain estimate."""
        self.check_usable(contrast[None])
        cov = np.nan_to_num(self.cov if self.srs_cov is None else self.srs_cov)
        return float(self.nobs * contrast @ cov @ contrast)

    @property
    def design_df(self) -> float:
        """The degrees of freedom that clusters or a design impose."""
        return np.inf if self.srs_cov is None else self.df
