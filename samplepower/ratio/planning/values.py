"""The planning values of a ratio, and what a given design makes of them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from samplepower.base.checks import by_name_or_order, check_count
from samplepower.base.types import Alternative, FloatArray, IntArray, Numbers
from samplepower.inputs.formula.encoding import DesignSpec
from samplepower.numerics.distributions import t_power
from samplepower.numerics.linalg import square_root, triangular_factor
from samplepower.planning.pilot import Pilot, scores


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

    def with_ratio(self, ratio: float) -> Truth:
        """The numerator's mean moved to give this ratio, over the same denominator."""
        wanted = [(ratio - self.ratio) * self.denominator, 0]
        move = np.linalg.lstsq(np.array([self.top, self.bottom]), wanted, rcond=None)[0]
        return replace(self, params=self.params + move)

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


def read_scenarios(scenarios: Any, truth: Truth, names: list[str]) -> list[Truth]:
    sets = scenarios.to_dict("records") if isinstance(scenarios, pd.DataFrame) else scenarios
    truths = [replace(truth, params=by_name_or_order("A scenario", each, names)) for each in sets]
    check_count("The number of scenarios", len(truths), at_most=1000)
    return truths


def unit_root(rows: FloatArray, counts: FloatArray | IntArray) -> FloatArray:
    """L with LL' the inverse of X'X, for ``counts`` runs at each of ``rows``."""
    return np.linalg.inv(triangular_factor([rows], counts.astype(float)))


def variances(contrasts: FloatArray, root: FloatArray) -> Numbers:
    """The variance of each contrast, without the cancellation that c'LL'c would suffer."""
    return np.square(contrasts @ root).sum(axis=-1)


@dataclass(frozen=True)
class PilotNoise:
    """A pilot's noise, and the covariance of its estimates of the two means."""

    pilot: Pilot
    means_cov: FloatArray

    def variance_ratios(
        self, truth: Truth, root: FloatArray, effect_size: float, in_units: bool, null: float | None
    ) -> FloatArray:
        """The test's variance per squared effect over the planned one, for each allowed truth."""
        scale = self.pilot.variances(0, in_units=True)[0]
        noise = square_root(self.means_cov) @ [scores(6), scores(7)] * np.sqrt(scale)
        top, bottom = noise + np.array([[truth.top @ truth.params], [truth.denominator]])
        # A difference in the outcome's units is the smaller a ratio, the larger the denominator.
        relative = 1.0 if in_units else truth.denominator / bottom
        nulls = top / bottom - effect_size * (truth.denominator / bottom if in_units else 1)
        nulls = nulls if null is None else np.full(len(nulls), null)
        spread = variances(truth.top - nulls[:, None] * truth.bottom, root)
        planned = variances(truth.top - (truth.ratio - effect_size) * truth.bottom, root)
        return scale * np.square(relative) * spread / planned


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
