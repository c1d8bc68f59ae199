"""How the time to select a sample grows with the frame."""

from functools import partial

import numpy as np
import pandas as pd

from samplepower import select_sample
from tests.benchmarks._work import growth
from tests.reporting import show

REQUESTS = {
    "50 strata": {"strata": "region"},
    "50 strata, Neyman": {"strata": "region", "proxy": "size"},
    "By size": {"size": "size"},
    "By size, within 50 strata": {"strata": "region", "size": "size"},
}


def population(rows):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"size": rng.lognormal(0, 2, rows), "region": rng.integers(50, size=rows)})


def bench_growth():
    frames = population(1_000_000), population(10_000_000)
    rows = [
        {"Choose 1,000 of 1,000,000 rows": name}
        | growth(partial(select_sample, nobs=1000, **options), *frames)
        for name, options in REQUESTS.items()
    ]
    show("Selection from ten times the rows", rows)
    return all(row["Growth"] <= 12 for row in rows)
