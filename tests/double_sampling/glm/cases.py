"""Simulated two-phase samples, and the GLM's cases for the contract tests."""

import numpy as np
import pandas as pd
from scipy import special

import samplepower as sp


def two_phase(family="binomial", n_rows=3000, seed=0):
    """Complete data. ``zy`` and ``zb`` and ``zx`` are surrogates of ``y``, ``b`` and ``x``."""
    rng = np.random.default_rng(seed)
    x, w = rng.normal(size=(2, n_rows))
    b, t = rng.random(n_rows) < special.expit(0.5 * w - 0.7), rng.uniform(0.5, 2, n_rows)
    eta = -0.5 + 0.6 * x + 0.3 * w + 0.5 * b
    if family == "binomial":
        y = rng.random(n_rows) < special.expit(eta)
        zy = y ^ (rng.random(n_rows) < 0.1)
    elif family == "poisson":
        y = rng.poisson(t * np.exp(eta) * rng.gamma(3, 1 / 3, n_rows))
        zy = rng.binomial(y, 0.8) + rng.poisson(0.3, n_rows)
    else:
        y = eta + rng.normal(size=n_rows)
        zy = y + 0.5 * rng.normal(size=n_rows)
    zb, zx = b ^ (rng.random(n_rows) < 0.08), x + 0.5 * rng.normal(size=n_rows)
    columns = {"y": y, "x": x, "w": w, "b": b, "t": t, "zy": zy, "zb": zb, "zx": zx}
    return pd.DataFrame(columns, dtype=float).assign(
        g=rng.choice(["a", "b", "c"], n_rows), cluster=np.arange(n_rows) % 40
    )


def hidden(frame, columns, measured):
    """The frame with ``columns`` missing outside the first ``measured`` rows, or a mask's."""
    measured = np.arange(len(frame)) < measured if np.ndim(measured) == 0 else measured
    return frame.assign(**{name: frame[name].where(measured) for name in columns.split()})


def _fit(family, groups=None, **options):
    def fit(data, formula="y ~ x + g"):
        known = {"auxiliary": "z + z2", "family": family, **options}
        return sp.DoubleSamplingGLM.from_formula(formula, data, **known).fit(groups=groups)

    return fit


def models(case, simulated_frame):
    """The contract's model cases, given its ``ModelCase`` and its complete data."""

    def binary():
        frame = simulated_frame()
        return hidden(frame.assign(y=(frame["y"] > 4) * 1.0), "y", 100)

    return [
        case("glm", lambda: hidden(simulated_frame(), "y", 60), _fit("gaussian")),
        case("glm-predictor", lambda: hidden(simulated_frame(), "x", 80), _fit("gaussian")),
        # The contract's regressions predict on the scale of their coefficients.
        case("glm-binomial", binary, _fit("binomial", "cluster"), regression=False),
    ]


def powers(case):
    """The contract's power cases, given its ``PowerCase``."""

    def from_pilot(hypothesis):
        data = hidden(two_phase(n_rows=1500), "y", 500)
        model = sp.DoubleSamplingGLM.from_formula(
            "y ~ x + w", data, auxiliary="zy", family="binomial"
        )
        return sp.DoubleSamplingGLMPower.from_results(model.fit(), hypothesis)

    def proportion():
        return sp.DoubleSamplingGLMPower.for_proportion(0.45, 0.85, 0.9)

    sizes, costs = {"nobs": 500, "alpha": 0.05, "nobs_total": 1200}, {"cost_auxiliary": 1}
    return [
        case("glm-proportion", proportion, {"effect_size": 0.045, **sizes}, costs),
        case("glm-pilot", lambda: from_pilot("w = 0"), {"effect_size": 0.2, **sizes}, costs),
    ]
