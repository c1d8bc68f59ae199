"""A fit can say what it did, and be repeated with no pre-test."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import samplepower as sp
from samplepower.base.errors import collect_warnings
from tests.cases import MODELS, simulated_frame
from tests.frozen.cases import CASES


def assert_repeats(results):
    with collect_warnings():
        again = results.model.fit(**results.fit_options)
        assert again.cov_type == results.cov_type
        assert_allclose(again.cov_params(), results.cov_params(), rtol=1e-12)
        assert_allclose(again.conf_int(), results.conf_int(), rtol=1e-12)
    assert not any("because" in note for note in again._fit.notes if isinstance(note, str))


@pytest.mark.parametrize("name", [name for name in CASES if not re.search("plan|selection", name)])
def test_every_frozen_fit_repeats_and_describes_itself(name):
    with collect_warnings():
        try:
            results = CASES[name]()
        except (ValueError, TypeError):
            return
    if isinstance(results, sp.Results):
        assert_repeats(results)
        assert f"samplepower {sp.__version__}" in (text := results.methods())
        assert not re.search(r"\{[a-z]+\}", text)


@pytest.mark.parametrize("case", MODELS, ids=lambda case: case.name)
def test_a_saved_fit_repeats(case, tmp_path):
    results = case.fit(case.data())
    results.save(tmp_path / "fit.pickle")
    assert_repeats(loaded := sp.load(tmp_path / "fit.pickle"))
    assert loaded.methods() == results.methods()


DATA = simulated_frame(300).assign(y=lambda d: (d["y"] * np.exp(d["x"])).where(d.index < 90))


@pytest.mark.parametrize("rng", [None, np.random.default_rng(5)])
def test_imputations_repeat_whatever_the_seed(rng):
    with collect_warnings():
        assert_repeats(
            sp.MatrixSampledMI.from_formula("y ~ x", DATA, auxiliary="z").fit(
                rng=rng, n_imputations=5
            )
        )


def test_clusters_that_were_given_by_row_repeat_after_saving(tmp_path):
    model = sp.DoubleSamplingOLS.from_formula("y ~ x", DATA, auxiliary="z")
    model.fit(groups=np.arange(300) % 30, use_t=False).save(tmp_path / "fit.pickle")
    assert_repeats(sp.load(tmp_path / "fit.pickle"))


def test_known_variances_repeat():
    model = sp.DoubleSamplingOLS.from_formula("y ~ x", DATA, auxiliary="z")
    assert_repeats(model.fit_known_variance(gamma=0.5, scale=2, auxiliary_cov=1))


def test_the_call_in_the_paragraph_runs():
    with collect_warnings():
        results = sp.DoubleSamplingOLS.from_formula("y ~ x", DATA, auxiliary="z").fit()
    text = results.methods()
    call = re.search(r", as (.*)\.\n", text)[1]
    assert call.endswith("auxiliary='z').fit(cov_type='HC3', small_sample=True)")
    assert_allclose(eval(f"sp.{call}", {"sp": sp, "data": DATA}).conf_int(), results.conf_int())
    assert "(Satterthwaite 1946)" in text
    assert "\nSatterthwaite (1946). Biometrics Bulletin" in text


class TestHC2:
    data = simulated_frame(25).assign(x=lambda d: np.exp(d["x"]))

    def test_is_that_of_statsmodels_with_bell_and_mccaffreys_df(self):
        model = sp.DoubleSamplingOLS.from_formula("y ~ x + w", self.data)
        expected = smf.ols("y ~ x + w", self.data).fit(cov_type="HC2", use_t=True)
        assert_allclose(model.fit(cov_type="HC2").conf_int(), expected.conf_int())
        exog = expected.model.exog
        maker = np.eye(25) - exog @ (loadings := np.linalg.pinv(exog))
        values = [np.linalg.eigvalsh(maker * (a**2 / np.diag(maker)) @ maker) for a in loadings]
        results = model.fit(cov_type="HC2", small_sample=True)
        assert_allclose(results.bse, expected.bse)
        assert_allclose(results.df_inference, [x.sum() ** 2 / (x @ x) for x in values])
        sides = {"numerator": [1, 1, 0], "denominator": [1, 0, 0]}
        glm = sp.DoubleSamplingGLM.from_formula("y ~ x + w", self.data)
        ratio = sp.RatioOfMeans.from_formula("y ~ x + w", self.data, **sides)
        for other in glm, ratio:
            found = other.fit(cov_type="HC2", small_sample=True)
            assert_allclose(getattr(found, "regression", found).df_inference, results.df_inference)

    def test_lies_between_the_others_in_a_double_sample(self):
        ols, glm = (
            x.from_formula("y ~ x", DATA, auxiliary="z")
            for x in (sp.DoubleSamplingOLS, sp.DoubleSamplingGLM)
        )
        with collect_warnings():
            low, middle, high = (ols.fit(cov_type=f"HC{j}").bse["x"] for j in (1, 2, 3))
            assert low < middle < high
            assert 0.8 < glm.fit(cov_type="HC2").bse["x"] / glm.fit().bse["x"] < 1

    def test_covers_with_a_small_noisy_group(self):
        rng, g = np.random.default_rng(0), 1.0 * (np.arange(120) % 5 == 0)

        def pvalue():
            z, noise = rng.normal(size=(2, 120))
            y = np.where(np.arange(120) < 30, z + noise * (0.5 + 1.5 * g), np.nan)
            model = sp.DoubleSamplingOLS(y, pd.DataFrame({"one": 1.0, "g": g}), z)
            return model.fit(cov_type="HC2", small_sample=True).pvalues["g"]

        with collect_warnings():
            assert 0.025 < np.mean([pvalue() < 0.05 for _ in range(600)]) < 0.08
