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


def study_four_groups(n_reps=1500):
    """Three treatments over a control, in 8, 5, 6 and 10 simulated normal rows."""
    sizes, means = [8, 5, 6, 10], np.array([10, 12, 9, 15])
    exog, truth, rows = np.repeat(np.eye(4), sizes, axis=0), means[1:] / means[0], []
    for sds, cov_type in [
        ([2] * 4, "nonrobust"),
        ([1, 4, 2, 1], "nonrobust"),
        ([1, 4, 2, 1], "HC2"),
    ]:
        rng, found = np.random.default_rng(0), []
        for _ in range(n_reps):
            endog = rng.normal(exog @ means, exog @ sds)
            results = sp.RatioOfMeans(endog, exog, np.eye(4)[1:], np.eye(4)[0]).fit(
                cov_type=cov_type
            )
            # A set covers exactly when its test does not reject, and the tests are quicker.
            kept = [
                results.t_test((np.eye(3), truth), alternative=side, simultaneous=joint).pvalue
                > 0.05
                for joint in (False, True)
                for side in ("two-sided", "smaller")
            ]
            found.append([kept[0][0], kept[1][0], kept[2].all(), kept[3].all()])
        names = ["First ratio", "Its upper limit", "All three", "All upper limits"]
        rates = dict(zip(names, 100 * np.mean(found, axis=0), strict=True))
        rows.append({"Standard deviations": str(sds), "cov_type": cov_type, **rates})
    show("Ratio of means: coverage in % in four groups", rows)
    return all(93 <= rows[i][name] <= 97 for i in (0, 2) for name in names)
