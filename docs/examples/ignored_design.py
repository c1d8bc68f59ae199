"""What ignoring the design of NHANES II does to a test of the prevalence of high blood pressure.

Usage: python ignored_design.py [folder for the plot]
"""

import sys
from pathlib import Path

import samplepower as sp

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)

data = sp.datasets.nhanes2.load_pandas().data
design = sp.SurveyDesign(weights="finalwgt", strata="stratid", psu="psuid")
trusted = sp.PermutationRegressionEstimator.from_formula("highbp ~ 1", data, design=design).fit()
naive = sp.PermutationRegressionEstimator.from_formula("highbp ~ 1", data).fit()
print(trusted.summary())

right = sp.PowerCurve.from_results(trusted, "mean")
wrong = sp.PowerCurve.from_results(trusted, "mean", test_results=naive)
print(
    f"\nA 5% test with the variance of a simple random sample has the true size {wrong.size:.1%}."
)
figure = right.plot(label="design-based", overlay={"ignores the design": wrong}, levels=[0.95, 0.5])
figure.savefig(folder / "ignored_design.png", dpi=100)
