"""The shared GLM results, on the plainest model that can carry them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from samplepower.estimators.glm import GLM
from samplepower.inputs.formula.terms import read_formula
from samplepower.inputs.frames.rows import Rows
from samplepower.results import glm_model
from samplepower.results.glm import GLMResults
from samplepower.results.regression import RegressionFit


def frame(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.gamma(4, size=n), "d": rng.integers(2, size=n)})
    data = data.assign(g=rng.choice(["a", "b", "c"], n), t=rng.uniform(1, 3, n))
    eta = -1 + 0.2 * data["x"] + 0.5 * data["d"] + 0.4 * (data["g"] == "b")
    return data.assign(
        y=rng.binomial(1, 1 / (1 + np.exp(-eta))), c=rng.poisson(data["t"] * np.exp(eta))
    )


class Plain(GLMResults):
    _title = "Plain"


def fit(formula, data, family, exposure=None):
    rows = Rows.of(data)
    outcome, terms = read_formula(formula, rows, {"np": np})
    exog, spec = terms.build(np.ones(len(data), dtype=bool))
    inputs = glm_model.GLMInputs(
        endog=outcome.values,
        exog=exog,
        endog_name=outcome.name,
        exog_names=spec.column_names,
        rows=rows,
        spec=spec,
        family=family,
        offset=glm_model.read_offset(rows, family, None, exposure),
        offset_sources=glm_model.offset_sources(None, exposure),
        variables=glm_model.formula_variables(spec, rows),
    )
    model = glm_model.GLMModel(inputs)
    found = GLM.of(family, exog, outcome.values, offset=inputs.offset).fit()
    fields = {"cov_type": "nonrobust", "nobs": len(data), "scale": 1, "llf": 0, "k_free": 0}
    fields |= {"names": spec.column_names, "df": np.inf, "constant": model._constant}
    return Plain(model, RegressionFit(params=found.params, cov=found.bread, **fields))


def test_predictions_and_ratios_equal_statsmodels():
    data = frame()
    ours = fit("c ~ x + g", data, "poisson", "t")
    theirs = smf.glm("c ~ x + g", data, family=sm.families.Poisson(), exposure=data["t"]).fit(
        tol=1e-13
    )
    assert_allclose(ours.fittedvalues, theirs.fittedvalues)
    assert_allclose(ours.resid, theirs.resid_response)
    new = data.iloc[:5]
    expected = theirs.get_prediction(new, exposure=new["t"].to_numpy()).summary_frame()
    assert_allclose(ours.get_prediction(new).summary_frame(), expected, rtol=1e-5)
    assert_allclose(ours.predict(new, exposure=1), theirs.predict(new))
    assert_allclose(ours.predict(new, which="linear"), np.log(ours.predict(new)))
    assert_allclose(ours.rate_ratios().iloc[:, 1:], np.exp(theirs.conf_int()), rtol=1e-5)
    assert "rate ratio" in str(ours.summary())
    with pytest.raises(ValueError, match="Pass exposure=1 for none"):
        ours.predict({"x": 1, "g": "a"})
    with pytest.raises(ValueError, match="need family='binomial'"):
        ours.odds_ratios()


@pytest.mark.parametrize("dummy", [False, True])
@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ x + d", "binomial"), ("c ~ x + d", "poisson")]
)
def test_marginal_effects_equal_statsmodels(formula, family, dummy):
    data = frame()
    theirs = (smf.logit if family == "binomial" else smf.poisson)(formula, data).fit(disp=0)
    expected = theirs.get_margeff(dummy=dummy).summary_frame()
    assert_allclose(
        fit(formula, data, family).get_margeff(dummy=dummy).summary_frame(), expected, rtol=1e-4
    )


def test_marginal_effects_pass_through_every_term():
    data = frame()
    results = fit("y ~ g * x + np.log(x) + bs(t, df=4) + C(d)", data, "binomial")
    effects = results.get_margeff()

    def moved(**columns):
        return results.predict(data.assign(**columns)).mean()

    assert set(effects.margeff.index) == {"g[T.b]", "g[T.c]", "x", "t", "d[T.1]"}
    assert effects.margeff["g[T.c]"] == pytest.approx(moved(g="c") - moved(g="a"))
    assert effects.margeff["d[T.1]"] == pytest.approx(moved(d=1) - moved(d=0))
    slope = (moved(x=data["x"] + 1e-5) - moved(x=data["x"] - 1e-5)) / 2e-5
    assert effects.margeff["x"] == pytest.approx(slope)
    assert "first level" in str(effects)
    portable = pickle.loads(pickle.dumps(results.model._constructor_state()["inputs"].variables))
    assert list(portable["g"]) == list(data["g"])
    with pytest.raises(ValueError, match="jumps as 'x' changes"):
        fit("y ~ I(x > 4)", data, "binomial").get_margeff()


def test_a_prevalence_stays_inside_its_limits():
    results = fit("y ~ 1", pd.DataFrame({"y": np.arange(40) < 1}), "binomial")
    found = results.prevalence()
    assert found["prevalence"] == pytest.approx(1 / 40)
    assert found["std err"] == pytest.approx(np.sqrt(39 / 40**3), rel=1e-5)
    assert 0 < found["lower"] < 1 / 40 < found["upper"] < 1
    assert "prevalence" in str(results.summary())


def test_families_are_read_or_refused():
    for given in ("Binomial", sm.families.Binomial, sm.families.Binomial()):
        assert glm_model.read_family(given) == "binomial"
    with pytest.raises(ValueError, match="logit link only; got Probit"):
        glm_model.read_family(sm.families.Binomial(sm.families.links.Probit()))
    with pytest.raises(ValueError, match="got Gamma"):
        glm_model.read_family(sm.families.Gamma(sm.families.links.Log()))
    with pytest.raises(ValueError, match="runs from 1 to 2"):
        glm_model.check_outcome("binomial", np.array([1, np.nan, 2]), "y")
    with pytest.raises(ValueError, match="no events"):
        glm_model.check_outcome("poisson", np.array([0, np.nan, 0]), "y")
    with pytest.raises(ValueError, match="exposure must be positive"):
        fit("c ~ x", frame().assign(t=0), "poisson", "t")
