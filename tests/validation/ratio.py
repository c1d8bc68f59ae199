from functools import partial

import numpy as np

import samplepower as sp
from tests.reporting import show

X = [0, 1, 2, 5, 7, 10]
EXOG = np.column_stack([np.ones(6), X])


def outcomes(truth, null, endog):
    results = sp.RatioOfMeans(endog, EXOG, [1, 10], [1, 0]).fit()
    found, (low, high) = results.conf_set(), results.conf_int(method="delta").iloc[0]
    return {
        "Fieller coverage": truth in found,
        "delta coverage": low <= truth <= high,
        "unbounded": found.kind != "interval",
        "power": float(results.t_test(([[1]], null)).pvalue < 0.05),
    }


def study_six_runs():
    """A line through six runs with sigma = 1; the ratio of its ends, tested against 1."""
    rows, met = [], True
    for denominator in (10, 2, 0.1):
        planner = sp.RatioOfMeansPower("x", [denominator, 0.4], 1, {"x": X}, {"x": 10}, {"x": 0})
        generate = partial(lambda mean, rng: mean + rng.normal(size=6), EXOG @ [denominator, 0.4])
        study = sp.simulate(
            generate, {"fit": partial(outcomes, planner.ratio, 1)}, 20_000, rng=0, n_jobs=-1
        )
        found = study.summary()["mean"]["fit"]
        planned = {
            "prob_unbounded": planner.prob_unbounded(6),
            "planned power": planner.power(planner.ratio - 1, 6),
        }
        rows.append({"denominator": denominator, **found, **planned})
        met &= abs(found["Fieller coverage"] - 0.95) < 3 * np.sqrt(0.0475 / 20_000)
        met &= abs(found["power"] - planned["planned power"]) <= 0.01
    show("Ratio of means: six runs", rows)
    return met
