"""Requests that cannot finish are refused before they allocate, here under a memory cap."""

import subprocess
import sys

import pytest

SCRIPT = """
import resource, tracemalloc
import numpy as np, pandas as pd, samplepower as sp

rng = np.random.default_rng(0)
wide = pd.DataFrame(rng.normal(size=(200, 3000))).add_prefix("x").assign(y=1.0)
long = pd.DataFrame({"y": rng.normal(size=300_000), "id": np.arange(300_000), "w": 1.0})
long["x"], long["k"] = long.y.where(long.id % 2 == 0), long.id % 5000
names = list(wide.columns[:40])
cov = pd.DataFrame(np.eye(40), names, names)
planner = sp.MatrixSamplingPower(sp.MatrixDesign([names]), cov, dict.fromkeys(names, 0.1), 1)
line = sp.RatioOfMeansPower("w", [1, 1], 1, {"w": [0, 1]}, {"w": 1}, {"w": 0})
big = pd.DataFrame(rng.normal(size=(200_000, 3)), columns=["y", "x", "w"])
big["g"], big["k"] = np.arange(200_000) % 300, np.arange(200_000) % 3000
holed = big.assign(g=big.g.where(big.x > -1))
thirty = [f"x{j}" for j in range(30)]
flags = (wide[thirty] > 0).assign(y=1.0, w=1.0)
def double(formula, data=big, z="w"):
    return sp.DoubleSamplingOLS.from_formula(formula, data, auxiliary=z)
Mean = sp.PermutationRegressionEstimator
requests = [
    lambda: double("y ~ cr(x, df=5000)"),
    lambda: double("y ~ bs(x, 10**8)"),
    lambda: double("y ~ cc(x, knots=np.linspace(-1, 1, 5000))"),
    lambda: double("y ~ te(cr(x, df=100), cr(w, df=100))"),
    lambda: double("y ~ cr(x, df=1500) + cr(w, df=1500)"),
    lambda: double("y ~ cr(x, df=1000):C(g)"),
    lambda: double("y ~ np.vander(x, 5000)"),
    lambda: double("y ~ pd.get_dummies(k)"),
    lambda: double("y ~ C(g)", z="C(k)"),
    lambda: double("y ~ cr(x, df=1000)", z="cr(w, df=5000)"),
    lambda: double("y ~ " + " * ".join(thirty), flags),
    lambda: double("y ~ " + " * ".join(thirty[:14]), flags),
    lambda: double("y ~ " + " : ".join(thirty), flags),
    lambda: double("y ~ (" + " + ".join(thirty) + ") ** 30", flags),
    lambda: double("y ~ 1", flags, " * ".join(thirty)),
    lambda: sp.MatrixSampledMI.from_formula("y ~ C(g)", holed),
    lambda: sp.MatrixSampledMI.from_formula("y ~ x", holed, auxiliary="C(g)"),
    lambda: sp.MatrixSampledFIML.from_formula("y ~ cr(x, df=1000)", big),
    lambda: sp.MatrixSampledFIML.from_formula("y ~ C(g % 20):C(k // 300)", big),
    lambda: Mean.from_formula("y ~ bs(x, df=3000)", big, population=big),
    lambda: sp.RatioOfMeans.from_formula("y ~ cr(x, df=3000)", big, numerator={}, denominator={}),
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
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, resource.getrlimit(resource.RLIMIT_AS)[1]))
for request in requests:
    tracemalloc.start()
    try:
        request()
        message = "no refusal"
    except ValueError as error:
        message = error
    print(tracemalloc.get_traced_memory()[1], message)
    tracemalloc.stop()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the memory cap needs Linux")
def test_hopeless_requests_are_refused_within_200_megabytes():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    messages = done.stdout.splitlines()
    assert len(messages) == 34
    for message in messages:
        assert any(word in message for word in ("limit", "at most", "identifier")), message
        assert int(message.split()[0]) < 200e6, message
