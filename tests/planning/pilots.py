"""Normal pilots for each planner, with the true power of the plans that they lead to."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import samplepower as sp

RHO, SD = 0.85, 3.0
ITEMS = ["a", "b", "c"]
COV = pd.DataFrame(0.3 + 0.7 * np.eye(3), ITEMS, ITEMS)
SLOPES = pd.Series([0.4, 0.3, 0.0], ITEMS)
FORMS = sp.MatrixDesign([ITEMS, ITEMS[:2], ITEMS[1:], ITEMS[::2]], [3, 1, 1, 1])


@dataclass(frozen=True)
class PilotCase:
    name: str
    #: From a generator and a number of rows to a fit.
    fit: Callable
    planner: Callable
    #: The coefficient that is tested, and its difference from the null in the outcome's units.
    term: str
    difference: float
    #: That difference as the true planner's effect size, and that planner's power.
    effect: float
    truth: Callable
    arguments: dict = field(default_factory=dict)
    design: dict = field(default_factory=dict)


def _frame(rng, n):
    x, z, e, idle = rng.normal(size=(4, n))
    resid = SD * (RHO * z + np.sqrt(1 - RHO**2) * e)
    return pd.DataFrame({"x": 2 * x, "z": z, "idle": idle, "y": 20 + 2 * x + resid, "u": resid})


def _double(auxiliary):
    def fit(rng, n):
        data = _frame(rng, 10 * n)
        data["y"] = data["y"][:n]
        return sp.DoubleSamplingOLS.from_formula("y ~ x", data, auxiliary=auxiliary).fit()

    truth = sp.DoubleSamplingPower(k_auxiliary=len(auxiliary), predictors="random")
    return PilotCase(
        f"double sampling, q = {len(auxiliary)}",
        fit,
        sp.DoubleSamplingPower.from_results,
        "x",
        0.15,
        0.15 * 2 / SD,
        lambda effect, nobs: truth.power(effect, nobs, 0.05, 20_000, RHO),
        {"nobs_total": 20_000},
    )


def _mean(rng, n):
    known = {"population_means": {"z": 0}, "population_size": np.inf}
    return sp.PermutationRegressionEstimator.from_formula("u ~ z", _frame(rng, n), **known).fit()


def _clustered(rng, n):
    data = pd.DataFrame({"psu": np.arange(n) // 2, "y": rng.normal(size=n)})
    data["y"] += rng.normal(size=n)[data["psu"]]
    design = sp.SurveyDesign(psu="psu")
    return sp.PermutationRegressionEstimator.from_formula("y ~ 1", data, design=design).fit()


def _ratio(rng, n):
    data = pd.DataFrame({"x": np.resize([0.0, 1, 2, 3, 4], n)})
    data["y"] = 10 + data["x"] + rng.normal(0, SD, n)
    return sp.RatioOfMeans.from_formula(
        "y ~ x", data, numerator={"x": 4}, denominator={"x": 0}
    ).fit()


def _split(rng, n):
    data = pd.DataFrame(rng.multivariate_normal(np.zeros(3), COV, n), columns=ITEMS)
    data["y"] = data @ SLOPES + rng.normal(size=n)
    return sp.MatrixSampledFIML.from_formula("y ~ a + b + c", FORMS.apply(data, rng=rng)).fit()


def split_case(method, difference):
    truth = sp.MatrixSamplingPower(FORMS, COV, SLOPES, 1, hypothesis="a = 0", method=method)
    return PilotCase(
        f"split questionnaire, {method}",
        _split,
        lambda pilot: sp.MatrixSamplingPower.from_results(
            pilot, "a = 0", design=FORMS, method=method
        ),
        "a",
        difference,
        difference / 0.4,
        truth.power,
    )


PILOTS = [
    _double(["z"]),
    _double(["z", "idle"]),
    PilotCase(
        "finite-population mean",
        _mean,
        sp.PermutationRegressionPower.from_results,
        "mean",
        0.3,
        0.3 / SD,
        lambda effect, nobs: sp.PermutationRegressionPower().power(
            effect, nobs, 0.05, np.inf, RHO**2
        ),
    ),
    PilotCase(
        "cluster survey",
        _clustered,
        sp.SurveyPower.from_results,
        "mean",
        0.2,
        0.2 / np.sqrt(2),
        lambda effect, nobs: sp.SurveyPower().power(effect, nobs, deff=1.5),
        {"df": np.inf},
        {"icc": 0.1, "cost_cluster": 10},
    ),
    PilotCase(
        "ratio",
        _ratio,
        sp.RatioOfMeansPower.from_results,
        "ratio",
        1.5,
        0.15,
        sp.RatioOfMeansPower(
            "y ~ x", [10, 1], SD, {"x": [0, 1, 2, 3, 4]}, {"x": 4}, {"x": 0}
        ).power,
        design={"region": {"x": (0, 4)}},
    ),
    split_case("asymptotic", 0.1),
]


def real_powers(case, pilot, *, in_units=True, assurances=(None, 0.8)):
    """The true power of the pilot's plan for 0.8, at each assurance."""
    planner = case.planner(pilot)
    effect = planner.effect_size_for(case.difference) if in_units else case.effect
    sizes = (
        planner.solve_power(effect, None, 0.05, **case.arguments, power=0.8, assurance=each)
        for each in assurances
    )
    return [case.truth(case.effect, nobs) for nobs in sizes]
