"""Survey statistics beside svy, from a pandas frame to standard errors, on simulated data."""

from functools import partial

import numpy as np
import pandas as pd

import samplepower as sp
from tests.benchmarks._work import in_turn
from tests.benchmarks.peers import compare
from tests.reporting import show

REPLICATES = [f"r{j}" for j in range(1, 81)]
PREDICTORS = [f"x{j}" for j in range(1, 6)]
REPLICATED = sp.ReplicateDesign("w", REPLICATES, "fay", fay=0.5)
CLUSTERED = sp.SurveyDesign("w", "stratum", "psu")


def _variables(rows, rng):
    frame = pd.DataFrame(rng.normal(size=(rows, 5)), columns=PREDICTORS)
    y = 0.3 * frame.x1 + 0.2 * frame.x2 + rng.normal(size=rows)
    return frame.assign(
        y=y, b=1.0 * (y > 0.5), g=rng.integers(50, size=rows), w=rng.uniform(50, 150, rows)
    )


def replicated_frame(rows=200_000):
    rng = np.random.default_rng(0)
    frame = _variables(rows, rng)
    weights = rng.choice([0.5, 1.5], (80, rows)) * frame.w.to_numpy()
    return frame.join(pd.DataFrame(weights.T, columns=REPLICATES))


def clustered_frame(rows=1_000_000):
    rng = np.random.default_rng(0)
    psu = rng.integers(2000, size=rows)
    return _variables(rows, rng)[["y", "g", "w"]].assign(stratum=psu // 20, psu=psu)


def figures(*fits):
    return [np.concatenate([getattr(fit, name) for fit in fits]) for name in ("params", "bse")]


def our_means(by, frame):
    return figures(sp.SurveyStats(frame, REPLICATED).mean("y", by=by))


def our_finite_population_means(frame):
    model = sp.PermutationRegressionEstimator
    return figures(model.from_formula("y ~ 1", frame, design=REPLICATED, by="g").fit())


def our_regression(outcome, family, frame):
    formula = f"{outcome} ~ {' + '.join(PREDICTORS)}"
    return figures(
        sp.SurveyGLM.from_formula(formula, frame, design=REPLICATED, family=family).fit()
    )


def our_report(frame):
    stats = sp.SurveyStats(frame, CLUSTERED)
    return figures(stats.mean("y"), stats.mean("y", by="g"), stats.quantile("y", 0.5))


def _sample(frame):
    import polars
    import svy

    if "psu" in frame:
        design = svy.Design(wgt="w", stratum="stratum", psu="psu")
    else:
        replicates = svy.RepWeights(method="brr", prefix="r", n_reps=80, fay_coef=0.5)
        design = svy.Design(wgt="w", rep_wgts=replicates)
    return svy.Sample(polars.from_pandas(frame), design)


def _svy_figures(*answers):
    found = [
        each
        for answer in answers
        for each in sorted(answer.estimates, key=lambda x: int((x.by_level or [0])[0]))
    ]
    return [x.est for x in found], [x.se for x in found]


def svy_means(by, frame):
    options = {"by": by, "method": "replication", "variance_center": "estimate"}
    return _svy_figures(_sample(frame).estimation.mean("y", **options))


def svy_regression(outcome, family, frame):
    fit = _sample(frame).glm.fit(outcome, x=PREDICTORS, family=family, method="replication")
    return [x.est for x in fit.coefs], [x.se for x in fit.coefs]


def svy_report(frame):
    estimation = _sample(frame).estimation
    return _svy_figures(estimation.mean("y"), estimation.mean("y", by="g"), estimation.median("y"))


def jobs():
    """Each job's name, frame, our call, svy's, the floor, the aim and the tolerance."""
    frame, size = replicated_frame(), "200,000 rows, 80 replicates"
    for name, by in (("One mean", None), ("50 domain means", "g")):
        yield f"{name}, {size}", frame, partial(our_means, by), partial(svy_means, by), 1, 2, 1e-6
    name = f"50 domain means by PermutationRegressionEstimator, {size}"
    yield name, frame, our_finite_population_means, partial(svy_means, "g"), 0.714, "-", 1e-6
    # svy centres a regression's replicates on their mean, and interpolates a median's interval.
    for name, model in (("Linear", ("y", "gaussian")), ("Logistic", ("b", "binomial"))):
        calls = partial(our_regression, *model), partial(svy_regression, *model)
        yield f"{name} regression, 5 predictors, {size}", frame, *calls, 1, 3, 0.03
    name = "Mean, 50 domain means and a median, 1,000,000 rows in 2,000 PSUs"
    yield name, clustered_frame(), our_report, svy_report, 1, 2, 0.01


def bench_surveys():
    found = [
        compare(name, *in_turn(partial(ours, frame), partial(theirs, frame)), "svy", *goals)
        for name, frame, ours, theirs, *goals in jobs()
    ]
    show("Surveys against svy", [row for row, _ in found])
    return all(met for _, met in found)
