"""Each family beside the tool that a user would pick instead, on the same data in one run."""

import os
import subprocess
import tempfile
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import samplepower as sp
from tests.benchmarks._work import (
    WORK,
    formula_of,
    in_turn,
    medians,
    regression_frame,
    shown,
    timed,
)
from tests.reporting import show


def _take_turns(ours, r, rounds=15, patience=30):
    """Our median time and R's, each with its answer. R times itself."""

    def theirs():
        print(file=r.stdin, flush=True)
        seconds, *values = map(float, r.stdout.readline().split())
        return seconds, np.reshape(values, (2, -1))

    theirs()
    found = []
    while len(found) < rounds and sum(seconds for _, (seconds, _) in found) < patience:
        found.append((timed(ours, runs=3), theirs()))
    return medians(found)


@contextmanager
def _one_core():
    """Keep us and R on one core where the system allows, since virtual cores slow down apart."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def in_r(task):
    def run(ours, frame):
        with _one_core(), tempfile.TemporaryDirectory() as folder:
            frame.to_csv(Path(folder) / "data.csv", index=False)
            command = ["Rscript", Path(__file__).with_suffix(".R"), task, Path(folder) / "data.csv"]
            pipe = subprocess.PIPE
            with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as r:
                return _take_turns(partial(ours, frame), r)

    return run


def ppi(ours, arrays):
    from ppi_py import ppi_ols_ci

    (endog, exog, surrogate), n = arrays, len(arrays[0]) // 100

    def run():
        low, high = ppi_ols_ci(
            exog[:n], endog[:n], surrogate[:n], exog[n:], surrogate[n:], alpha=0.05
        )
        return (low + high) / 2, (high - low) / (2 * 1.959964)

    return in_turn(partial(ours, arrays), run, rounds=3)


def svy_mean(ours, frame):
    import polars
    import svy

    table = polars.from_pandas(frame.assign(w=100.0, one=1.0, size=100.0 * len(frame)))
    controls = {"one": 100.0 * len(frame), **{name: 0.0 for name in frame if name != "y"}}

    def run():
        sample = svy.Sample(table, svy.Design(wgt="w", pop_size="size"))
        (found,) = sample.weighting.calibrate(controls=controls).estimation.mean("y").estimates
        return [found.est], [found.se]

    return in_turn(partial(ours, frame), run)


def compare(name, ours, theirs, peer, must, aim, tolerance):
    """``tolerance`` is in standard errors, for both the estimates and the errors."""
    (our_time, answer), (their_time, expected) = ours, theirs
    gap = np.max(np.abs(np.asarray(answer) - np.asarray(expected)) / np.asarray(answer)[1])
    ratio = their_time / our_time
    row = {"Work": name, "Against": peer, "Ours": shown(our_time), "Theirs": shown(their_time)}
    row |= {"Ratio": f"{ratio:.3g}", "Must": must, "Aim": aim, "Largest gap": f"{gap:.1g}"}
    return row, ratio >= must and gap <= tolerance


def replicated_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"y": rng.normal(size=100_000), "w": rng.uniform(50, 150, 100_000)})
    factors = rng.choice([0.5, 1.5], (100_000, 80)) * frame[["w"]].to_numpy()
    return frame.join(pd.DataFrame(factors).add_prefix("r"))


def replicated_mean(frame):
    design = sp.ReplicateDesign("w", list(frame.columns[2:]), "fay", fay=0.5)
    results = sp.PermutationRegressionEstimator.from_formula("y ~ 1", frame, design=design).fit()
    return results.params, results.bse


def bench_fits():
    # lavaan stops short of the maximum, imputation is random, and ppi_py is another estimator.
    lavaan = [("lavaan", in_r("lavaan"), 0.05)]
    peers = [
        (lavaan, 30, 100),
        (lavaan, 30, 100),
        (lavaan, 15, 50),
        (lavaan, 10, 50),
        ([("mice", in_r("mice"), 0.6)], 10, 30),
        ([("ppi_py", ppi, 0.3)], 20, 50),
        ([("R survey", in_r("calibrate"), 1e-6), ("svy", svy_mean, 1e-3)], 3, 10),
    ]
    found = []
    for (name, work), (rivals, must, aim) in zip(WORK.items(), peers, strict=True):
        data = work.make(work.rows)
        for peer, run, gap in rivals:
            found.append(compare(name, *run(work.run, data), peer, must, aim, gap))
    ours, theirs = in_r("replicates")(replicated_mean, replicated_frame())
    found.append(
        compare("Mean, 80 replicates, 100,000 rows", ours, theirs, "R survey", 5, "-", 1e-6)
    )
    show("Fits against the peers", [row for row, _ in found])
    return all(met for _, met in found)


def bench_formula():
    """Double sampling from a formula, against least squares on the same frame."""
    frame, rows = regression_frame(1_000_000, 10), []
    frame["z"] = frame["y"] + np.random.default_rng(1).standard_normal(len(frame))
    for n in (10_000, 1_000_000):
        data = frame.assign(y=frame["y"][:n])
        (ours, _), (theirs, _) = in_turn(
            lambda d=data: (
                sp.DoubleSamplingOLS.from_formula(formula_of(d), d, auxiliary="z").fit().bse
            ),
            lambda d=data: smf.ols(formula_of(d), d).fit().bse,
        )
        rows.append(
            {
                "Outcomes": f"{n:,}",
                "Ours": shown(ours),
                "smf.ols": shown(theirs),
                "Ratio": theirs / ours,
            }
        )
    show("Double sampling from a formula, 1,000,000 rows and 10 predictors", rows)
    return all(row["Ratio"] >= 1 for row in rows)
