"""Fit a double sample of real data, plan the next study from it, and check the plan.

Usage: python double_sampling.py [folder for the plots]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import samplepower as sp

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
folder.mkdir(parents=True, exist_ok=True)

full = sp.datasets.nhanes_selfreport.load_pandas().data
full["self_bmi"] = 703.07 * full["self_weight_lb"] / full["self_height_in"] ** 2
data = full.assign(bmi=full["bmi"].sample(300, random_state=0))
print(f"NHANES 2017-18: measured BMI is hidden here for all but 300 of {len(data):,} adults.\n")

formula = "bmi ~ age + female"
results = sp.DoubleSamplingOLS.from_formula(formula, data, auxiliary="self_bmi").fit()
print(results.summary())

fits = {
    "300 measured only": smf.ols(formula, data).fit(),
    "double sampling": results,
    "all 4,962 measured": smf.ols(formula, full).fit(),
}
table = {
    name: fit.params.map("{:.3f}".format) + fit.bse.map(" ({:.3f})".format)
    for name, fit in fits.items()
}
print("\nCoefficients (standard errors):\n")
print(pd.DataFrame(table).to_string())

print("\nThe next study should detect a difference of 1 BMI point between women and men.")
print("Suppose that an examination costs 100 and an interview 5.\n")
planner = sp.DoubleSamplingPower.from_results(results, "female = 0")
effect = planner.effect_size_for(1.0)
plan = planner.optimal_design(effect, cost_outcome=100, cost_auxiliary=5, power=0.9)
print(plan.summary())
print()
print(planner.simulate_power(effect, plan.nobs, nobs_total=plan.nobs_total, n_reps=2000, rng=0))

figure = planner.plot_power(
    "nobs",
    nobs=np.linspace(20, 1000, 50),
    nobs_total=[2000, plan.nobs_total, 8000],
    effect_size=effect,
)
figure.axes[0].plot(plan.nobs, plan.power, "ko", label="cheapest design")
figure.axes[0].legend()
figure.savefig(folder / "double_sampling_power.png", dpi=110)
print(f"\nSaved {folder / 'double_sampling_power.png'}")
