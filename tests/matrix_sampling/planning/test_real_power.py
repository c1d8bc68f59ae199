"""The default power of a split questionnaire is that of the real fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import samplepower as sp
from samplepower.matrix_sampling.normal.likelihood import triangle
from samplepower.matrix_sampling.planning import batch, rejections
from samplepower.matrix_sampling.planning.simulate import Surveys
from tests.cases import BIG_FIVE, SLOPES, TEN_FORMS

NAMES = list("abcd")
COV = pd.DataFrame(0.4 + 0.6 * np.eye(4), NAMES, NAMES)
PARAMS = {"Intercept": 2, "a": 0.3, "b": 0.2, "c": 0, "d": 0}
PAIRS = sp.MatrixDesign.balanced(NAMES)


def planner(hypothesis=None, design=PAIRS, **options):
    means = dict(zip(NAMES, [1, 0, -3, 2], strict=True))
    return sp.MatrixSamplingPower(
        design, COV, PARAMS, 1.5, hypothesis=hypothesis, means=means, **options
    )


@pytest.mark.filterwarnings("ignore::samplepower.SamplePowerWarning")
@pytest.mark.parametrize(
    "hypothesis", [None, "a = 0", "Intercept = 1, a = b", "scale = 1", "rsquared = 0.3"]
)
@pytest.mark.parametrize("each", [14, 60])
def test_the_batch_is_the_real_fit(hypothesis, each):
    planned, rng, count = planner(hypothesis), np.random.default_rng(1), 12
    truth, masks = planned._planned, np.column_stack([PAIRS.masks, np.ones(6, dtype=bool)])
    coordinates, columns = truth.regression.coordinates, masks.nonzero()[1].reshape(6, 3)
    rows, pvalues = [], {}
    for b in range(count):
        endog, exog = truth.draw(6 * each, rng)
        standard = (np.column_stack([exog[:, 1:], endog]) - coordinates.shift) @ coordinates.inverse
        rows.append(np.take_along_axis(standard.reshape(6, each, 5), columns[:, None], 2))
        exog[:, 1:][~np.repeat(PAIRS.masks, each, axis=0)] = np.nan
        real = sp.MatrixSampledFIML(endog, exog).fit(cov_type="nonrobust")
        if real.converged:
            pvalues[b] = planned._test.pvalue(real, "two-sided")
    sums, products = np.einsum("bfni->ifb", rows), np.einsum("bfni,bfnj->ijfb", rows, rows)
    start = np.append(np.zeros(5), triangle(5).pack(truth.regression.point.cov))
    fits = batch.fit([batch.Forms(columns.T, np.full(6, each), sums, products)], start, coordinates)
    assert list(fits.which) == list(pvalues)
    r = planned._df_num
    real_roots = np.sqrt(r * stats.f.isf(list(pvalues.values()), r, 6 * each - 5))
    # The batch stops a thirtieth of a standard error from the maximum.
    assert_allclose(np.abs(planned._test.roots(fits)), real_roots, rtol=0.03, atol=0.02)


def test_drawn_sums_have_the_moments_of_rows():
    truth, counts = planner()._planned, np.array([1, 2, 3, 4, 9, 50])
    surveys = Surveys(truth, PAIRS.masks, counts)
    (forms,) = surveys._forms(np.random.default_rng(0).standard_normal((surveys.dimension, 20_000)))
    cov = truth.regression.point.cov[forms.columns[:, None], forms.columns]
    assert_allclose(forms.products.mean(axis=-1) / counts, cov, atol=0.04)
    assert_allclose(forms.products.var(axis=-1) / counts, 1 + cov**2, rtol=0.1)
    assert_allclose(forms.sums.var(axis=-1) / counts, 1, atol=0.04)


@pytest.mark.filterwarnings("ignore:.*count as not rejecting")
def test_a_plan_delivers_where_the_formulas_plan_fails():
    with pytest.warns(sp.InferenceWarning, match="leave out method='asymptotic'"):
        naive = planner().optimal_design(max_items=2, min_together=5, method="asymptotic")
    assert planner(design=naive.design).power(1, naive.nobs) < 0.5
    plan = planner().optimal_design(max_items=2)
    chosen = planner(design=plan.design)
    assert plan.power == chosen.power(1, plan.nobs) == pytest.approx(0.803, abs=0.003)
    simulated = chosen.simulate_power(1, plan.nobs, n_reps=400, rng=0)
    assert abs(simulated.power - 0.8) < 3 * simulated.mcse
    # The forms are chosen again: more respondents for the formula's forms would cost far more.
    assert planner(design=naive.design).power(1, 1.3 * plan.nobs) < 0.8


def test_a_floor_and_a_budget_are_kept():
    plan = planner("a = 0").optimal_design(budget=30_000, max_items=2, min_together=300)
    assert plan.cost <= 30_000 < plan.cost + 12
    assert ((plan.design.masks.T * plan.counts) @ plan.design.masks).min() >= 300
    with pytest.raises(ValueError, match="budget"):
        planner("a = 0").optimal_design(budget=240, max_items=2, min_together=1)


def test_power_is_continuous_and_rises():
    planned = planner("a = 0")
    by_size, by_effect = (
        planned.power(1, np.linspace(400, 700, 61)),
        planned.power(np.linspace(0.8, 1.25, 46), 512),
    )
    for curve in (by_size, by_effect):
        assert 0 < np.diff(curve).min() <= np.diff(curve).max() < 0.015


def test_a_large_survey_needs_no_simulation(monkeypatch):
    monkeypatch.setattr(rejections, "_simulated", None)
    planned = sp.MatrixSamplingPower(TEN_FORMS, BIG_FIVE, SLOPES, 1.248602, hypothesis="x1 = 0")
    formula = planned.solve_power(0.07, None, 0.05, power=0.8, method="asymptotic")
    assert planned.solve_power(0.07, None, 0.05, power=0.8) == pytest.approx(formula)


def test_a_model_too_large_to_simulate_gets_the_second_order_term(monkeypatch):
    real = planner("a = 0").power(1, 645)
    monkeypatch.setattr(rejections, "_LARGEST", 0)
    monkeypatch.setattr(rejections, "_answer", rejections._answer.__wrapped__)
    assert planner("a = 0").power(1, 645) == pytest.approx(real, abs=0.025)
    with pytest.warns(sp.InferenceWarning, match="run simulate_power"):
        planner("a = 0").power(1, 150)


@pytest.mark.parametrize("hypothesis", ["a = 0", "scale = 1", sp.RSquaredIncrease(0.05)], ids=str)
def test_every_hypothesis_can_be_pickled(hypothesis):
    planned = planner(hypothesis)
    assert pickle.loads(pickle.dumps(planned)).power(1, 512) == planned.power(1, 512)
