from functools import partial

import numpy as np
import pandas as pd

import samplepower as sp
from tests.reporting import show

DESIGN = sp.SurveyDesign("w", "stratum", "psu")


def cluster_sample(per_stratum, rng):
    """Ten strata of PSUs of 25. A row with a positive error is thrice as likely to be sampled."""
    count = 10 * per_stratum
    psu = np.repeat(np.arange(count), 25)
    high = rng.uniform(size=len(psu)) < 0.75
    error = np.abs(rng.normal(size=len(psu))) * np.where(high, 1, -1)
    x, v = 0.9 * rng.normal(size=(2, len(psu))) + 0.4 * rng.normal(size=(2, count))[:, psu]
    y = 5 + 0.5 * x + 0.3 * v + error + 0.3 * rng.normal(size=count)[psu]
    data = pd.DataFrame({"y": y, "x": x, "v": v, "z": y + 0.6 * rng.normal(size=len(psu))})
    data = data.assign(
        psu=psu, stratum=psu % 10, w=np.where(high, 10, 30), p=np.where(data.z > 5, 0.25, 0.4)
    )
    split = sp.MatrixDesign([["x", "v"], ["x"], ["v"]], [2, 1, 1]).apply(data, rng=rng)
    return data, data.assign(y=data.y.where(rng.uniform(size=len(psu)) < data.p)), split


def estimators():
    formula, points = "y ~ x + v", {"numerator": {"x": 1, "v": 0}, "denominator": {"x": 0, "v": 0}}
    return {
        "double sampling": lambda d: sp.DoubleSamplingOLS.from_formula(
            formula, d[1], auxiliary="z", subsample_prob="p", design=DESIGN
        ).fit(),
        "FIML": lambda d: sp.MatrixSampledFIML.from_formula(formula, d[2], design=DESIGN).fit(),
        "matching": lambda d: sp.MatrixSampledMI.from_formula(formula, d[2], design=DESIGN).fit(
            n_imputations=10, n_sweeps=6, rng=len(d[1].dropna())
        ),
        "calibrated mean": lambda d: sp.PermutationRegressionEstimator.from_formula(
            "y ~ x", d[0], population_means={"x": 0}, design=DESIGN
        ).fit(),
        "ratio": lambda d: sp.RatioOfMeans.from_formula(
            formula, d[0], design=DESIGN, **points
        ).fit(),
    }


def study_coverage():
    truth, found = {"Intercept": 5, "x": 0.5, "mean": 5, "ratio": 1.1}, {}
    for per_stratum in (3, 6):
        study = sp.simulate(
            partial(cluster_sample, per_stratum), estimators(), 2500, truth=truth, rng=0, n_jobs=-1
        )
        found[f"{10 * per_stratum} PSUs"] = 100 * study.summary()["coverage"].dropna()
    table = pd.DataFrame(found).round(1)
    show("Surveys: coverage in % of 95% intervals, with informative weights", table.reset_index())
    return table.stack().between(93, 97).all()


NULLS = np.array([0.0, 1, 2.5, 4])


def covered(ratio, df, data):
    """Whether each band holds the true power at every null value. The true variance is 1."""
    truth = sp.PowerCurve(0, 1, ratio).power(NULLS)
    estimate, variance, joint = data[0], data[1], np.diag([data[1], 2 * data[1] ** 2 / df])
    # Without a ratio, the test uses the estimated variance itself.
    curves = [sp.PowerCurve(estimate, v, ratio, df, joint_cov=joint) for v in (1, variance)]
    found = {}
    for method in ("known-variance", "independent", "bonferroni", "scheffe"):
        band = curves[method != "known-variance"].conf_int(NULLS, method=method)
        found[method] = ((band["lower"] - 1e-12 <= truth) & (truth <= band["upper"] + 1e-12)).all()
    return found


def study_bands():
    rows = []
    for df, ratio in [(10, 0.5), (31, 0.5), (31, 2), (31, None), (100, 0.5)]:
        generate = partial(lambda df, rng: (rng.normal(), rng.chisquare(df) / df), df)
        study = sp.simulate(
            generate, {"bands": partial(covered, ratio, df)}, 3000, rng=df, n_jobs=-1
        )
        rows.append(
            {
                "df": df,
                "test's variance": ratio or "the estimated one",
                **(100 * study.summary()["mean"]["bands"]).round(1),
            }
        )
    show("Power curves: % of 95% bands that hold the true power at four null values at once", rows)
    return min(pd.DataFrame(rows).iloc[:, 2:].min()) >= 95 - 2.5 * 100 * np.sqrt(0.0475 / 3000)
