"""Results saved by every released format still open, whole.

``python -m tests.test_saved_formats`` adds the files that the current format lacks.
"""

import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.storage import FORMAT
from tests.cases import MODELS
from tests.reference import FOLDER

NEW = pd.DataFrame({"x": [0.0, 1.0], "g": ["a", "c"], "w": [0.5, -0.5]})
FILES = sorted(FOLDER.glob("format_*/*.pickle"))


def figures(results):
    """What a user can get from a result, as plain lists."""
    found = {
        "params": results.params,
        "cov": results.cov_params(),
        "conf_int": results.conf_int(),
        "endog": np.nansum(results.model.endog),
    }
    with suppress(ValueError):  # a table's shares cannot all be tested together
        found["joint"] = results.f_test(np.eye(len(results.params))).statistic
    if isinstance(results, sp.RegressionResults):
        found["predict"] = results.predict(NEW)
        with suppress(ValueError):  # a fit to a Dask frame holds no rows
            found["resid"] = results.resid.abs().sum()
    if hasattr(results, "completed"):
        found["completed"] = results.completed(1)["x"].sum()
    if isinstance(results, sp.DoubleSamplingStatsResults):
        found["selection"] = results.select_subsample(10).expected
    if hasattr(results, "total"):
        found |= {"total": results.total, "weights": results.weights.std()}
    return {name: np.asarray(value).tolist() for name, value in found.items()}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_opens_with_the_same_figures(path):
    results, expected = sp.load(path), json.loads(path.with_suffix(".json").read_text())
    found = figures(results)
    for name, value in expected.items():
        assert_allclose(found[name], value, rtol=1e-8, err_msg=name)
    assert results.params.index[0] in str(results.summary())


def test_every_model_has_a_file_in_the_current_format():
    assert {case.name for case in MODELS} <= {
        p.stem for p in FILES if p.parent.name == f"format_{FORMAT}"
    }


if __name__ == "__main__":
    from tests.inference.estimators import Gini
    from tests.inference.test_estimator import hidden, population
    from tests.partitioned.cases import saved_fits

    fits = {case.name: case.fit(case.data()) for case in MODELS}
    double = next(case for case in MODELS if case.name == "double")
    fits["transforms"] = double.fit(
        double.data(), "y ~ bs(x, df=4) + center(w):C(g, Sum) + np.exp(w)"
    )
    fits["sources"] = sp.combine_sources(
        {"a": 1.0, "b": 1.4, "c": 2.0}, np.eye(3), unbiased=["a", "b"]
    )
    rows = hidden(population(120), 0.5)
    fits["estimator"] = sp.EstimatorModel(Gini(), rows, "y", auxiliary="z").fit(groups="psu")
    rows = double.data().assign(site=lambda d: d.index // 5, half=lambda d: d.index // 5 % 2)
    phase = sp.Phase("y", strata="half", groups="site")
    fits["phase"] = sp.DoubleSamplingGLM.from_formula(
        "y ~ x", rows, auxiliary="z", phases=phase
    ).fit()
    fits["diagnostics"] = sp.SurveyStats(rows, sp.SurveyDesign()).mean("np.exp(3 * x)")
    rows = double.data().assign(z2=lambda d: d["z2"].where(d["y"].notna() | (d.index % 2 == 0)))
    fits["nested"] = sp.DoubleSamplingGLM.from_formula("y ~ x", rows, auxiliary="z + z2").fit()
    fits["shares"] = sp.SurveyStats(rows, sp.SurveyDesign()).mean("I(x > 1)", by="g")
    sides = {"numerator": {"g": "a"}, "denominator": {"g": "b"}}
    fits["risks"] = sp.RatioOfMeans.from_formula("I(x > 1) ~ g", rows, **sides).fit()
    fits["no-events"] = sp.DoubleSamplingGLM.from_formula(
        "I(y > 99) ~ 1", rows, auxiliary="z", family="binomial"
    ).fit()
    stats = sp.DoubleSamplingStats(double.data(), "z")
    fits["double-quantiles"] = stats.quantile("y", [0.3, 0.5])
    fits["double-table"] = stats.crosstab("I(y > 4)", "g")
    fits |= saved_fits()
    (FOLDER / f"format_{FORMAT}").mkdir(exist_ok=True)
    for name, results in fits.items():
        path = FOLDER / f"format_{FORMAT}" / f"{name}.pickle"
        if not path.exists():
            results.save(path)
            path.with_suffix(".json").write_text(json.dumps(figures(results)) + "\n")
