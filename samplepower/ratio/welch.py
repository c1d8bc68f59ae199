"""Errors for a regression whose variance is not constant, and the signs that it needs them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from samplepower.base.diagnostics import Diagnostic
from samplepower.base.types import FloatArray, IntArray
from samplepower.estimators.linear import LeastSquares, unit_influence
from samplepower.inference.covariance import Covariance, of_least_squares
from samplepower.inference.diagnostics.residuals import ResidualMoments
from samplepower.inference.diagnostics.variances import (
    few_values_reason,
    pretest_level,
    two_values_reason,
    unequal_reason,
    variance_pvalue,
)
from samplepower.inference.errors import Errors
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.numerics.merging import two_values


@dataclass(frozen=True)
class WelchErrors:
    """``fit`` regresses on orthonormal combinations of the columns of ``exog``."""

    fit: LeastSquares
    exog: FloatArray

    @classmethod
    def of(
        cls, columns: FloatArray, exog: FloatArray, endog: FloatArray, weights: FloatArray | None
    ) -> WelchErrors:
        keys = np.zeros(len(exog))
        for j, column in enumerate(exog.T):
            keys += column * (np.sin(j + 1) / np.abs(column).max())
        codes, distinct = pd.factorize(keys)
        cells = codes if len(distinct) == exog.shape[1] else None
        return cls(replace(LeastSquares.of(columns, endog, weights), cells=cells), exog)

    @property
    def cells(self) -> IntArray | None:
        return self.fit.cells

    @cached_property
    def _unit(self) -> FloatArray:
        return unit_influence(self.fit.exog, self.fit.factor[:-1, :-1], self.fit.weights)

    @cached_property
    def _precision(self) -> FloatArray:
        return np.ones(len(self.exog)) if self.fit.weights is None else self.fit.weights

    @cached_property
    def _variances(self) -> FloatArray:
        """The variance that each row is taken to have, in working out degrees of freedom."""
        fit, cells = self.fit, self.cells
        if cells is None:
            return 1 / self._precision
        squares = np.bincount(cells, self._precision * fit.resid**2)
        own = squares / np.maximum(np.bincount(cells) - 1, 1)
        return own[cells] / self._precision + fit.unseen_variances

    @property
    def satterthwaite(self) -> Satterthwaite:
        """Welch's df for groups, and otherwise those of equal variances (Bell and McCaffrey)."""
        fit = self.fit
        noise = np.where(fit.informative, 1 / fit.one_minus_leverage, 1 / fit.df_resid)
        return Satterthwaite.of(self._unit * np.sqrt(self._variances)[:, None], noise, fit.df_resid)

    @property
    def bell_mccaffrey(self) -> Satterthwaite:
        rows = self._unit * np.sqrt(self._variances)[:, None]
        return Satterthwaite.bell_mccaffrey(rows, self.fit.basis, self.fit.df_resid, rows[:0])

    def covariance(self, errors: Errors, names: Sequence[str] = ()) -> Covariance:
        """That of ``fit``. For groups, "HC2" gives each mean its own group's variance."""
        found = of_least_squares(self.fit, errors, names)
        return replace(found, satterthwaite=self.satterthwaite) if errors.is_adjusted else found

    def _loadings(self, contrasts: FloatArray) -> FloatArray:
        """How each row's standardised error moves each contrast."""
        return self._unit @ contrasts.T / np.sqrt(self._precision)[:, None]

    def reason_for_robust(self, contrasts: FloatArray, name: str) -> str | None:
        """Why the classical errors of ``contrasts`` do not apply, if the data show that."""
        fit = self.fit
        if two_values(fit.endog):
            return two_values_reason(name)
        if fit.rare_variances.any():
            return few_values_reason(name)
        resid, loadings = fit.standardised_resid, self._loadings(contrasts)[fit.informative]
        # Rounding error in a loading that should be zero must not count as a direction.
        loadings[np.abs(loadings) < 1e-9 * np.abs(loadings).max(axis=0)] = 0
        pvalue = variance_pvalue(resid, loadings, self.exog[fit.informative])
        # Welch's test costs groups little, however few their rows.
        nobs = len(resid) if self.cells is None else max(len(resid), 30)
        level = pretest_level(nobs, 3 * len(contrasts))
        return unequal_reason(name) if pvalue < level else None

    def diagnose(self, contrasts: FloatArray, names: list[str], name: str) -> list[Diagnostic]:
        """Reasons to distrust the default intervals of ``contrasts``, called ``names``."""
        fit, loadings = self.fit, self._loadings(contrasts)
        if two_values(fit.endog):
            return []
        resid = fit.resid * np.sqrt(self._precision)
        if self.cells is not None:
            spread = np.sqrt(self._variances * self._precision)
            flat = spread <= 1e-9 * np.sqrt(fit.scale)
            if (flat & (np.abs(loadings) > 1e-9 * np.abs(loadings).max(axis=0)).any(axis=1)).any():
                message = (
                    f"{name!r} has a single value in one of the groups compared, so that group's "
                    "variance is unknown and the interval may be too short. Measure more rows."
                )
                return [Diagnostic("constant_outcome", message, [name], 0, 0)]
            # Groups with unequal variances would look like one long tail.
            resid, loadings = (resid / np.where(flat, 1, spread))[~flat], loadings * spread[:, None]
        return ResidualMoments.of(resid).diagnose(name, names, loadings, transformable=False)
