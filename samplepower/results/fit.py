"""What a fit found, in plain values."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from samplepower.base.types import FloatArray
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.numerics.linalg import mean_ratio
from samplepower.results.hypotheses import wald_statistic

# A robust variance is noisy, so a smaller excess over the model's is put down to chance.
_CLEARLY_LARGER = 1.25


_Fit = TypeVar("_Fit", bound="Fit")


@dataclass(frozen=True, kw_only=True)
class Fit:
    """What a fit found. ``df`` is that of its t and F tests, and may be infinite.

    With clusters or a survey design, ``srs_cov`` is the covariance under simple random sampling.
    """

    names: list[str]
    params: FloatArray
    cov: FloatArray
    df: float
    cov_type: str
    nobs: int
    n_groups: int | None = None
    design_facts: dict[str, Any] | None = None
    srs_cov: FloatArray | None = None
    replicate_params: FloatArray | None = None
    replicate_scales: FloatArray | None = None
    #: L with LL' = cov, if the fit has one. It keeps the variances of contrasts accurate.
    cov_root: FloatArray | None = None
    notes: list[str] = field(default_factory=list)
    #: With small-sample robust errors, what gives each test its own df in place of ``df``.
    satterthwaite: Satterthwaite | None = None
    #: The share of the variance that a design's finite-population correction removed.
    sampled: float = 0.0

    def contrast_cov(self, matrix: FloatArray) -> FloatArray:
        if self.cov_root is not None:
            return (matrix @ self.cov_root) @ (matrix @ self.cov_root).T
        return matrix @ self.cov @ matrix.T

    def without_rows(self: _Fit) -> _Fit:
        if self.satterthwaite is None:
            return self
        return replace(self, satterthwaite=self.satterthwaite.without_rows())

    def with_normal_tests(self: _Fit) -> _Fit:
        """The same estimates and covariance, with infinite degrees of freedom."""
        return replace(self, df=np.inf, satterthwaite=None)

    def check_testable(self, r: int) -> None:
        if self.srs_cov is not None and r > self.df:
            raise ValueError(
                f"{r} constraints cannot be tested jointly: the clusters give only {self.df:g} "
                "degrees of freedom."
            )

    def joint_test(self, difference: FloatArray, cov: FloatArray) -> tuple[float, float]:
        """The F statistic that ``difference`` is zero, and its denominator df."""
        r = len(difference)
        self.check_testable(r)
        statistic = wald_statistic(difference, cov) / r
        if self.design_facts is None or np.isinf(self.df):
            return statistic, self.df
        # Hotelling's adjustment, which keeps the level when the design has few PSUs.
        return statistic * (self.df - r + 1) / self.df, self.df - r + 1

    def design_effect(self, matrix: FloatArray, normal_cov: FloatArray | None = None) -> float:
        """The mean design effect of the contrasts in ``matrix``; 1 for independent rows.

        Planning assumes the covariance ``normal_cov``. If the fit's robust one is clearly larger,
        that factor is included, since the next study will need as many more rows.
        """
        independent = self.cov if self.srs_cov is None else self.srs_cov
        robust = 1.0 if normal_cov is None else mean_ratio(matrix, independent, normal_cov)
        deff = 1.0 if self.srs_cov is None else mean_ratio(matrix, self.cov, self.srs_cov)
        return deff * (robust if robust > _CLEARLY_LARGER else 1.0)

    def unit_variance(self, contrast: FloatArray) -> float:
        """The variance that one row of a simple random sample brings to a plain estimate."""
        cov = self.cov if self.srs_cov is None else self.srs_cov
        return float(self.nobs * contrast @ cov @ contrast)

    @property
    def design_df(self) -> float:
        """The degrees of freedom that clusters or a design impose."""
        return np.inf if self.srs_cov is None else self.df
