"""Domains: reading ``by=``, and results in which each estimate has its own degrees of freedom."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd
from scipy import special

from samplepower.base.checks import check_option, check_probability
from samplepower.base.errors import warn
from samplepower.base.types import Alternative, BoolArray, FloatArray, IntArray, PerRow
from samplepower.inference.diagnostics.shape import hall_limits
from samplepower.inputs.frames.columns import read_column, refuse_near_duplicates
from samplepower.inputs.frames.labels import columns_of, combine, each_of
from samplepower.inputs.frames.rows import Rows
from samplepower.numerics.distributions import t_critical
from samplepower.numerics.linalg import quadratic_forms, warn_if_cancelled
from samplepower.results.base import Results
from samplepower.results.fit import Fit
from samplepower.sampling.variance.bound import DesignCov

IntervalMethod = Literal["t", "wilson", "logit", "adjusted"]

#: Their joint covariance takes 200 MB.
MAX_ESTIMATES = 5_000


def label_text(label: Any) -> str:
    """A level or a domain, as it stands in an estimate's name."""
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


@dataclass(frozen=True)
class Domains:
    """``codes`` has one for each row, which is ``len(labels)`` for a row that is in no domain."""

    codes: IntArray
    labels: list[Any]
    columns: list[str]

    @classmethod
    def read(
        cls, rows: Rows, by: PerRow, inside: BoolArray | None = None, *, argument: str = "by"
    ) -> Domains:
        """The combinations of the columns in ``by`` that occur in the rows ``inside``."""
        given = columns_of(rows, by)
        if not given:
            raise ValueError(f"{argument} is an empty list. Name a column, or leave it out.")
        columns = [read_column(rows.take_column(argument, each)) for each in given]
        names = [
            x if isinstance(x, str) else str(getattr(x, "name", None) or argument) for x in given
        ]
        outside = np.logical_or.reduce([column.missing for column in columns])
        outside = outside if inside is None else outside | ~inside
        if outside.all():
            raise ValueError(f"{argument} is missing in every usable row.")
        placed, coded = ~outside if outside.any() else slice(None), []
        for name, column in zip(names, columns, strict=True):
            codes, labels = pd.factorize(column.values[placed], sort=True)
            if len(labels) > MAX_ESTIMATES:
                raise ValueError(
                    f"{argument} has {len(labels):,} values in {name!r}. The limit is "
                    f"{MAX_ESTIMATES:,} domains."
                )
            if column.is_text:
                refuse_near_duplicates(name, labels)
            coded.append((codes, labels.tolist()))
        codes, labels = combine(coded)
        if len(labels) > MAX_ESTIMATES:
            raise ValueError(
                f"{argument} has {len(labels):,} combinations. The limit is {MAX_ESTIMATES:,}."
            )
        if outside.any():
            codes, within = np.full(len(outside), len(labels)), codes
            codes[placed] = within
        return cls(codes, labels, names)


def blank_unusable(
    cov: FloatArray, names: list[str], causes: dict[str, BoolArray], *, need_one: bool = False
) -> list[str]:
    """Write NaN over the covariance of estimates that have none, and warn of each cause.

    With ``need_one``, it is an error if that leaves nothing.
    """
    notes, blank = [], np.zeros(len(names), dtype=bool)
    for cause, mask in causes.items():
        if (new := mask & ~blank).any():
            notes.append(f"{each_of(names, new)} {cause}")
            blank |= new
    if need_one and blank.all():
        raise ValueError(" ".join(notes))
    cov[blank], cov[:, blank] = np.nan, np.nan
    notes = [f"{note} Its standard error is NaN." for note in notes]
    for note in notes:
        warn(note)
    return notes


def design_causes(found: DesignCov, dfs: IntArray) -> dict[str, BoolArray]:
    """Why a design gives some estimates no variance."""
    return {
        "lies within one PSU, which gives no variance. Merge that domain with another.": dfs < 1,
        "has no weight in some replicates, which failed. Merge that domain with another, use Fay "
        "weights, or give the design on_failure='drop'.": np.isnan(np.diag(found.cov))[: len(dfs)],
    }


