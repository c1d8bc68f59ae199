"""DoubleSamplingStats against ppi_py, and how its time and memory grow."""

from functools import partial

import numpy as np
import pandas as pd

import samplepower as sp
from tests.benchmarks._work import growth, in_turn, shown
from tests.reporting import show

LABELS = 2000


def labelled(rows):
    rng = np.random.default_rng(0)
    z, noise = rng.standard_normal((2, rows))
    y = np.where(rng.permutation(rows) < LABELS, z + noise, np.nan)
    return pd.DataFrame({"y": y, "z": z, "g": rng.integers(200, size=rows)})


def ours(method, data, *arguments, **options):
    return getattr(sp.DoubleSamplingStats(data, "z"), method)(*arguments, **options).conf_int()


def split(data):
    """The three arrays that ppi_py takes."""
    y, z = data["y"].to_numpy(), data["z"].to_numpy()
    known = ~np.isnan(y)
    return y[known], z[known], z[~known]


def bench_against_ppi():
    from ppi_py import ppi_mean_ci, ppi_quantile_ci

    data, few = labelled(1_000_000), labelled(20_000)
    arrays, mean = split(data), partial(ours, "mean", data, "y")
    # ppi_py's quantile builds matrices of the rows by 5,000, each of 40 GB for a million rows.
    work = {
        "Mean, both from the frame": (mean, lambda: ppi_mean_ci(*split(data), alpha=0.05)),
        "Mean, ppi_py from its arrays": (mean, lambda: ppi_mean_ci(*arrays, alpha=0.05)),
        "Median, ppi_py on 20,000 rows only": (
            partial(ours, "quantile", data, "y"),
            lambda: ppi_quantile_ci(*split(few), 0.5, alpha=0.05),
        ),
    }
    rows = []
    for name, calls in work.items():
        (own, _), (theirs, _) = in_turn(*calls, rounds=3 if "Median" in name else 25)
        times = {"Ours": shown(own), "Theirs": shown(theirs), "Times faster": theirs / own}
        rows.append({"Work": name} | times)
    show("A million rows and 2,000 labels, against ppi_py", rows)
    return min(rows[0]["Times faster"], rows[2]["Times faster"]) >= 1


def bench_rows():
    small, large = labelled(100_000), labelled(1_000_000)
    work = {
        "200 domain means": lambda data: ours("mean", data, "y", by="g"),
        "Metrics": lambda data: ours("classification", data, "I(y > 0)", "I(z > 0)"),
        "Metrics and AUC": lambda data: ours("classification", data, "I(y > 0)", "I(z > 0)", "z"),
        "One sort of the scores": lambda data: np.argsort(data["z"].to_numpy()),
    }
    rows = [{"Work": name} | growth(call, small, large, rounds=5) for name, call in work.items()]
    show("DoubleSamplingStats on 100,000 rows", rows)
    return all(row["Growth"] <= 14 for row in rows[:-1])
