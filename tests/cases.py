"""The models and power classes that the contract tests run over, on simulated data."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import samplepower as sp


def simulated_frame(n_rows=240, seed=0):
    """Complete data: y, its surrogates z and z2, predictors x and w, a factor g and clusters."""
    rng = np.random.default_rng(seed)
    x, w, shared = rng.normal(size=(3, n_rows))
    g = np.resize(["a", "b", "c"], n_rows)
    y = 4 + 0.5 * x + 0.2 * w + 0.6 * (g == "b") + shared + 0.5 * rng.normal(size=n_rows)
    return pd.DataFrame(
        {
            "y": y,
            "x": x,
            "w": w,
            "g": g,
            "z": 2 + x + shared + 0.3 * rng.normal(size=n_rows),
            "z2": shared + rng.normal(size=n_rows),
            "cluster": rng.permutation(n_rows) % 20,
        }
    )


def double_sample(n=60, n_rows=240, seed=0):
    frame = simulated_frame(n_rows, seed)
    return frame.assign(y=frame["y"].where(frame.index < n))


@dataclass(frozen=True)
class ModelCase:
    name: str
    data: Callable
    fit: Callable
    regression: bool = True
    #: Whether the fit draws random numbers, which a new row order reassigns.
    random: bool = False


def _double(**options):
    def fit(data, formula="y ~ x + g"):
        return sp.DoubleSamplingOLS.from_formula(formula, data, auxiliary="z + z2").fit(**options)

    return fit


MODELS = [
    ModelCase("double", double_sample, _double()),
    ModelCase("double-cluster", double_sample, _double(cov_type="cluster", groups="cluster")),
]


@dataclass(frozen=True)
class PowerCase:
    name: str
    build: Callable
    #: Arguments of ``power`` at which the power is well inside (alpha, 1).
    arguments: dict
    #: Arguments of ``optimal_design`` besides effect_size and the goal; None if there is none.
    design: dict | None = field(default_factory=dict)
    one_sided: bool = True


_DOUBLE = {"effect_size": 0.25, "nobs": 40, "alpha": 0.05, "nobs_total": 150, "rho": 0.8}
POWERS = [
    PowerCase("double", sp.DoubleSamplingPower, _DOUBLE, {"rho": 0.8}),
    PowerCase(
        "double-joint",
        lambda: sp.DoubleSamplingPower(2, 4, 2),
        _DOUBLE,
        {"rho": 0.8},
        one_sided=False,
    ),
    PowerCase(
        "double-paper", lambda: sp.DoubleSamplingPower(test="causeur-husson"), _DOUBLE, {"rho": 0.8}
    ),
]