def rescaled_notes(found: DesignCov, names: list[str]) -> list[str]:
    """Warn of estimates whose variance comes from only some of the replicates."""
    if found.replicates is None:
        return []
    count = len(names)
    failed = np.isnan(found.replicates[:, :count]) & np.isfinite(np.diag(found.cov)[:count])
    if not failed.any():
        return []
    note = (
        f"{each_of(names, failed.sum(axis=0) > 0)} has no weight in up to "
        f"{failed.sum(axis=0).max()} of the {len(failed)} replicates. Those failed, and its "
        "variance was scaled up from the rest."
    )
    warn(note)
    return [note]


def both_tails(alpha: float, alternative: Alternative) -> float:
    """The ``alpha`` of the two-sided interval that has the limit asked for as one of its ends."""
    check_option("alternative", alternative, Alternative)
    if alternative == "two-sided":
        return alpha
    if check_probability("alpha", alpha) >= 0.5:
        raise ValueError(f"A one-sided limit needs alpha below 0.5; got {alpha!r}.")
    return 2 * alpha


def sided(limits: pd.DataFrame, alternative: Alternative) -> pd.DataFrame:
    """Open the end of each interval that a one-sided ``alternative`` does not limit."""
    if alternative == "larger":
        limits[1] = np.inf
    elif alternative == "smaller":
        limits[0] = -np.inf
    return limits


@dataclass(frozen=True, kw_only=True)
class DomainFit(Fit):
    """``cov`` is NaN for an estimate without a variance, which spoils only its own contrasts.

    ``domain_sizes`` counts the rows behind each estimate. The last three fields are
    those of a ``Shape``.
    """

    domain_sizes: IntArray
    domain_df: IntArray
    skewness: FloatArray | None = None
    effective_df: FloatArray | None = None
    shortfall: FloatArray | None = None

    @property
    def unusable(self) -> BoolArray:
        return np.isnan(np.diag(self.cov))

    def filled(self) -> FloatArray:
        """``cov`` with zeros for NaN."""
        return np.nan_to_num(self.cov) if self.unusable.any() else self.cov

    def check_usable(self, matrix: FloatArray) -> None:
        if (bad := self.unusable & matrix.any(axis=0)).any():
            names = each_of(self.names, bad)
            raise ValueError(f"{names} has no variance. Leave it out of the hypothesis.")

    def contrast_cov(self, matrix: FloatArray) -> FloatArray:
        known = np.where(matrix[:, self.unusable].any(axis=1), np.nan, 1.0)
        return matrix @ self.filled() @ matrix.T * np.outer(known, known)

    def unit_variance(self, contrast: FloatArray) -> float:
        self.check_usable(contrast[None])
        cov = np.nan_to_num(self.cov if self.srs_cov is None else self.srs_cov)
        return float(self.nobs * contrast @ cov @ contrast)

    def design_effect(self, matrix: FloatArray, normal_cov: FloatArray | None = None) -> float:
        self.check_usable(matrix)
        srs_cov = None if self.srs_cov is None else np.nan_to_num(self.srs_cov)
        whole = replace(self, cov=self.filled(), srs_cov=srs_cov)
        return Fit.design_effect(whole, matrix, normal_cov)


_Fit = TypeVar("_Fit", bound=DomainFit)


