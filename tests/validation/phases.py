"""Three phases on resamples of the NHANES self-reports, against either pair of the phases.

Every row has a rough surrogate, a fifth have the self-report, and 200 of those are weighed.
"""

import itertools

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.inference.estimators import Correlation
from tests.reporting import show

N_ROWS, N_SETS = 5000, 1000


def population():
    """The rough surrogate is the self-reported weight, which ignores height, with added noise."""
    data = sp.datasets.nhanes_selfreport.load_pandas().data.dropna().reset_index(drop=True)
    noise = np.random.default_rng(0).normal(0, 30, len(data))
    told = 703 * data["self_weight_lb"] / data["self_height_in"] ** 2
    columns = {"y": data["bmi"], "obese": data["bmi"] >= 30, "x": data["age"], "z2": told}
    return pd.DataFrame(columns | {"z1": data["self_weight_lb"] + noise}).astype(float)


def draw(people, unequal, rng):
    data = people.iloc[rng.integers(len(people), size=N_ROWS)].reset_index(drop=True)
    data["p2"] = np.where(data["z1"] > 210, 0.4, 0.13) if unequal else 0.2
    data["p3"] = np.where((data["z2"] - 30).abs() < 3, 0.32, 0.14) if unequal else 0.2
    second = rng.random(N_ROWS) < data["p2"]
    data.loc[~(second & (rng.random(N_ROWS) < data["p3"])), ["y", "obese"]] = np.nan
    data.loc[~second, ["z2", "p3"]] = np.nan
    return data.assign(both=data["p2"] * data["p3"], w=1 / data["p2"])


MODELS = {
    "OLS mean": ("y", lambda d, **o: sp.DoubleSamplingOLS.from_formula("y ~ 1", d, **o)),
    "OLS slope": ("y", lambda d, **o: sp.DoubleSamplingOLS.from_formula("y ~ x", d, **o)),
    "Logistic slope": (
        "obese",
        lambda d, **o: sp.DoubleSamplingGLM.from_formula("obese ~ x", d, family="binomial", **o),
    ),
    "Correlation": ("y", lambda d, **o: sp.EstimatorModel(Correlation(), d, ["y", "x"], **o)),
}


def fits(name, data, unequal):
    """With all three phases, without the middle one, and without the first."""
    (column, model), inner = MODELS[name], data.dropna(subset="z2")
    phases = [sp.Phase("z2", prob="p2"), sp.Phase(column, prob="p3")] if unequal else None
    yield model(data, auxiliary="z1 + z2", phases=phases).fit()
    yield model(data, auxiliary="z1", subsample_prob="both" if unequal else None).fit()
    options = {"subsample_prob": "p3", "design": sp.SurveyDesign("w")} if unequal else {}
    yield model(inner, auxiliary="z1 + z2", **options).fit()


def cell(people, name, unequal):
    truth, term = {
        "OLS mean": (people["y"].mean(), "Intercept"),
        "OLS slope": (smf.ols("y ~ x", people).fit().params["x"], "x"),
        "Logistic slope": (smf.logit("obese ~ x", people).fit(disp=0).params["x"], "x"),
        "Correlation": (people["y"].corr(people["x"]), "r"),
    }[name]
    rng, found = np.random.default_rng(0), []
    for _ in range(N_SETS):
        with collect_warnings():
            results = list(fits(name, draw(people, unequal, rng), unequal))
        limits = np.array([each.conf_int().loc[term] for each in results])
        covers = limits[0, 0] <= truth <= limits[0, 1]
        found.append([covers, len(results[0].diagnostics) > 0, *np.diff(limits)[:, 0]])
    covered, warned, *widths = np.mean(found, axis=0)
    return {
        "coverage": 100 * covered,
        "warned": 100 * warned,
        "width over phases 1, 3": widths[0] / widths[1],
        "over phases 2, 3": widths[0] / widths[2],
    }


def study_three_phases():
    people = population()
    rows = [
        {"estimate": name, "unequal": unequal, **cell(people, name, unequal)}
        for name, unequal in itertools.product(MODELS, (False, True))
    ]
    show("Three phases", rows)
    return all(93 <= row["coverage"] <= 97 and max(list(row.values())[-2:]) < 1 for row in rows)
