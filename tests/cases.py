"""The models and power classes that the contract tests run over, on simulated data."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import samplepower as sp
from tests.double_sampling.glm import cases as glm_cases
from tests.survey_models import cases as survey_cases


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


def split_sample():
    frame = sp.MatrixDesign([["x", "g"], ["x"], ["g"]], [2, 1, 1]).apply(simulated_frame(), rng=0)
    return frame.assign(y=frame["y"].where(frame.index % 11 > 0))


def _incomplete(model, **options):
    def fit(data, formula="y ~ x + g"):
        return model.from_formula(formula, data, auxiliary="z").fit(**options)

    return fit


_IMPUTE = {"n_imputations": 20, "n_sweeps": 12, "rng": 0}
POPULATION = simulated_frame(2000, seed=1)
CLUSTERS = sp.SurveyDesign("weight", psu="cluster")


def weighted(make):
    return lambda: make().assign(weight=lambda data: 1 + data["cluster"] % 3)


def _mean(design=None, **options):
    def fit(data, formula="y ~ x + g"):
        known = {"population": POPULATION, "design": design, **options}
        return sp.PermutationRegressionEstimator.from_formula(formula, data, **known).fit()

    return fit


def _ratio(x, design=None):
    def fit(data, formula="y ~ x + g"):
        points = {"numerator": {"x": x, "g": "b"}, "denominator": {"x": 0, "g": "a"}}
        return sp.RatioOfMeans.from_formula(formula, data, design=design, **points).fit()

    return fit


def _double_replicated(data, formula="y ~ x + g"):
    design = CLUSTERS.to_replicates(data, "jackknife")
    return sp.DoubleSamplingOLS.from_formula(formula, data, auxiliary="z", design=design).fit()


MODELS = [
    ModelCase("mean", simulated_frame, _mean(), regression=False),
    ModelCase("domains", simulated_frame, _mean(by="g"), regression=False),
    ModelCase("mean-design", weighted(simulated_frame), _mean(CLUSTERS), regression=False),
    ModelCase("ratio", simulated_frame, _ratio(1), regression=False),
    ModelCase(
        "ratios-design", weighted(simulated_frame), _ratio([1, 2], CLUSTERS), regression=False
    ),
    ModelCase("ratio-regression", simulated_frame, lambda *a: _ratio(1)(*a).regression),
    ModelCase("double-replicates", weighted(double_sample), _double_replicated),
    ModelCase("fiml", split_sample, _incomplete(sp.MatrixSampledFIML)),
    ModelCase("pmm", split_sample, _incomplete(sp.MatrixSampledMI, **_IMPUTE), random=True),
    ModelCase(
        "normal",
        split_sample,
        _incomplete(sp.MatrixSampledMI, method="normal", **_IMPUTE),
        random=True,
    ),
    ModelCase("double", double_sample, _double()),
    ModelCase("double-cluster", double_sample, _double(cov_type="cluster", groups="cluster")),
]
MODELS += glm_cases.models(ModelCase, simulated_frame)
MODELS += survey_cases.models(sys.modules[__name__])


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
BIG_FIVE = sp.datasets.big_five.load_pandas().data
SLOPES = dict(zip(BIG_FIVE, [0.3, 0, 0, 0.3, 0], strict=True))
TEN_FORMS = sp.MatrixDesign.balanced(BIG_FIVE.columns)


def _three_traits(hypothesis):
    design, slopes = sp.MatrixDesign.balanced(["x1", "x2", "x3"]), {"x1": 0.15, "x2": 0.1, "x3": 0}
    return sp.MatrixSamplingPower(design, BIG_FIVE.iloc[:3, :3], slopes, 1, hypothesis=hypothesis)


_MATRIX = {"effect_size": 0.8, "nobs": 600, "alpha": 0.05}
_LINE = ("y ~ x", [2, 0.5], 1, {"x": [0, 1, 2, 3, 4]}, {"x": 4}, {"x": 0})
_SURVEY = {"effect_size": 0.2, "nobs": 300, "alpha": 0.05, "bias": 0, "variance_ratio": 1}
POWERS = [
    PowerCase(
        "permutation",
        lambda: sp.PermutationRegressionPower(2),
        {"effect_size": 0.2, "nobs": 60, "alpha": 0.05, "population_size": 400, "rsquared": 0.5},
        {"population_size": 400, "rsquared": 0.5, "cost_auxiliary": 10},
    ),
    PowerCase(
        "ratio",
        lambda: sp.RatioOfMeansPower(*_LINE),
        {"effect_size": 0.4, "nobs": 60, "alpha": 0.05},
        {"region": {"x": (0, 4)}, "cost": 3},
    ),
    PowerCase(
        "survey",
        sp.SurveyPower,
        {**_SURVEY, "deff": 2, "df": 12},
        {"icc": 0.05, "cost_cluster": 20},
    ),
    PowerCase("matrix", lambda: _three_traits("x1 = 0"), _MATRIX),
    PowerCase("matrix-joint", lambda: _three_traits(None), _MATRIX, one_sided=False),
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
POWERS += glm_cases.powers(PowerCase)
