from functools import partial

import numpy as np
import statsmodels.api as sm

import samplepower as sp
from tests.reporting import show

ADULTS = sp.datasets.nhanes_selfreport.load_pandas().data
EXOG = sm.add_constant(ADULTS[["age", "female"]]).to_numpy(float)
BMI = ADULTS["bmi"].to_numpy()
REPORTED = (703.07 * ADULTS["self_weight_lb"] / ADULTS["self_height_in"] ** 2).to_numpy()
TRUTH = sm.OLS(BMI, EXOG).fit().params


def judged(low, high):
    names = ["age", "female"]
    covers = {
        f"{name} coverage": 100 * (low[j] <= TRUTH[j] <= high[j]) for j, name in enumerate(names, 1)
    }
    return covers | {f"{name} width": high[j] - low[j] for j, name in enumerate(names, 1)}


def ours(cov_type, n, rows):
    endog = np.where(np.arange(len(rows)) < n, BMI[rows], np.nan)
    results = sp.DoubleSamplingOLS(endog, EXOG[rows], REPORTED[rows]).fit(cov_type=cov_type)
    return judged(*results.conf_int().to_numpy().T)


def theirs(n, rows):
    from ppi_py import ppi_ols_ci

    a, b = rows[:n], rows[n:]
    return judged(*ppi_ols_ci(EXOG[a], BMI[a], REPORTED[a], EXOG[b], REPORTED[b], alpha=0.05))


def study_nhanes():
    """Resample the adults, keep measured BMI for n of them, and aim at the fit to all."""
    rows = []
    for n in (30, 100, 300):
        estimators = {
            "nonrobust": partial(ours, "nonrobust", n),
            "HC3": partial(ours, "HC3", n),
            "ppi_py": partial(theirs, n),
        }
        study = sp.simulate(
            lambda rng: rng.integers(len(BMI), size=len(BMI)), estimators, 2000, rng=n, n_jobs=-1
        )
        table = study.summary()["mean"]
        rows += [{"n": n, "method": name, **table[name]} for name in estimators]
    show("Double sampling against ppi_py on NHANES: 95% intervals", rows)
    return all(
        min(row["age coverage"], row["female coverage"]) >= 93
        for row in rows
        if row["method"] != "ppi_py"
    )
