import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import samplepower as sp
from samplepower.matrix_sampling.imputation.matching import match
from samplepower.matrix_sampling.imputation.pooling import Pool
from tests.benchmarks._work import formula_of, twenty_forms
from tests.cases import TEN_FORMS, simulated_frame, split_sample
from tests.reference import FOLDER, frozen

MI = sp.MatrixSampledMI.from_formula
QUICK = {"n_imputations": 10, "n_sweeps": 15, "rng": 0}


def pool_of(formula, frames):
    fits = [smf.ols(formula, frame).fit() for frame in frames]
    within = np.mean([fit.cov_params() for fit in fits], axis=0)
    return Pool(np.array([fit.params for fit in fits]), within, fits[0].df_resid)


def test_pooling_matches_mice():
    frames = [frame for _, frame in pd.read_csv(FOLDER / "mice_completed.csv").groupby(".imp")]
    pool, expected = pool_of("y ~ x1 + x2", frames), frozen("mice")
    assert_allclose(pool.params, expected["params"])
    assert_allclose(np.diag(pool.within + pool.added), expected["variance"])
    assert_allclose(pool.contrast_df(np.eye(3)), expected["df"])
    assert_allclose(pool.fmi, expected["fmi"])
    assert_allclose(
        pool.d1(np.eye(3)[1:], pool.params[1:]), [expected["d1"][k] for k in ("statistic", "df")]
    )


@pytest.mark.parametrize(
    ("method", "formula"), [("pmm", "y ~ x + I(x ** 2) + g"), ("normal", "y ~ x + w")]
)
def test_results_are_the_pool_of_the_completed_frames(method, formula):
    data = split_sample()
    results = MI(formula, data, auxiliary="z").fit(method=method, **QUICK)
    frames = results.completed_frames()
    pool = pool_of(formula, frames)
    assert_allclose(results.estimates, pool.estimates)
    assert_allclose(results.cov_params(), pool.within + pool.added)
    assert_allclose(results._fit.trace[-1], pool.estimates)
    assert_allclose(results.mcse, results.estimates.sem())
    for name in frames[0]:
        seen = data[name].notna()
        assert (frames[0][name][seen] == data[name][seen]).all()
        assert method == "normal" or frames[0][name].isin(data[name][seen]).all()
    assert len(results.plot_trace().axes) == len(results.params)


def test_normal_imputation_agrees_with_fiml():
    complete = sp.datasets.big_five.simulate(3000, rng=0)
    data = sp.MatrixDesign.three_form(["x1", "x2"], ["x3"], ["x4"]).apply(complete, rng=0)
    formula = "y ~ x1 + x2 + x3 + x4"
    expected = sp.MatrixSampledFIML.from_formula(formula, data).fit()
    results = MI(formula, data).fit(method="normal", n_imputations=300, n_sweeps=20, rng=0)
    assert (abs(results.params - expected.params) < 3.5 * results.mcse).all()
    assert_allclose(results.bse, expected.bse, rtol=0.08)  # the between variance has 299 df


def test_nothing_missing_gives_ols():
    data = simulated_frame()
    results, ols = MI("y ~ x + g", data).fit(**QUICK), smf.ols("y ~ x + g", data).fit()
    assert_allclose(results.conf_int(), ols.conf_int())
    assert results.f_test("x, g[T.b]").pvalue == pytest.approx(ols.f_test("x, g[T.b]").pvalue)


@given(st.integers(0, 999), st.integers(1, 6), st.integers(1, 2), st.booleans())
def test_donors_are_among_the_nearest(seed, k, width, weighted):
    rng = np.random.default_rng(seed)
    offered, wanted = rng.normal(size=(2, width, 12)), 2 * rng.normal(size=(2, width, 300))
    chosen = match(offered, wanted, k, rng.uniform(1, 2, 12) if weighted else None, rng)
    for donors, recipients, picks in zip(offered, wanted, chosen, strict=True):
        gaps = recipients.T[:, None] - donors.T
        distances = (gaps @ np.linalg.inv(np.atleast_2d(np.cov(donors))) * gaps).sum(-1)
        ranks = (distances < distances[np.arange(300), picks][:, None]).sum(axis=1)
        assert set(ranks) == set(range(k))


