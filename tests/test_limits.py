"""Requests that cannot finish are refused before they allocate, here under a memory cap."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource
import numpy as np, pandas as pd, samplepower as sp

rng = np.random.default_rng(0)
wide = pd.DataFrame(rng.normal(size=(200, 3000))).add_prefix("x").assign(y=1.0)
long = pd.DataFrame({"y": rng.normal(size=300_000), "id": np.arange(300_000), "w": 1.0})
long["x"], long["k"] = long.y.where(long.id % 2 == 0), long.id % 5000
names = list(wide.columns[:40])
cov = pd.DataFrame(np.eye(40), names, names)
planner = sp.MatrixSamplingPower(sp.MatrixDesign([names]), cov, dict.fromkeys(names, 0.1), 1)
line = sp.RatioOfMeansPower("w", [1, 1], 1, {"w": [0, 1]}, {"w": 1}, {"w": 0})
Mean = sp.PermutationRegressionEstimator
requests = [
    lambda: sp.MatrixSampledFIML(rng.normal(size=200), wide).fit(),
    lambda: sp.MatrixSampledFIML.from_formula("y ~ " + " + ".join(wide.columns[:-1]), wide),
    lambda: sp.MatrixSampledMI.from_formula("y ~ x", long).fit(n_imputations=10**5),
    lambda: sp.MatrixDesign.balanced(names, 10),
    lambda: planner.optimal_design(),
    lambda: sp.DoubleSamplingOLS.from_formula("y ~ C(id)", long, auxiliary="w"),
    lambda: sp.DoubleSamplingOLS.from_formula("y ~ C(k)", long, auxiliary="w"),
    lambda: Mean.from_formula("y ~ 1", long, by="id"),
    lambda: sp.SurveyDesign("w").to_replicates(long, "jackknife"),
    lambda: sp.DoubleSamplingPower(k_auxiliary=500),
    lambda: sp.DoubleSamplingPower().simulate_power(0.1, 100, 0.05, 10**10, 0.5),
    lambda: line.optimal_design({"w": np.arange(10**6)}, 10),
    lambda: sp.simulate(print, {"a": print}, 10**12),
]
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.RLIM_INFINITY))
for request in requests:
    try:
        request()
        print("no refusal")
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_hopeless_requests_are_refused_within_half_a_gigabyte():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    messages = done.stdout.splitlines()
    assert len(messages) == 13
    for message in messages:
        assert any(word in message for word in ("limit", "at most", "identifier")), message
