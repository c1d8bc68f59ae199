"""What a statsmodels user types without thinking works on every model, or says what does."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.diagnostic import het_breuschpagan, linear_reset

import samplepower as sp
from tests.cases import MODELS, POPULATION, double_sample, simulated_frame, split_sample

pytestmark = pytest.mark.filterwarnings("ignore::samplepower.InferenceWarning")
FRAME = simulated_frame().iloc[:230]
POINTS = {"numerator": {"x": 1, "w": 0, "g": "b"}, "denominator": {"x": 0, "w": 0, "g": "a"}}


@dataclass(frozen=True)
class Kind:
    """A model, its arguments, data with its kind of missing values, and its classical fit."""

    name: str
    model: type
    given: dict
    data: pd.DataFrame
    classical: dict | None = None
    options: dict = field(default_factory=dict)
    regression: bool = True

    def build(self, formula="y ~ x + w + g", data=None, **more):
        given = dict(self.given)
        if self.name == "ratio":
            given = {
                side: {k: v for k, v in point.items() if k in formula}
                for side, point in given.items()
            }
        return self.model.from_formula(
            formula, self.data if data is None else data, **given, **more
        )

    def fit(self, formula="y ~ x + w + g", data=None, **options):
        results = self.build(formula, data).fit(**self.options | options)
        return results.regression if self.name == "ratio" else results


_PLAIN, _MI = {"cov_type": "nonrobust"}, {"n_imputations": 5, "n_sweeps": 4, "rng": 0}
KINDS = [
    Kind("double", sp.DoubleSamplingOLS, {"auxiliary": "z"}, double_sample(), _PLAIN),
    Kind("glm", sp.DoubleSamplingGLM, {"auxiliary": "z"}, double_sample()),
    Kind("fiml", sp.MatrixSampledFIML, {}, split_sample(), _PLAIN | {"small_sample": True}),
    Kind("mi", sp.MatrixSampledMI, {}, split_sample(), _PLAIN, _MI),
    Kind("ratio", sp.RatioOfMeans, POINTS, FRAME, _PLAIN),
    Kind("survey", sp.SurveyGLM, {}, FRAME),
    Kind(
        "mean",
        sp.PermutationRegressionEstimator,
        {"population": POPULATION},
        FRAME,
        regression=False,
    ),
]
REGRESSIONS = [kind for kind in KINDS if kind.regression]
CLASSICAL = [kind for kind in KINDS if kind.classical]


def over(cases):
    return pytest.mark.parametrize("kind", cases, ids=lambda case: case.name)


@over(KINDS)
def test_missing_never_discards_the_rows_that_the_method_uses(kind):
    data = kind.data.copy()
    data.loc[5, ["y", "x", "w", "g", "z"]] = np.nan
    default, dropping = kind.build(data=data), kind.build(data=data, missing="drop")
    assert len(dropping.endog) == len(default.endog) == len(data) - 1
    assert len(kind.build(missing="raise").endog) == len(data)
    with pytest.raises(ValueError, match="missing='raise'.*1 row"):
        kind.build(data=data, missing="raise")
    with pytest.raises(ValueError, match="missing must be"):
        kind.build(missing="omit")
    with pytest.raises(TypeError, match="misssing"):
        kind.build(misssing="drop")


@over(KINDS)
def test_drop_cols(kind):
    dropped = kind.build("y ~ x + w + g", drop_cols=["w", "g[T.c]"]).fit(**kind.options)
    spelt = kind.build("y ~ I(g == 'b') + x").fit(**kind.options)
    assert_allclose(dropped.params, spelt.params, atol=0.2 if kind.name == "mi" else 1e-7)
    if hasattr(dropped, "resid"):
        assert_allclose(
            dropped.predict(FRAME[:9]),
            np.c_[np.ones(9), FRAME.g[:9] == "b", FRAME.x[:9]] @ dropped.params,
        )
    with pytest.raises(ValueError, match="drop_cols names 'v'"):
        kind.build(drop_cols=["v"])


@pytest.mark.parametrize("columns", [["Intercept"], ["x:g[T.b]", "g[T.c]"], ["x:g"]])
def test_drop_cols_leaves_the_other_columns_as_they_were(columns):
    whole = sp.SurveyGLM.from_formula("y ~ x * g", FRAME)
    model = sp.SurveyGLM.from_formula("y ~ x * g", FRAME, drop_cols=columns)
    kept = [j for j, name in enumerate(whole.exog_names) if not name.startswith(tuple(columns))]
    assert_allclose(model.exog, whole.exog[:, kept])


@over([kind for kind in KINDS if kind.name in ("fiml", "mi", "mean")])
def test_a_needed_intercept_cannot_be_dropped(kind):
    with pytest.raises(ValueError, match="intercept|constant"):
        kind.build(drop_cols="Intercept").fit(**kind.options)


@over(KINDS)
def test_use_t_false_gives_normal_tests_that_agree(kind, tmp_path, capsys):
    usual = kind.build().fit(**kind.options, use_t=True, disp=1)
    kind.build().fit(**kind.options, use_t=False, disp=0).save(tmp_path / "fit")
    results, k = sp.load(tmp_path / "fit"), len(usual.params)
    assert capsys.readouterr().out == ""
    assert (usual.use_t, results.use_t) == (True, False)
    assert_allclose(results.bse, usual.bse)
    assert_allclose(results.pvalues, 2 * stats.norm.sf(np.abs(results.tvalues)))
    for j, limit in enumerate(results.conf_int()[1]):
        hypothesis = np.eye(k)[[j]], [limit]
        for test in (results.t_test, results.f_test, results.wald_test):
            assert test(hypothesis).pvalue == pytest.approx(0.05)
    assert np.isinf(results.df_inference).all()
    assert "P>|t|" not in str(results.summary()) or kind.name == "ratio"


@over([kind for kind in KINDS if kind.name not in ("survey", "mean")])
@pytest.mark.parametrize(
    "options", [{"cov_type": "hc1"}, {"cov_type": "CLUSTER", "groups": "cluster"}]
)
def test_robust_results_are_those_of_a_new_fit(kind, options):
    if kind.name == "glm" and "groups" not in options:
        options = {"cov_type": kind.fit().cov_type.lower()}
    changed = kind.build().fit(**kind.options).get_robustcov_results(**options)
    refitted = kind.build().fit(**kind.options, **options)
    assert changed.cov_type == refitted.cov_type != "nonrobust"
    assert_allclose(changed.conf_int(), refitted.conf_int())


@over(CLASSICAL)
@pytest.mark.usefixtures("with_patsy")
def test_complete_data_give_what_least_squares_gives(kind):
    formulas = "y ~ x * g + w", "y ~ I(x + w) + g"
    (ours, our_small), (theirs, small) = (
        [kind.fit(f, FRAME, **kind.classical) for f in formulas],
        [smf.ols(f, FRAME).fit() for f in formulas],
    )
    # Imputation keeps Barnard and Rubin's slightly smaller df even when nothing is missing.
    for name in ("rsquared", "fvalue"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-6)
    assert ours.rsquared_adj == pytest.approx(theirs.rsquared_adj, rel=1e-3)
    assert np.log(ours.f_pvalue) == pytest.approx(np.log(theirs.f_pvalue), rel=0.01)
    assert_allclose(ours.compare_f_test(our_small), theirs.compare_f_test(small), rtol=0.02)
    for typ in (1, 2, 3):
        table = ours.anova(typ)
        assert_allclose(table["F"], anova_lm(theirs, typ=typ)["F"][table.index], rtol=1e-6)
    tests = ours.residual_tests()
    assert tests.loc["Breusch-Pagan", "pvalue"] == pytest.approx(
        het_breuschpagan(theirs.resid, theirs.model.exog)[1]
    )
    assert tests.loc["RESET", "pvalue"] == pytest.approx(linear_reset(theirs, use_f=True).pvalue)
    assert tests.loc["Jarque-Bera", "pvalue"] == pytest.approx(
        sm.stats.jarque_bera(theirs.resid)[1]
    )


def test_likelihood_ratios():
    theirs = [smf.ols(f, FRAME).fit() for f in ("y ~ x + w + g", "y ~ x")]
    for kind in (KINDS[0], KINDS[2], KINDS[4]):
        larger, smaller = (
            kind.fit(f, FRAME, cov_type="nonrobust") for f in ("y ~ x + w + g", "y ~ x")
        )
        assert_allclose(
            larger.compare_lr_test(smaller), theirs[0].compare_lr_test(theirs[1]), rtol=1e-5
        )
    for kind in (KINDS[0], KINDS[2]):
        larger, smaller = kind.fit(), kind.fit("y ~ x + g")
        assert larger.compare_lr_test(smaller)[0] == pytest.approx(
            larger.tvalues["w"] ** 2, rel=0.2
        )
    for kind in (KINDS[1], KINDS[3], KINDS[5]):
        with pytest.raises(ValueError, match="Use compare_f_test"):
            kind.fit().compare_lr_test(kind.fit("y ~ x"))


@over(REGRESSIONS)
def test_a_nested_comparison_is_the_larger_fits_test(kind):
    larger, smaller = kind.fit(), kind.fit("y ~ x")
    test = larger.f_test("w = 0, g[T.b] = 0, g[T.c] = 0")
    assert_allclose(larger.compare_f_test(smaller), (test.statistic, test.pvalue, 3), rtol=1e-7)
    assert larger.f_pvalue == pytest.approx(larger.f_test(np.eye(5)[1:]).pvalue)
    assert larger.rsquared == pytest.approx(
        smf.ols("y ~ x + w + g", FRAME).fit().rsquared, abs=0.12
    )
    with pytest.raises(ValueError, match="not nested"):
        smaller.compare_f_test(larger)
    with pytest.raises(ValueError, match="same outcome"):
        larger.compare_f_test(kind.fit("y ~ x", kind.data.assign(y=kind.data.y + 1)))
    assert len(larger.plot_residuals().axes) == 2


def test_fits_from_arrays_are_compared_by_their_columns_not_their_names():
    larger, smaller = (
        sp.MatrixSampledFIML(FRAME.y.to_numpy(), sm.add_constant(FRAME[names].to_numpy())).fit()
        for names in (["x", "w"], ["w"])
    )
    assert larger.compare_f_test(smaller)[0] == pytest.approx(larger.tvalues.iloc[1] ** 2)


@over(KINDS)
def test_anova_lm_refuses_and_names_what_works(kind):
    results = kind.build().fit(**kind.options)
    for fits in ([results], [results, results]):
        with pytest.raises(ValueError, match=r"results\.anova|no regression"):
            anova_lm(*fits)
    with pytest.raises(AttributeError, match="plot_residuals"):
        results.get_influence()


def test_what_has_no_meaning_says_so():
    mean, design = KINDS[-1].fit(), sp.SurveyDesign(psu="cluster")
    with pytest.raises(AttributeError, match="t_test or f_test"):
        mean.compare_f_test(mean)
    with pytest.raises(TypeError, match="design-based"):
        mean.get_robustcov_results("HC3")
    logistic = sp.SurveyGLM.from_formula(
        "I(y > 4) ~ x", FRAME, family="binomial", design=design
    ).fit()
    assert not hasattr(logistic, "rsquared")
    assert len(logistic.plot_residuals().axes) == 1
    with pytest.raises(ValueError, match="plot_residuals"):
        logistic.residual_tests()
    with pytest.raises(ValueError, match="design"):
        logistic.get_robustcov_results("HC1")


@over(MODELS)
def test_summaries_frames_and_plots(kind):
    results = kind.fit(kind.data())
    names = [f"<b{j}>" for j in range(len(results.params))]
    slim = results.summary("outcome", names, slim=True)
    assert len(slim.tables) == 2
    assert all(name in str(slim) for name in ["outcome", *names])
    tidy, second = results.to_frame(alpha=0.1), results.summary2(xname=names, alpha=0.1)
    expected = np.c_[results.params, results.bse, results.pvalues, results.conf_int(0.1)]
    assert_allclose(tidy[["estimate", "std_err", "pvalue", "lower", "upper"]], expected)
    assert_allclose(second.tables[1].iloc[:, [0, 1, 3, 4, 5]], expected)
    assert names[0] in str(second)
    assert names[0] not in second.as_html()
    last = results.params.index[-1]
    (ax,) = sp.plot_coefficients({"one": results, "two": results}, last, alpha=0.1).axes
    assert_allclose(ax.collections[1].get_segments()[0][:, 0], expected[-1, 3:])
    with pytest.raises(ValueError, match="xname"):
        results.summary(xname=[*names, "more"])


def test_stargazer():
    pytest.importorskip("stargazer")
    fits = [kind.fit() for kind in KINDS] + [smf.ols("y ~ x", FRAME).fit()]
    table = sp.to_stargazer(fits)
    for text in (table.render_html(), table.render_latex()):
        assert all(
            f"{fit.params.iloc[-1]:.3f}" in text and f"({fit.bse.iloc[-1]:.3f})" in text
            for fit in fits
        )


def test_marginaleffects():
    effects = pytest.importorskip("marginaleffects")
    data = double_sample(150)
    data["y"] = (data.y > 4).where(data.y.notna()).astype(float)
    results = sp.DoubleSamplingGLM.from_formula(
        "y ~ center(x) * g", data, auxiliary="z", family="binomial"
    ).fit()
    model, ours = sp.to_marginaleffects(results, data), results.get_margeff()
    theirs = effects.avg_slopes(model)
    assert_allclose(sorted(theirs["estimate"]), sorted(ours.margeff), rtol=1e-4)
    assert_allclose(sorted(theirs["std_error"]), sorted(ours.margeff_se), rtol=1e-3)
    assert_allclose(effects.predictions(model)["estimate"], results.fittedvalues)


@over(CLASSICAL)
def test_groups_imply_cluster_errors(kind):
    assert_allclose(
        kind.fit(groups="cluster").bse, kind.fit(cov_type="cluster", groups="cluster").bse
    )


def test_a_ratio_of_mean_logarithms_warns():
    with pytest.warns(sp.InferenceWarning, match="ratio of geometric means"):
        sp.RatioOfMeans.from_formula(
            "np.log(y + 9) ~ x", FRAME, numerator={"x": 1}, denominator={"x": 0}
        )


def test_anova_lm_compares_a_ratios_regressions_only_with_classical_errors():
    kind, formulas = KINDS[4], ("y ~ x", "y ~ x + g")
    table = anova_lm(*(kind.fit(formula, cov_type="nonrobust") for formula in formulas))
    assert_allclose(table, anova_lm(*(smf.ols(formula, FRAME).fit() for formula in formulas)))
    with pytest.warns(sp.InferenceWarning, match="ignore this fit's cluster.*compare_f_test"):
        anova_lm(*(kind.fit(formula, groups="cluster") for formula in formulas))
