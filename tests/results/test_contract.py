"""What every model promises."""

import contextlib
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col

import samplepower as sp
from tests import cases
from tests.results.cases import ROBUST

MODELS = [*cases.MODELS, *ROBUST]

every_model = pytest.mark.parametrize("case", MODELS, ids=lambda case: case.name)
every_regression = pytest.mark.parametrize(
    "case", [case for case in MODELS if case.regression], ids=lambda case: case.name
)
NEW = pd.DataFrame({"x": [0.0, 1.0, np.nan, 2.0], "g": ["a", "c", "b", None]}, index=[7, 7, 3, 1])


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        plain = module.partition(".")[0] in ("numpy", "builtins")
        assert plain or (module, name) == ("samplepower.base.storage", "restore")
        return super().find_class(module, name)


@every_model
def test_is_a_labelled_statsmodels_result(case):
    results = case.fit(case.data())
    assert isinstance(results, LikelihoodModelResults)
    assert isinstance(results.model, LikelihoodModel)
    names = list(results.params.index)
    for labelled in (results.bse, results.tvalues, results.pvalues, results.conf_int()):
        assert list(labelled.index) == names
    cov = results.cov_params()
    assert list(cov.index) == list(cov.columns) == names
    assert_allclose(np.diag(cov), results.bse**2)
    assert all(name in str(results.summary()) for name in names)
    assert "<table" in results._repr_html_()
    assert "tabular" in results.summary().as_latex()


@every_model
def test_naming_one_index_names_no_other(case):
    first, second = case.fit(case.data()), case.fit(case.data())
    first.params.index.name = "term"
    assert second.params.index.name is None
    assert second.bse.index.name is None


@every_model
def test_relabelling_one_result_relabels_no_later_one(case):
    first = case.fit(case.data()).params
    names = list(first.index)
    with contextlib.suppress(ValueError):  # pandas 3 refuses the write.
        first.index.values[0] = "renamed"
    assert list(case.fit(case.data()).params.index) == names


@every_model
def test_pvalues_intervals_and_tests_agree(case):
    results = case.fit(case.data())
    identity = np.eye(len(results.params))
    assert_allclose(results.t_test(identity).pvalue, results.pvalues, rtol=1e-8)
    assert_allclose(results.t_test(identity).conf_int(0.1), results.conf_int(0.1), rtol=1e-8)
    for j, name in enumerate(results.params.index):
        assert_allclose(results.f_test(identity[j]).pvalue, results.pvalues[name], rtol=1e-8)
        for limit in results.conf_int(0.1).loc[name]:
            for test in (results.t_test, results.f_test, results.wald_test):
                assert_allclose(test((identity[[j]], [limit])).pvalue, 0.1, rtol=1e-7)


@every_model
def test_strings_and_matrices_are_the_same_hypothesis(case):
    results = case.fit(case.data())
    first, last = results.params.index[[0, -1]]
    row = np.zeros((1, len(results.params)))
    row[0, 0] += 2
    row[0, -1] -= 1
    text = f"2 * {first} - {last} = 0.5"
    assert results.t_test(text).pvalue == pytest.approx(results.t_test((row, 0.5)).pvalue)
    assert results.f_test(text).pvalue == pytest.approx(results.t_test(text).pvalue)
    assert results.f_test(f"{text}, {text}").df_num == 1
    with pytest.raises(ValueError, match="coefficients are"):
        results.t_test("nonesuch = 0")
    with pytest.raises(ValueError, match="contradict"):
        results.f_test(f"{first} = 0, {first} = 1")


@every_regression
def test_predict(case):
    data = case.data()
    results = case.fit(data)
    b = results.params
    expected = [b["Intercept"], b["Intercept"] + b["x"] + b["g[T.c]"], np.nan, np.nan]
    predicted = results.predict(NEW)
    assert list(predicted.index) == [7, 7, 3, 1]
    assert_allclose(predicted, expected)
    assert_allclose(results.predict({"x": 0, "g": "a"}), expected[:1])
    assert_allclose(results.fittedvalues, results.predict(data).loc[results.fittedvalues.index])
    assert_allclose(results.resid, (data["y"] - results.fittedvalues).loc[results.resid.index])
    frame = results.get_prediction(NEW).summary_frame()
    assert_allclose(frame.iloc[0, 2:4], results.conf_int().loc["Intercept"])
    with pytest.raises(ValueError, match="'d', which is not among its levels"):
        results.predict({"x": 0, "g": "d"})
    with pytest.raises(ValueError, match="no column 'g'"):
        results.predict({"x": 0})


