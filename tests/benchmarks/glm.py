"""The double-sampling GLM against ppi_py, and how it and select_subsample grow with the rows."""

from functools import partial

import numpy as np
from scipy import special

import samplepower as sp
from tests.benchmarks._work import growth, in_turn
from tests.benchmarks.peers import compare
from tests.benchmarks.scaling import peak_over_input
from tests.reporting import show

LABELS = 2000


def labelled(rows, costly_predictor=False):
    """Five predictors, and a surrogate that errs on a tenth of the rows."""
    rng = np.random.default_rng(0)
    exog = rng.standard_normal((rows, 6))
    exog[:, 0] = 1
    endog = (rng.random(rows) < special.expit(exog @ [-0.5, 0.5, 0.3, 0.1, 0, 0])) * 1.0
    if costly_predictor:
        surrogate = exog[:, 1] + 0.5 * rng.standard_normal(rows)
        exog[LABELS:, 1] = np.nan
    else:
        surrogate = np.where(rng.random(rows) < 0.1, 1 - endog, endog)
        endog[LABELS:] = np.nan
    return endog, exog, surrogate


def fitted(arrays):
    return sp.DoubleSamplingGLM(*arrays, "binomial").fit()


def logistic(arrays):
    results = fitted(arrays)
    return results.params, results.bse


def bench_logistic():
    from ppi_py import ppi_logistic_ci

    (endog, exog, z), n = (arrays := labelled(100_000)), LABELS

    def theirs():
        low, high = ppi_logistic_ci(exog[:n], endog[:n], z[:n], exog[n:], z[n:], alpha=0.05)
        return (low + high) / 2, (high - low) / (2 * 1.959964)

    # ppi_py's is another estimator, which differs by a part of its sampling error.
    times = in_turn(partial(logistic, arrays), theirs, rounds=3)
    row, met = compare("Logistic, 100,000 rows, 2,000 labels", *times, "ppi_py", 10, 30, 1.0)
    show("The double-sampling GLM against ppi_py", [row])
    return met


def bench_rows():
    rows = []
    for name, predictor in (("outcome", False), ("predictor", True)):
        small, large = labelled(100_000, predictor), labelled(1_000_000, predictor)
        rows.append(
            {"Work": f"Logistic, costly {name}, 100,000 rows"} | growth(logistic, small, large)
        )
        rows[-1]["Peak memory over input"] = round(peak_over_input(logistic, large), 1)
    show("The double-sampling GLM at ten times the rows", rows)
    return all(row["Growth"] <= 12 and row["Peak memory over input"] <= 3 for row in rows)


def bench_selection():
    small, large = (fitted(labelled(rows)) for rows in (1_000_000, 10_000_000))
    row = {"Work": "Choose 5,000 of 1,000,000 rows"}
    row |= growth(lambda results: results.select_subsample(5000), small, large)
    show("select_subsample at ten times the rows", [row])
    return row["Growth"] <= 12
