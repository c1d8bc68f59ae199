"""Weighted least squares with each row's influence, for the kernels that build on it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from samplepower.base.types import BoolArray, FloatArray, IntArray, Numbers
from samplepower.numerics.linalg import (
    check_full_rank,
    cross_products,
    is_dependent,
    row_blocks,
    triangular_factor,
    upper_factor,
)
from samplepower.numerics.merging import two_values, value_step

# A row with less than this left of its own residual is fitted exactly.
_EXACT_FIT = 1e-10


def pseudo_events(endog: FloatArray, resid: FloatArray, leverages: FloatArray) -> FloatArray:
    """What each row adds to its squared residual when the outcome has two values.

    A small sample often holds none of the rare errors that make up most of the variance, and a
    sandwich then sees none. This supplies half of one for each coefficient, as Firth's (1993) fit
    does, and at least one and a half. It adds nothing at a fitted value of one half, where either
    outcome has the same squared residual.
    """
    low, high = endog.min(), endog.max()
    fitted = np.clip(endog - resid, low, high)
    return leverages * max(1.5 / leverages.sum(), 0.5) * np.square(2 * fitted - low - high)


def pseudo_steps(step: float, variance: Numbers, leverages: FloatArray) -> FloatArray:
    """The same for an outcome with a few values, ``step`` apart, and this residual variance.

    It falls to nothing as that variance reaches a quarter of a squared step, as for two values.
    """
    return leverages * max(1.5 / leverages.sum(), 0.5) * np.maximum(step**2 - 4 * variance, 0)


def leverage(exog: FloatArray, factor: FloatArray, weights: FloatArray | None) -> FloatArray:
    """The diagonal of the hat matrix, given the triangular factor of ``exog``."""
    inverse = np.linalg.inv(factor)
    leverages = np.empty(len(exog))
    for rows in row_blocks(*exog.shape):
        whitened = inverse.T @ exog[rows].T
        np.einsum("ji,ji->i", whitened, whitened, out=leverages[rows])
    if weights is not None:
        leverages *= weights
    return leverages


def fitted_exactly(leverages: FloatArray) -> int:
    """How many rows have a coefficient to themselves."""
    return int((leverages > 1 - _EXACT_FIT).sum())


def unit_influence(
    exog: FloatArray,
    factor: FloatArray,
    weights: FloatArray | None,
    *,
    leave_out: bool = False,
    on: FloatArray | None = None,
) -> FloatArray:
    """Each row's influence on the coefficients per unit of its residual: w (X'WX)^-1 x.

    With ``leave_out`` it is divided by 1 - h, which gives the exact change on deleting the row.
    With ``on`` it is the influence on those contrasts of the coefficients.
    """
    inverse = np.linalg.inv(factor)
    # Stored by column, so that scaling the rows runs over long vectors.
    influence = ((inverse if on is None else on @ inverse) @ inverse.T @ exog.T).T
    if weights is not None:
        influence *= weights[:, None]
    if leave_out:
        leverages = leverage(exog, factor, weights)
        if fitted_exactly(leverages):
            raise ValueError(
                f"The fit cannot do without {fitted_exactly(leverages)} of its rows (leverage 1), "
                "so leaving rows out gives no variance. Usually a category has a single measured "
                "row: merge it with another, or use another cov_type."
            )
        influence /= 1 - leverages[:, None]
    return influence


@dataclass(frozen=True)
class LeastSquares:
    """A regression, with the triangular factor of its predictors and outcome side by side."""

    exog: FloatArray
    endog: FloatArray
    weights: FloatArray | None
    factor: FloatArray
    #: The rows' groups, if the regression only gives each of those its own mean.
    cells: IntArray | None = None

    @classmethod
    def of(
        cls, exog: FloatArray, endog: FloatArray, weights: FloatArray | None = None
    ) -> LeastSquares:
        return cls(exog, endog, weights, triangular_factor([exog, endog[:, None]], weights))

    @property
    def params(self) -> FloatArray:
        return np.linalg.solve(self.factor[:-1, :-1], self.factor[:-1, -1])

    @cached_property
    def resid(self) -> FloatArray:
        return self.endog - self.exog @ self.params

    @property
    def df_resid(self) -> int:
        return self.exog.shape[0] - self.exog.shape[1]

    @property
    def scale(self) -> float:
        return float(self.factor[-1, -1] ** 2 / self.df_resid)

    @cached_property
    def leverages(self) -> FloatArray:
        return leverage(self.exog, self.factor[:-1, :-1], self.weights)

    @property
    def basis(self) -> FloatArray:
        """Orthonormal columns that span the weighted predictors."""
        basis = self.exog @ np.linalg.inv(self.factor[:-1, :-1])
        return basis if self.weights is None else basis * np.sqrt(self.weights)[:, None]

    @cached_property
    def informative(self) -> BoolArray:
        """The rows whose residuals say something of their errors."""
        return self.leverages <= 1 - _EXACT_FIT

    @cached_property
    def one_minus_leverage(self) -> FloatArray:
        """1 - h, the share of its error that a residual keeps; 1 where it keeps none."""
        return np.where(self.informative, 1 - self.leverages, 1.0)

    @property
    def standardised_resid(self) -> FloatArray:
        """The residuals of the ``informative`` rows, with variance 1 if the errors share one."""
        weights = 1.0 if self.weights is None else self.weights
        resid = (self.resid * np.sqrt(weights / self.one_minus_leverage))[self.informative]
        return resid / math.sqrt(self.scale) if self.scale else 0 * resid

    @cached_property
    def rare_variances(self) -> FloatArray:
        """What a small sample may lack of each row's variance, if the outcome has few values."""
        if two_values(self.endog):
            return pseudo_events(self.endog, self.resid, self.leverages)
        if not (step := value_step(self.endog)):
            return np.zeros(len(self.endog))
        cells = np.zeros(len(self.endog), np.intp) if self.cells is None else self.cells
        variances = np.bincount(cells, self.resid**2) / np.bincount(cells)
        return pseudo_steps(step, variances[cells], self.leverages)

    @property
    def unseen_variances(self) -> FloatArray:
        """What a sandwich misses of each row's variance: that, or all where the leverage is 1."""
        weights = 1.0 if self.weights is None else self.weights
        return np.where(self.informative, 0.0, self.scale / weights) + self.rare_variances

    def cov_of(self, variances: FloatArray) -> FloatArray:
        """What these variances of the rows add to the covariance of the coefficients."""
        unit = unit_influence(self.exog, self.factor[:-1, :-1], self.weights)
        return cross_products(unit * np.sqrt(variances)[:, None])

    def refit(self, weights: FloatArray, names: Sequence[str]) -> FloatArray:
        """The coefficients under replicate weights."""
        fit = LeastSquares.of(self.exog, self.endog, weights)
        check_full_rank(fit.factor, names, "the rows that have weight")
        return fit.params

    def influence(self, *, leave_out: bool = False) -> FloatArray:
        unit = unit_influence(self.exog, self.factor[:-1, :-1], self.weights, leave_out=leave_out)
        return unit * self.resid[:, None]

    @property
    def classical_cov(self) -> FloatArray:
        inverse = np.linalg.inv(self.factor[:-1, :-1])
        return self.scale * inverse @ inverse.T


def independent_columns(matrix: FloatArray) -> list[int]:
    """The columns that do not depend on earlier ones."""
    return independent_in(triangular_factor([matrix]))


def independent_in(factor: FloatArray) -> list[int]:
    """``independent_columns`` of the matrix that has this triangular factor."""
    kept, position = list(range(factor.shape[1])), 0
    while position < len(kept):
        if is_dependent(factor, position):
            del kept[position]
            factor = upper_factor(np.delete(factor, position, axis=1))
        else:
            position += 1
    return kept
