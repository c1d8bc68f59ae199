"""The benchmarked work: simulated data, and our call on them."""

import itertools
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.cases import TEN_FORMS


def timed(call, runs=7, patience=20.0):
    """The median time after a warm-up, and the last result. Slow calls are repeated less."""
    times, started = [], time.perf_counter()
    with collect_warnings():
        while len(times) <= runs and (len(times) < 2 or time.perf_counter() - started < patience):
            start = time.perf_counter()
            result = call()
            times.append(time.perf_counter() - start)
    return statistics.median(times[1:]), result


def in_turn(*calls, rounds=7):
    """``timed`` for each call, taking turns so that a slow spell of the machine hits them all."""
    return medians([[timed(call, runs=3, patience=1) for call in calls] for _ in range(rounds)])


def medians(rounds):
    """Each side's median time and last result, from rounds of such pairs."""
    return [
        (statistics.median(seconds for seconds, _ in each), each[-1][1])
        for each in zip(*rounds, strict=True)
    ]


def shown(seconds):
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def growth(call, small, large, rounds=9):
    """A table row on how the time grows from ``small`` to ``large``, which has ten times the rows.

    Each round sets ten small calls around one large one, so a slow spell hits them both.
    """

    def spent(data, times):
        start = time.perf_counter()
        for _ in range(times):
            call(data)
        return time.perf_counter() - start

    with collect_warnings():
        found = [(spent(small, 5), spent(large, 1), spent(small, 5)) for _ in range(1 + rounds)]
    before, long, after = np.transpose(found[1:])
    short = (before + after) / 10
    return {
        "Time": shown(np.median(short)),
        "At ten times the rows": shown(np.median(long)),
        "Growth": round(float(np.median(long / short)), 1),
    }


@dataclass(frozen=True)
class Work:
    make: Callable
    run: Callable
    rows: int


def regression_frame(rows, p):
    rng = np.random.default_rng(0)
    x = 0.85 * rng.standard_normal((rows, p)) + 0.5 * rng.standard_normal((rows, 1))
    frame = pd.DataFrame({f"x{j + 1}": x[:, j] for j in range(p)})
    return frame.assign(y=x[:, :3] @ [0.3, 0.2, 0.1][:p] + rng.standard_normal(rows))


def formula_of(frame):
    return "y ~ " + " + ".join(name for name in frame if name.startswith("x"))


def ten_forms(rows):
    return TEN_FORMS.apply(sp.datasets.big_five.simulate(rows, rng=0), rng=0)


def twenty_forms(rows, p=30):
    """Six blocks of predictors, three to a form."""
    frame = regression_frame(rows, p)
    blocks = {f"block {j}": list(frame.columns[j:p:6]) for j in range(6)}
    return sp.MatrixDesign(itertools.combinations(blocks, 3), blocks=blocks).apply(frame, rng=0)


def scattered(rows):
    frame = regression_frame(rows, 20)
    return frame.mask(np.random.default_rng(1).uniform(size=frame.shape) < 0.2)


def fiml(frame):
    results = sp.MatrixSampledFIML.from_formula(formula_of(frame), frame).fit()
    return results.params, results.bse


def matching(frame):
    model = sp.MatrixSampledMI.from_formula(formula_of(frame), frame)
    results = model.fit(method="pmm", n_imputations=50, n_sweeps=5, rng=0)
    return results.params, results.bse


def double_sample(rows, p=10):
    rng = np.random.default_rng(0)
    exog = rng.standard_normal((rows, p + 1))
    exog[:, 0] = 1
    surrogate = 0.3 * exog[:, 1] + rng.standard_normal(rows)
    endog = surrogate + 0.5 * rng.standard_normal(rows)
    endog[rows // 100 :] = np.nan
    return endog, exog, surrogate


def double_sampling(arrays):
    results = sp.DoubleSamplingOLS(*arrays).fit(cov_type="HC1")
    return results.params, results.bse


def calibrated(frame):
    means = {name: 0.0 for name in frame if name != "y"}
    model = sp.PermutationRegressionEstimator.from_formula(
        formula_of(frame), frame, population_means=means, population_size=100 * len(frame)
    )
    results = model.fit(cov_type="linearized")
    return results.params, results.bse


WORK = {
    "FIML, ten forms, 1,000 rows": Work(ten_forms, fiml, 1_000),
    "FIML, ten forms, 100,000 rows": Work(ten_forms, fiml, 100_000),
    "FIML, 30 predictors, 20 forms, 10,000 rows": Work(twenty_forms, fiml, 10_000),
    "FIML, 20 predictors, 20% missing, 5,000 rows": Work(scattered, fiml, 5_000),
    "Matching, 50 imputations, 5 sweeps, 1,000 rows": Work(ten_forms, matching, 1_000),
    "Double sampling, HC1, 1,000,000 rows": Work(double_sample, double_sampling, 1_000_000),
    "Calibrated mean, 10 auxiliaries, 100,000 rows": Work(
        lambda rows: regression_frame(rows, 10), calibrated, 100_000
    ),
}
