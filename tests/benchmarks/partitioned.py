"""Fits to simulated Parquet files, against Dask's own time to read and sum the same columns.

Each job runs in a fresh process on the threaded scheduler, so its peak memory is its own. Set
``ROWS`` in the environment for a smaller run.
"""

import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import samplepower as sp
from tests.reporting import show

ROWS, PER_FILE, MEASURED = int(os.environ.get("ROWS", 100_000_000)), 1_000_000, 5_000
MEMORY, AIM = 2_000, 3
TRUTH = [1.0, 0.5, -0.3]


def write(folder):
    for number in range(ROWS // PER_FILE):
        rng = np.random.default_rng(number)
        x1, x2, noise, error = rng.standard_normal((4, PER_FILE))
        y = TRUTH[0] + TRUTH[1] * x1 + TRUTH[2] * x2 + noise
        seen = rng.random(PER_FILE) < MEASURED / ROWS
        frame = pd.DataFrame(
            {"x1": x1, "x2": x2, "z": y + error / 2, "y": np.where(seen, y, np.nan)}
        )
        frame["event"] = np.where(seen, y > 1, np.nan)
        frame.to_parquet(Path(folder) / f"{number:04}.parquet", use_dictionary=False)


def fit(model, outcome="y", options=None, **arguments):
    def job(frame):
        formula = f"{outcome} ~ x1 + x2"
        results = model.from_formula(formula, frame, auxiliary="z", **arguments).fit(
            **options or {}
        )
        if outcome == "y":
            assert (np.abs(results.params - TRUTH) < 5 * results.bse).all()
        return results.cov_type

    return job


def read_and_sum(frame):
    frame[["x1", "x2", "z", "y"]].sum().compute()


def population(frame):
    sample = frame.partitions[0][["x1", "x2", "z", "y"]].head(500).eval("y = z + x1 * x2")
    sp.PermutationRegressionEstimator.from_formula(
        "y ~ x1 + x2 + z", sample, population=frame
    ).fit()


JOBS = {
    "Dask reads and sums": read_and_sum,
    "DoubleSamplingOLS": fit(sp.DoubleSamplingOLS),
    "DoubleSamplingOLS, HC3": fit(sp.DoubleSamplingOLS, options={"cov_type": "HC3"}),
    "DoubleSamplingGLM, binomial": fit(sp.DoubleSamplingGLM, "event", family="binomial"),
    "MatrixSampledFIML": fit(sp.MatrixSampledFIML),
    "population=": population,
}


def measure(name, folder, files):
    command = [sys.executable, "-m", __name__, name, folder, str(files)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def bench_parquet():
    needed, files = 30 * ROWS, ROWS // PER_FILE
    if shutil.disk_usage(tempfile.gettempdir()).free < 2 * needed:
        print(f"The Parquet benchmark needs {2 * needed / 1e9:.0f} GB of free disk.")
        return False
    with tempfile.TemporaryDirectory() as folder:
        write(folder)
        found = {name: measure(name, folder, files) for name in JOBS}
        few = measure("DoubleSamplingOLS", folder, max(files // 5, 1))
    base = found["Dask reads and sums"]
    show(
        f"{ROWS:,} simulated rows in {files} files (aim: {AIM} times; limit: {MEMORY:,} MB)",
        [
            {
                "job": name,
                "seconds": round(each["seconds"], 1),
                "times Dask's": round(each["seconds"] / base["seconds"], 1),
                "in processor time": round(each["processor"] / base["processor"], 1),
                "peak MB": each["megabytes"],
            }
            for name, each in found.items()
        ],
    )
    print(f"\nDoubleSamplingOLS on a fifth of the files peaks at {few['megabytes']} MB.")
    flat = found["DoubleSamplingOLS"]["megabytes"] < 1.3 * few["megabytes"]
    return flat and all(each["megabytes"] < MEMORY for each in found.values())


def peak_megabytes():
    """This process's own peak. On Linux, ``getrusage`` would also count that of its parent."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) // 2**10
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak // (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    import dask.dataframe as dd

    paths = sorted(map(str, Path(sys.argv[2]).iterdir()))[: int(sys.argv[3])]
    data, start, used = dd.read_parquet(paths), time.perf_counter(), time.process_time()
    JOBS[sys.argv[1]](data)
    spent = {"seconds": time.perf_counter() - start, "processor": time.process_time() - used}
    print(json.dumps(spent | {"megabytes": peak_megabytes()}))
