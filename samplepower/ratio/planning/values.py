"""The planning values of a ratio, and what a given design makes of them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from samplepower.base.types import Alternative, FloatArray, IntArray, Numbers
from samplepower.inputs.encoding import DesignSpec
from samplepower.numerics.distributions import t_power
from samplepower.numerics.linalg import triangular_factor


@dataclass(frozen=True)
class Truth:
    """The coefficients, the errors' standard deviation, and the contrasts of the two means."""

    params: FloatArray
    sigma: float
    top: FloatArray
    bottom: FloatArray

    def __post_init__(self) -> None:
        if abs(self.denominator) <= 1e-14 * np.abs(self.bottom) @ np.abs(self.params):
            raise ValueError("The planning coefficients make the denominator's mean zero.")

    @property
    def denominator(self) -> float:
        return float(self.bottom @ self.params)

    @property
    def ratio(self) -> float:
        return float(self.top @ self.params) / self.denominator

    def contrast(self, effect_size: float = 0.0) -> FloatArray:
        """Equation (2.10) at the null ratio, scaled to have its variance in the ratio's units."""
        return (self.top - (self.ratio - effect_size) * self.bottom) * self.sigma / self.denominator


@dataclass(frozen=True)
class Study:
    """A truth, and the current design: its distinct ``rows``, their ``shares`` and ``points``."""

    truth: Truth
    rows: FloatArray
    shares: FloatArray
    points: pd.DataFrame | None
    spec: DesignSpec | None

    @property
    def k(self) -> int:
        return self.rows.shape[1]


def unit_root(rows: FloatArray, counts: FloatArray | IntArray) -> FloatArray:
    """L with LL' the inverse of X'X, for ``counts`` runs at each of ``rows``."""
    return np.linalg.inv(triangular_factor([rows], counts.astype(float)))


def variances(contrasts: FloatArray, root: FloatArray) -> Numbers:
    """The variance of each contrast, without the cancellation that c'LL'c would suffer."""
    return np.square(contrasts @ root).sum(axis=-1)


def exact_power(
    truth: Truth,
    root: FloatArray,
    df: float,
    effect_size: float,
    alpha: float,
    alternative: Alternative,
) -> float:
    """The noncentral-t power of test (2.11), for the design that ``root`` belongs to."""
    spread = math.sqrt(variances(truth.contrast(effect_size), root))
    return float(t_power(effect_size / spread, df, alpha, alternative))
