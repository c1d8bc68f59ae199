"""How time and memory grow."""

import tracemalloc

import numpy as np

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.benchmarks import _work
from tests.benchmarks._work import WORK, growth, shown, timed
from tests.reporting import show


def peak_over_input(call, data):
    """The most memory that the call holds at once, as a multiple of its input's."""
    parts = data if isinstance(data, tuple) else [column.to_numpy() for _, column in data.items()]
    tracemalloc.start()
    with collect_warnings():
        call(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / sum(part.nbytes for part in parts)


def mean_with_population(population):
    formula = _work.formula_of(population)
    return sp.PermutationRegressionEstimator.from_formula(
        formula, population[:500], population=population
    ).fit()


def bench_rows():
    frame = _work.Work(
        lambda rows: _work.regression_frame(rows, 3), mean_with_population, 1_000_000
    )
    rows = []
    for name, work in {**WORK, "Population frame, 1,000,000 rows": frame}.items():
        small, large = work.make(work.rows), work.make(10 * work.rows)
        rows.append({"Work": name} | growth(work.run, small, large))
        rows[-1]["Peak memory over input"] = round(peak_over_input(work.run, large), 1)
    show("Ten times the rows", rows)
    # Matching keeps a donor for each missing value in each of its 50 imputations.
    limits = [8 if row["Work"].startswith("Matching") else 3 for row in rows]
    return all(
        row["Growth"] <= 12 and row["Peak memory over input"] <= limit
        for row, limit in zip(rows, limits, strict=True)
    )


def bench_predictors():
    work = {
        "FIML, 20 forms, 10,000 rows": (lambda p: _work.twenty_forms(10_000, p), _work.fiml),
        "Matching, 20 forms, 1,000 rows": (lambda p: _work.twenty_forms(1_000, p), _work.matching),
        "Double sampling, 100,000 rows": (
            lambda p: _work.double_sample(100_000, p),
            _work.double_sampling,
        ),
        "Calibrated mean, 100,000 rows": (
            lambda p: _work.regression_frame(100_000, p),
            _work.calibrated,
        ),
    }
    rows, finite = [], True
    for name, (make, run) in work.items():
        rows.append({"Predictors": name})
        for p in (6, 12, 24, 48, 96):
            data = make(p)
            seconds, answer = timed(lambda run=run, data=data: run(data), runs=3, patience=2)
            rows[-1][p], finite = shown(seconds), finite and np.isfinite(answer).all()
    show("More predictors", rows)
    return finite
