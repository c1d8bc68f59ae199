"""Coverage of estimators that a user defines, on resamples of the NHANES self-reports."""

import itertools

import numpy as np
import pandas as pd

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.inference.estimators import F1, Correlation, Gini, Median
from tests.reporting import show

N_ROWS, N_SETS = 2000, 1000


def population():
    data = sp.datasets.nhanes_selfreport.load_pandas().data.dropna()
    told = 703 * data["self_weight_lb"] / data["self_height_in"] ** 2
    bmi = data["weight_kg"] / (data["height_cm"] / 100) ** 2
    columns = {"y": bmi, "x": data["age"], "told": told, "truth": bmi >= 30, "guess": told >= 30}
    return pd.DataFrame(columns).astype(float).reset_index(drop=True)


STUDIES = {
    "correlation": (Correlation(), ["y", "x"]),
    "Gini": (Gini(), ["y"]),
    "median": (Median(), ["y"]),
    "F1": (F1(), ["truth", "guess"]),
}


def cell(people, name, nobs, auxiliary):
    (estimator, columns), rng = STUDIES[name], np.random.default_rng(0)
    arrays = {column: people[column].to_numpy() for column in columns}
    truth, found = np.ravel(estimator.fit(arrays, np.ones(len(people))))[0], []
    for _ in range(N_SETS):
        data = people.iloc[rng.integers(len(people), size=N_ROWS)].reset_index(drop=True)
        data = data.assign(noise=rng.normal(size=N_ROWS))
        data.loc[nobs:, columns[0]] = np.nan
        with collect_warnings() as said:
            results = sp.EstimatorModel(estimator, data, columns, auxiliary=auxiliary).fit()
        low, high = results.conf_int().iloc[0]
        errors = results.params.iloc[0] - truth, results.subsample_params.iloc[0] - truth
        found.append((low <= truth <= high, bool(said), *np.square(errors)))
    covered, warned, ours, alone = np.mean(found, axis=0)
    return 100 * covered, 100 * warned, ours / alone


def study_coverage():
    """Coverage, the share of fits that warn, and the mean squared error over the subsample's."""
    people, rows = population(), []
    for name, auxiliary, nobs in itertools.product(STUDIES, ("told", "noise"), (50, 150, 500)):
        figures = zip(
            ("coverage", "warned", "MSE ratio"), cell(people, name, nobs, auxiliary), strict=True
        )
        rows.append({"estimator": name, "surrogate": auxiliary, "n": nobs, **dict(figures)})
    show("Estimators of the user's own", rows)
    return all(row["coverage"] >= 92 for row in rows if row["n"] >= 150)