@pytest.mark.parametrize("width", [1, 2])
def test_ties_are_broken_for_each_recipient(width):
    offered = np.tile(np.repeat([0.0, 1.0], 40), (1, width, 1))
    chosen = match(offered, np.full((1, width, 4000), 0.9), 5, None, np.random.default_rng(0))
    assert chosen.min() == 40
    assert stats.chisquare(np.bincount(chosen[0])[40:]).pvalue > 0.001


def test_dummies_in_an_array_are_imputed_as_one_factor():
    data = split_sample()
    dummies = pd.get_dummies(data.g, drop_first=True, dtype=float).where(data.g.notna())
    results = sp.MatrixSampledMI(data.y, dummies.assign(x=data.x, const=1.0)).fit(**QUICK)
    assert set(results.completed(0)[["b", "c"]].sum(axis=1)) == {0, 1}


def test_warnings():
    data = TEN_FORMS.apply(sp.datasets.big_five.simulate(2000, rng=0), rng=0)
    with pytest.warns(sp.ConvergenceWarning, match="had not mixed"):
        assert not MI("y ~ x1 + x2 + x3 + x4 + x5", data).fit(n_sweeps=3, rng=0).mixed
    with pytest.warns(sp.InferenceWarning, match="imputes 'x:w' apart"):
        results = MI("y ~ x * w", split_sample()).fit(**QUICK)
    assert list(results.completed(0)) == ["y", "x", "w", "x:w"]


def test_matching_warns_when_its_chains_drift():
    data = twenty_forms(1000, 24)
    fiml = sp.MatrixSampledFIML.from_formula(formula_of(data), data).fit()
    with pytest.warns(sp.ConvergenceWarning) as caught:
        results = MI(formula_of(data), data).fit(n_imputations=10, n_sweeps=80, rng=0)
    assert ["drifted apart" in str(each.message) for each in caught] == [True]
    assert not results.mixed
    # Without the prior the errors grow more than tenfold.
    assert 1.5 < (results.bse / fiml.bse).median() < 8


def test_matching_stays_near_fiml_with_enough_rows():
    data = twenty_forms(700, 12)
    fiml = sp.MatrixSampledFIML.from_formula(formula_of(data), data).fit()
    results = MI(formula_of(data), data).fit(n_imputations=20, rng=0)
    assert (results.bse / fiml.bse).median() < 1.3


def test_only_fiml_searches_along_the_boundary_of_a_large_model():
    data = twenty_forms(400, 42)
    with pytest.warns((sp.InferenceWarning, sp.ConvergenceWarning)) as caught:
        MI(formula_of(data), data).fit(n_imputations=2, n_sweeps=2, rng=0)
    messages = " ".join(str(each.message) for each in caught)
    assert "imputations may be wild" in messages
    assert "many minutes" not in messages
    with pytest.raises(sp.ConvergenceWarning, match="many minutes"):
        sp.MatrixSampledFIML.from_formula(formula_of(data), data).fit()


def test_matching_warns_when_curvature_biases_it():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=4000), "z": rng.exponential(size=4000)})
    data["y"] = (data.x + 3 * data.z**2 + rng.normal(size=4000)).where(data.index < 1500)
    with pytest.warns(sp.InferenceWarning, match="Matching and FIML disagree on 'x'"):
        MI("y ~ x + z", data).fit(n_imputations=10, n_sweeps=2, rng=0)


@pytest.mark.parametrize("weighted", [False, True])
def test_rounding_among_tied_donors_does_not_change_a_seeded_match(weighted):
    rng = np.random.default_rng(0)
    offered, wanted = rng.integers(8, size=(3, 1, 200)) / 7, rng.random((3, 1, 50))
    weights = rng.uniform(1, 3, 200) if weighted else None
    first, second = (
        match(offered + noise, wanted, 5, weights, np.random.default_rng(1))
        for noise in 1e-14 * rng.normal(size=(2, *offered.shape))
    )
    np.testing.assert_array_equal(first, second)
    distance = np.abs(np.take_along_axis(offered[:, 0], first, axis=1) - wanted[:, 0])
    assert distance.max() <= 1 / 14
