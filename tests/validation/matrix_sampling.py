from functools import partial

import numpy as np
import pandas as pd

import samplepower as sp
from tests.cases import SLOPES, TEN_FORMS
from tests.reporting import show

FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"


def simulation_2(rng):
    complete = sp.datasets.big_five.simulate(1000, normal=False, rng=rng)
    return complete, TEN_FORMS.apply(complete, rng=rng), rng.integers(2**32)


def fiml(data, complete=False, **options):
    return sp.MatrixSampledFIML.from_formula(FORMULA, data[not complete]).fit(**options)


def imputed(data, **options):
    return sp.MatrixSampledMI.from_formula(FORMULA, data[1]).fit(rng=data[2], **options)


def tables(estimators):
    study = sp.simulate(simulation_2, estimators, 1200, truth=SLOPES, rng=0, n_jobs=-1)
    table = study.summary().dropna(subset="truth")
    cells = table.apply("{0[mean]:.3f} ({0[sd]:.3f}) {0[coverage]:.1%}".format, axis=1)
    cells = cells.unstack().loc[list(estimators)]
    for name, frame in (("warned", study.warnings), ("failed", study.failures)):
        cells[name] = [int((frame["estimator"] == each).sum()) for each in estimators]
    show("Matrix sampling: mean (standard deviation) and coverage", cells.reset_index())
    return table


def study_fiml():
    """The paper's Tables 4 and 5, for the likelihood."""
    estimators = {"complete data": partial(fiml, complete=True), "FIML": fiml}
    ridge = tables({**estimators, "FIML, ridge=10": partial(fiml, ridge=10)}).loc["FIML, ridge=10"]
    show("With ridge=10", ridge[["bias", "rmse", "coverage"]].reset_index())
    return (
        (ridge["bias"].abs() <= 0.015)
        & (ridge["rmse"] <= 0.1)
        & ridge["coverage"].between(0.93, 0.97)
    ).all()


def study_imputation():
    """The paper's Tables 4 and 5, for imputation. It takes about half an hour of processor time."""
    estimators = {
        f"{method}, {m} imputations": partial(
            imputed, method=method, n_imputations=m, cov_type="nonrobust"
        )
        for method in ("normal", "pmm")
        for m in (5, 50)
    }
    return (tables(estimators)["n_failed"] == 0).all()


SWEEPS = [1, 5, 10, 20, 40, 80]


def trace(method, data):
    slopes = imputed(data, method=method, n_imputations=5, n_sweeps=max(SWEEPS))._fit.trace[..., 1]
    means = {f"mean {s}": slopes[s - 1].mean() for s in SWEEPS}
    return means | {f"variance {s}": slopes[s - 1].var(ddof=1) for s in SWEEPS}


def study_sweeps():
    """The slope of x1, and its variance between imputations, after each number of sweeps."""
    estimators = {method: partial(trace, method) for method in ("pmm", "normal")}
    study = sp.simulate(simulation_2, estimators, 600, rng=1, n_jobs=-1)
    table, rows = study.summary(), []
    for method in estimators:
        for what in ("mean", "variance"):
            found = table.loc[method].loc[[f"{what} {s}" for s in SWEEPS]]
            cells = found.apply("{0[mean]:.4f} ({0[mean_mcse]:.4f})".format, axis=1)
            rows.append({"sweeps": f"{method}: {what}", **dict(zip(SWEEPS, cells, strict=True))})
    show("Matrix sampling: imputation against the number of sweeps", rows)
    at_default, later = (table.xs(f"mean {s}", level=1)["mean"] for s in (40, 80))
    return (abs(at_default - later) < 0.01).all()


def interaction(nobs, rng):
    data = pd.DataFrame(rng.normal(size=(nobs, 3)), columns=["a", "b", "y"])
    data["y"] += data.a + data.a * data.b
    return sp.MatrixDesign([["a", "b"], ["a"], ["b"]]).apply(data, rng=rng)


def study_interaction():
    def fit(data, **options):
        return sp.MatrixSampledFIML.from_formula("y ~ a * b", data).fit(**options)

    rows, estimators = [], {"default": fit, "nonrobust": partial(fit, cov_type="nonrobust")}
    for nobs in (600, 3000):
        truth = {"a": 1, "a:b": 1}
        table = sp.simulate(
            partial(interaction, nobs), estimators, 2000, truth=truth, rng=0, n_jobs=-1
        ).summary()
        coverage = 100 * table["coverage"].dropna()
        rows.append({"rows": nobs, **{": ".join(key): value for key, value in coverage.items()}})
    show("Matrix sampling: coverage in % with an incomplete product", rows)
    return np.min([rows[-1]["default: a"], rows[-1]["default: a:b"]]) >= 93
