"""Simulated cases in which the default fit chooses robust errors."""

import numpy as np

import samplepower as sp
from tests.cases import ModelCase, double_sample, simulated_frame, split_sample


def _binary(make):
    return lambda: make().assign(y=lambda data: np.sign(data["y"] - 4.5))


def _default(model, **options):
    def fit(data, formula="y ~ x + g"):
        return model.from_formula(formula, data, auxiliary="z").fit(**options)

    return fit


def _welch(data, formula="y ~ g"):
    sides = {"numerator": {"g": ["b", "c"]}, "denominator": {"g": "a"}}
    return sp.RatioOfMeans.from_formula(formula, data, **sides).fit()


def _unequal_groups():
    data = simulated_frame(30)
    return data.assign(y=data["y"] + 3 * data["w"] * (data["g"] == "b"))


_MATCHING = _default(sp.MatrixSampledMI, n_imputations=20, n_sweeps=12, rng=0)
ROBUST = [
    ModelCase("double-binary", _binary(double_sample), _default(sp.DoubleSamplingOLS)),
    ModelCase("pmm-binary", _binary(split_sample), _MATCHING, random=True),
    ModelCase("ratios-welch", _unequal_groups, _welch, regression=False),
]
