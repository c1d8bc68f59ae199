import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

from samplepower.estimators.glm import GLM, inverse_link, loglike

FAMILIES = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}
every_family = pytest.mark.parametrize("family", FAMILIES)


def simulated(family, n=300, seed=0):
    rng = np.random.default_rng(seed)
    exog, offset = sm.add_constant(rng.normal(size=(n, 2))), rng.normal(0, 0.3, n)
    mean = inverse_link(family, exog @ [0.2, 0.7, -0.4] + offset)
    draw = {
        "gaussian": rng.normal,
        "binomial": lambda p: rng.binomial(1, p),
        "poisson": rng.poisson,
    }
    return exog, draw[family](mean).astype(float), offset, rng.uniform(0.2, 3, n)


@every_family
@pytest.mark.parametrize("n", [300, 20_000])
def test_equals_statsmodels(family, n):
    exog, endog, offset, weights = simulated(family, n)
    theirs = sm.GLM(endog, exog, FAMILIES[family], offset=offset, var_weights=weights)
    theirs = theirs.fit(tol=1e-13, cov_type="HC0")
    glm = GLM.of(family, exog, endog, offset=offset)
    found = glm.fit(weights).check("abc")
    assert_allclose(found.params, theirs.params, rtol=1e-9)
    influence = glm.influence(found, weights)
    # The information is that of the last step but one.
    assert_allclose(influence.T @ influence, theirs.cov_params(), rtol=1e-6, atol=1e-12)
    assert_allclose(glm.leverage(found, weights), theirs.get_hat_matrix_diag(), rtol=1e-5)
    plain = sm.GLM(endog, exog, FAMILIES[family], offset=offset).fit()
    assert loglike(family, endog, glm.eta(plain.params)) == pytest.approx(plain.llf)
    assert glm.fit(weights, start=found.params).n_steps == 1


@every_family
def test_negative_weights_solve_the_score_equations(family):
    exog, endog, _, weights = simulated(family)
    weights[::9] *= -0.5
    params = GLM.of(family, exog, endog).fit(weights).check("abc").params
    assert_allclose(
        exog.T @ (weights * (endog - inverse_link(family, exog @ params))), 0, atol=1e-8
    )


@every_family
def test_scale_and_origin_cost_no_accuracy(family):
    exog, endog, _, _ = simulated(family)
    plain = GLM.of(family, exog, endog).fit().params
    moved = GLM.of(family, exog * [1, 1e8, 1e-6] + [0, 1e12, 0], endog).fit().check("abc")
    assert_allclose(moved.params[1:] * [1e8, 1e-6], plain[1:], rtol=1e-8)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("start", [[8, 8, -8], [-30, 0, 0], [0, -15, 3]])
def test_converges_from_far_away(family, start):
    exog, endog, _, _ = simulated(family)
    glm = GLM.of(family, exog, endog)
    assert_allclose(glm.fit(start=np.array(start, float)).check("abc").params, glm.fit().params)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("n", [60, 50_000])
def test_a_category_without_events_is_named(family, n):
    exog, endog, _, _ = simulated(family, n)
    exog[:, 2] = np.arange(n) < 2
    endog[:2] = 0
    with pytest.raises(ValueError, match="separation in the data: 'rare' can"):
        GLM.of(family, exog, endog).fit().check(["const", "x", "rare"])


@every_family
def test_a_column_that_loses_all_its_weight_is_named(family):
    exog, endog, _, weights = simulated(family)
    exog[:, 2] = np.arange(len(exog)) < 30
    weights[:30] = 0
    with pytest.raises(ValueError, match="'rare' is constant in the rows that have weight"):
        GLM.of(family, exog, endog, names=["const", "x", "rare"]).fit(weights)


@given(st.integers(0, 10_000))
def test_separation_agrees_with_a_linear_programme(seed):
    for exog, endog, _, _ in (simulated("binomial", 8, 10 * seed + j) for j in range(4)):
        signed = exog * (2 * endog - 1)[:, None]
        best = optimize.linprog(-signed.sum(axis=0), -signed, np.zeros(8), bounds=(-1, 1))
        found = GLM.of("binomial", exog, endog).fit()
        assert found.separated == (best.fun < -1e-9)
        assert found.converged != found.separated