class DomainResults(Results[_Fit]):
    """Estimates for domains. A contrast of several has Welch's degrees of freedom."""

    def _pooled(self, shares: FloatArray) -> FloatArray:
        """Replace each estimate's share by that of all the estimates from the same rows."""
        return shares

    def _domain_spread(self, shares: FloatArray) -> FloatArray:
        """Welch's sum of squared variance shares over each domain's degrees of freedom."""
        df = np.clip(self._fit.domain_df, 1, self._fit.df)
        return (shares * np.minimum(self._pooled(shares), 1)) @ (1 / df)

    @property
    def df_inference(self) -> pd.Series:
        if not self.use_t:
            return self._labelled(np.full(len(self.params), np.inf))
        return self._labelled(np.clip(self._fit.domain_df, 1, self._fit.df))

    def _contrast_df(self, matrix: FloatArray) -> FloatArray:
        if not self.use_t:
            return super()._contrast_df(matrix)
        parts = np.square(matrix) * (np.nan_to_num(np.diag(self._fit.cov)) + 1e-300)
        df = 1 / self._domain_spread(parts / parts.sum(axis=1)[:, None])
        return np.minimum(df.round(9), self._fit.df)

    def _contrast_bse(self, matrix: FloatArray) -> FloatArray:
        cov = self._fit.filled()
        variances = quadratic_forms(matrix, cov)
        warn_if_cancelled(variances, matrix, cov)
        spoilt = matrix[:, self._fit.unusable].any(axis=1)
        return np.where(spoilt, np.nan, np.sqrt(np.maximum(variances, 0)))

    def _joint_test(self, matrix: FloatArray, values: FloatArray) -> tuple[float, float]:
        fit, r = self._fit, len(matrix)
        fit.check_usable(matrix)
        if not self.use_t:
            return super()._joint_test(matrix, values)
        basis = np.linalg.qr((matrix * np.nan_to_num(self.bse.to_numpy())).T)[0]
        spread = float(self._domain_spread(np.square(basis).sum(axis=1)))
        if fit.design_facts is not None:
            fit = replace(fit, df=min(round(r / spread, 9), fit.df))
        statistic, df = fit.joint_test(matrix @ fit.params - values, fit.contrast_cov(matrix))
        if fit.design_facts is not None:
            return statistic, df
        # Welch's analysis of variance, in Johansen's form for any hypothesis.
        shrink = 1 + 2 * (r - 1) * spread / (r * (r + 2))
        return statistic / shrink, min(r * (r + 2) / (3 * spread), df)

    @property
    def _proportions(self) -> BoolArray:
        raise NotImplementedError

    @property
    def _unsampled(self) -> float:
        """The finite-population correction for a proportion of 0 or 1."""
        return 1.0

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: IntervalMethod = "t",
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Confidence intervals, with the lower limit in column 0 and the upper in column 1.

        "t" agrees with the tests. For a proportion, "wilson" (on the effective sample size) and
        "logit" stay within 0 and 1, and "wilson" also copes with an estimate of 0 or 1; any other
        estimates keep their t intervals. "adjusted" allows for a skewed outcome by Hall's
        transformation, and for a few heavy rows or strata by their leverage and Satterthwaite's
        degrees of freedom.

        ``alternative="larger"`` gives lower limits, and "smaller" upper ones. The other end is
        infinite, or 0 or 1 by a method for proportions.
        """
        check_option("method", method, IntervalMethod)
        limits = sided(self._two_sided(both_tails(alpha, alternative), method), alternative)
        if method in ("wilson", "logit") and alternative != "two-sided":
            limits[self._proportions] = limits[self._proportions].clip(0, 1)
        return limits

    def _two_sided(self, alpha: float, method: str) -> pd.DataFrame:
        fit, limits = self._fit, super().conf_int(alpha)
        if method == "t":
            return limits
        df = self.df_inference.to_numpy()
        if method == "adjusted":
            if fit.skewness is None or fit.effective_df is None or fit.shortfall is None:
                raise ValueError("method='adjusted' needs a newer fit than this saved one.")
            critical = t_critical(alpha / 2, np.clip(fit.effective_df, 1, df))
            bse = self.bse.to_numpy() * np.sqrt(fit.shortfall)
            ends = fit.params + hall_limits(critical, fit.skewness) * bse
            return pd.DataFrame(ends.T, fit.names)
        if not (chosen := self._proportions).any():
            raise ValueError(f"method={method!r} is for an outcome that is 0 or 1.")
        critical = t_critical(check_probability("alpha", alpha) / 2, df[chosen])
        limits[chosen] = _proportion_limits(
            fit.params[chosen],
            np.diag(fit.cov)[chosen],
            self._unsampled / fit.domain_sizes[chosen],
            critical,
            method,
        )
        return limits


def _proportion_limits(
    share: FloatArray, variance: FloatArray, simple: FloatArray, critical: FloatArray, method: str
) -> FloatArray:
    share = np.clip(share, 0, 1)
    spread = share * (1 - share)
    # The variance per unit of spread, which is one over the effective sample size.
    unit = np.divide(variance, spread, out=simple, where=(spread > 1e-12) & (variance > 0))
    unit[np.isnan(variance)] = np.nan
    if method == "wilson":
        pull = critical**2 * unit
        half = np.sqrt(pull * spread + pull**2 / 4)
        ends = [np.clip((share + pull / 2 + side * half) / (1 + pull), 0, 1) for side in (-1, 1)]
    elif ((spread <= 1e-12) & ~np.isnan(unit)).any():
        raise ValueError("An estimate of 0 or 1 has no logit. Use method='wilson'.")
    else:
        half = critical * np.sqrt(unit / spread)
        ends = [special.expit(special.logit(share) + side * half) for side in (-1, 1)]
    return np.column_stack(ends)