@every_regression
def test_terms_and_pairs(case):
    results = case.fit(case.data())
    table = results.wald_test_terms().table
    assert list(table.index) == ["Intercept", "g", "x"]
    assert table.loc["g", "pvalue"] == pytest.approx(results.wald_test("g[T.b], g[T.c]").pvalue)
    pairs = results.t_test_pairwise("g").result_frame
    assert list(pairs.index) == ["b-a", "c-a", "c-b"]
    assert pairs.iloc[2, 3] == pytest.approx(results.t_test("g[T.c] = g[T.b]").pvalue)


@every_model
def test_sits_beside_ols_in_summary_col(case):
    data = case.data()
    results = case.fit(data)
    text = str(summary_col([smf.ols("y ~ x", data).fit(), results], stars=True))
    assert f"{results.params.iloc[-1]:.4f}" in text
    assert f"({results.bse.iloc[-1]:.4f})" in text
    assert results.params.index[-1] in text


@every_model
@pytest.mark.parametrize("remove_data", [False, True])
def test_save_and_load(case, remove_data, tmp_path):
    results, path = case.fit(case.data()), tmp_path / "fit.pickle"
    results.save(path, remove_data=remove_data)
    plain = PlainUnpickler(io.BytesIO(path.read_bytes())).load()
    for loaded in (plain, type(results).load(path), sp.load(path), sm.load(path)):
        assert str(loaded.summary()) == str(results.summary())
        pd.testing.assert_frame_equal(loaded.conf_int(), results.conf_int())
    if case.regression:
        pd.testing.assert_series_equal(loaded.predict(NEW), results.predict(NEW))
        if remove_data:
            with pytest.raises(ValueError, match="remove_data"):
                loaded.predict()
        else:
            pd.testing.assert_series_equal(loaded.resid, results.resid)
    assert len(results.model.endog) > 0
    assert (len(loaded.model.endog) == 0) == remove_data


@every_model
def test_row_order_does_not_matter(case):
    data = case.data()
    results, shuffled = case.fit(data), case.fit(data.sample(frac=1, random_state=1))
    if case.random:
        assert (abs(shuffled.params - results.params) < 0.5 * results.bse).all()
    else:
        assert_allclose(shuffled.params, results.params, rtol=1e-7)
        assert_allclose(shuffled.bse, results.bse, rtol=1e-7)


@every_model
def test_input_is_neither_changed_nor_shared(case):
    data = case.data()
    before = data.copy(deep=True)
    results = case.fit(data)
    text, endog = str(results.summary()), results.model.endog.copy()
    pd.testing.assert_frame_equal(data, before)
    data.loc[:, "y"] = 0.0
    assert str(results.summary()) == text
    assert_allclose(results.model.endog, endog)


@every_model
def test_misspelt_keywords_are_errors(case):
    model = case.fit(case.data()).model
    with pytest.raises(TypeError, match="covtype"):
        model.fit(covtype="HC1")
    if case.name != "ratio-regression":  # that model is only built by RatioOfMeans
        with pytest.raises(TypeError, match="subsett"):
            type(model).from_formula("y ~ x", case.data(), subsett=None)


@every_model
def test_the_estimates_maximise_loglike(case):
    results = case.fit(case.data())
    at = results.model.loglike(results.params)
    assert at > results.model.loglike(results.params + 3 * results.bse)
    if not case.random:
        assert at == pytest.approx(results.llf)
        assert at > results.model.loglike(results.params - 0.01 * results.bse)


@every_regression
def test_a_term_that_depends_on_its_rows_never_predicts(case):
    for convert in (lambda results: results, lambda results: pickle.loads(pickle.dumps(results))):
        with pytest.raises(ValueError, match="depends on all the rows"):
            convert(case.fit(case.data(), "y ~ g + I(x - x.mean())")).predict(NEW)
