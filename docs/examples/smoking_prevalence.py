"""Li and Stanek's Figures 1 and 2: when does knowing the share of men improve a smoking rate?

Half of the population are men and 40% smoke. The paper simulates samples of 25; here every possible
table of sex by smoking is weighted by its hypergeometric probability, so there is no noise. With
one binary auxiliary the estimator has a closed form, which is checked against the library's.

Usage: python smoking_prevalence.py [folder for the plot]
"""

import itertools
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import samplepower as sp

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)
n = 25
# Each sample's counts of male smokers, other men, female smokers and other women.
tables = np.array(
    [(*t, n - sum(t)) for t in itertools.product(range(n + 1), repeat=3) if sum(t) <= n]
)
tables = tables[(tables[:, :2].sum(axis=1) > 0) & (tables[:, 2:].sum(axis=1) > 0)]
men, smokers = tables[:, :2].sum(axis=1) / n, tables[:, ::2].sum(axis=1) / n
covariance = tables[:, 0] / n - men * smokers


def estimates(size, difference):
    slopes = {
        "known slope": difference,
        "b1": covariance / (men * (1 - men)),
        "b2": covariance * n / (n - 1) / (0.25 * size / (size - 1)),
    }
    return {name: smokers - slope * (men - 0.5) for name, slope in slopes.items()}


row = tables.tolist().index([7, 8, 3, 7])
model = sp.PermutationRegressionEstimator(
    np.repeat([1, 0, 1, 0], tables[row]),
    np.repeat([1, 1, 0, 0], tables[row]),
    population_means=[0.5],
    population_size=100,
)
for name, slope in {"known slope": [0.2], "b1": "sample", "b2": "population"}.items():
    assert np.isclose(model.fit(slope=slope).params["mean"], estimates(100, 0.2)[name][row])

figure, panels = plt.subplots(1, 2, figsize=(9, 4), sharey=True, layout="constrained")
for size, ax in zip((100, 50), panels, strict=True):
    half, risks, curves = size // 2, [], {}
    for male in range(size // 5, int(0.68 * half) + 1):
        female = 2 * size // 5 - male
        chance = stats.multivariate_hypergeom.pmf(
            tables, [male, half - male, female, half - female], n
        )
        risks.append(male / female)
        for name, values in estimates(size, (male - female) / half).items():
            percent = 100 * (chance @ (values - 0.4) ** 2) / (chance @ (smokers - 0.4) ** 2)
            curves.setdefault(name, []).append(percent)
    for (name, curve), style in zip(curves.items(), ("-", "--", ":"), strict=True):
        ax.plot(risks, curve, style, label=name)
        if name != "known slope":
            even = np.interp(-100, -np.array(curve), risks)
            print(f"N = {size}, {name}: the auxiliary pays from a relative risk of {even:.2f}")
    gap = np.sqrt(0.24 * sp.PermutationRegressionPower(1).break_even_rsquared(n, size))
    print(f"N = {size}: break_even_rsquared implies {(0.4 + gap) / (0.4 - gap):.2f}")
    ax.axhline(100, color="0.4", linewidth=1)
    ax.set(title=f"N = {size}, n = {n}", xlabel="Relative risk of smoking for men")
panels[0].set_ylabel("Mean squared error, % of the sample mean's")
panels[0].legend()
figure.savefig(folder / "smoking_prevalence.png", dpi=100)
