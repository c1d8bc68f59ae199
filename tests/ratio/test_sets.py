import io
import math

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.oneway import anova_oneway

import samplepower as sp

SIDES = {"two-sided": "two-sided", "larger": "greater", "smaller": "less"}


def groups(seed=0, means=(8, 10, 7, 9), sds=(1, 4, 0.5, 2), sizes=(9, 4, 6, 7)):
    y = np.random.default_rng(seed).normal(np.repeat(means, sizes), np.repeat(sds, sizes))
    return pd.DataFrame({"g": np.repeat(list("abcd"), sizes), "y": y})


def fit(data, numerator="b", **options):
    sides = {"numerator": {"g": numerator}, "denominator": {"g": "a"}}
    return sp.RatioOfMeans.from_formula("y ~ g", data, **sides).fit(**options)


def welch(data, value, alternative="two-sided"):
    """The ratio is ``value`` if group b has the mean of ``value`` times group a."""
    a, b = data.y[data.g == "a"], data.y[data.g == "b"]
    return stats.ttest_ind(b, value * a, equal_var=False, alternative=SIDES[alternative])


@given(st.integers(0, 999), st.floats(0.3, 3), st.sampled_from(list(SIDES)))
def test_hc2_is_welchs_test_and_the_set_inverts_it(seed, value, alternative):
    data = groups(seed)
    results, expected = fit(data, cov_type="HC2"), welch(data, value, alternative)
    test = results.t_test(([[1]], value), alternative=alternative)
    assert_allclose([test.statistic[0], test.df_denom], [expected.statistic, expected.df])
    assert test.pvalue == pytest.approx(expected.pvalue, abs=1e-7)
    limits = results.conf_int(0.1, alternative=alternative).iloc[0]
    assert_allclose(test.conf_int(0.1)[0], limits)
    assert list(np.isinf(limits)) == [alternative == "smaller", alternative == "larger"]
    for end in filter(math.isfinite, limits):
        assert welch(data, end, alternative).pvalue == pytest.approx(0.1)


def test_welch_sets_of_every_kind_hold_the_unrejected_values():
    kinds, values = set(), np.tan(np.linspace(-1.56, 1.56, 15))
    for seed in range(15):
        data = groups(seed, means=(0.6, 3, 1, 1))
        results = fit(data, cov_type="HC2")
        found = results.conf_set()
        kinds.add(found.kind)
        assert [v in found for v in values] == [welch(data, v).pvalue >= 0.05 for v in values]
        one_sided = results.conf_set(alternative="smaller")
        assert (one_sided.kind == "ray") == (found.kind == "interval")
        for v in values[::3]:
            pvalue = results.t_test(([[1]], v), alternative="smaller").pvalue
            assert (v in one_sided) == (pvalue >= 0.05)
    assert kinds == {"interval", "rays", "line"}


def test_the_joint_test_is_welchs_analysis_of_variance():
    data = groups()
    test = fit(data, list("bcd"), cov_type="HC2").f_test((np.eye(3), np.ones(3)))
    expected = anova_oneway(data.y, data.g, use_var="unequal")
    assert_allclose([test.statistic, test.df_denom], [expected.statistic, expected.df[1]])


def test_the_default_is_welchs_only_when_the_data_ask_for_it():
    results = fit(groups())
    assert results.cov_type == "HC2"
    assert "does not look constant" in " ".join(str(results.summary()).split())
    assert_allclose(results.conf_int(), fit(groups(), cov_type="HC2").conf_int())
    assert results.plot_pvalue().axes[0].lines[0].get_ydata().max() == pytest.approx(1)
    assert fit(groups(), cov_type="nonrobust").cov_type == "nonrobust"
    chosen = [fit(groups(s, sds=[1] * 4, sizes=[60] * 4)).cov_type for s in range(30)]
    assert chosen.count("nonrobust") >= 26


def test_a_group_without_events_or_with_one_row_still_has_a_variance():
    data = groups(sizes=(60, 40, 5, 5)).assign(y=lambda d: 1.0 * (d.index < 30))
    # No event in 40 rows leaves a risk of 3 / 40 plausible, against 0.5 in the other group.
    assert 0.05 < fit(data).conf_int().iloc[0, 1] < 0.2
    alone = groups(sizes=(9, 1, 6, 7))
    pooled = fit(alone, cov_type="nonrobust").means.numerator_bse
    assert_allclose(fit(alone, cov_type="HC2").means.numerator_bse, pooled)
    with pytest.warns(sp.InferenceWarning, match="single value in one of the groups"):
        fit(groups(sds=(1, 0, 1, 1)))


@pytest.mark.parametrize("sign", [1, -1])
def test_one_sided_limits_are_two_sided_ones_at_twice_the_level(sign):
    results = fit(groups().assign(y=lambda d: sign * d.y), cov_type="nonrobust")
    low, high = results.conf_int(0.1).iloc[0]
    assert_allclose(results.conf_set(alternative="larger").intervals, [(low, math.inf)])
    assert results.t_test(([[1]], high), alternative="smaller").pvalue == pytest.approx(0.05)
    flipped = results.t_test(([[-2]], -2 * high), alternative="larger")
    assert flipped.pvalue == pytest.approx(0.05)
    assert_allclose(flipped.conf_int(), [[-2 * high, math.inf]])


@pytest.mark.parametrize("alternative", list(SIDES))
def test_simultaneous_tests_of_equal_means_are_dunnetts(alternative):
    data = groups(sds=[2] * 4)
    # With estimates of 1, the plug-in correlations are those of differences.
    data["y"] += 9 - data.groupby("g").y.transform("mean")
    results = fit(data, list("bcd"), cov_type="nonrobust")
    limit = results.conf_int(alternative=alternative, simultaneous=True).iloc[0]
    t = results.t_test(([[1, 0, 0]], limit.iloc[int(alternative == "smaller")])).statistic[0]
    a, b, c, d = (data.y[data.g == g] for g in "abcd")
    shift = t * results.regression.bse["g[T.b]"]
    expected = stats.dunnett(b + shift, c, d, control=a, alternative=SIDES[alternative], rng=0)
    assert expected.pvalue[0] == pytest.approx(0.05, abs=0.001)  # both integrate numerically


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC2"])
@pytest.mark.parametrize("alternative", ["two-sided", "smaller"])
def test_simultaneous_sets_agree_with_their_tests_and_with_fieller(cov_type, alternative):
    data, upper = groups(), []
    results = fit(data, list("bcd"), cov_type=cov_type)
    tops = [f"Intercept + g[T.{g}]" for g in "bcd"]
    for simultaneous in (False, True, "bonferroni"):
        options = {"alternative": alternative, "simultaneous": simultaneous}
        limits = results.conf_int(**options)
        assert_allclose(results.t_test((np.eye(3), limits[1]), **options).pvalue, 0.05)
        ols = smf.ols("y ~ g", data).fit()
        for source, use in ((ols, cov_type == "HC2"), (results.regression, False)):
            sets = sp.fieller(source, tops, "Intercept", welch=use, **options)
            assert_allclose([found.limits for found in sets], limits)
        upper.append(limits[1])
    assert (np.diff(upper, axis=0) > 0).all()
    assert_allclose(upper[2], results.conf_int(0.05 / 3, alternative=alternative)[1])


def test_a_fixed_ratio_takes_no_share_of_the_level():
    results = fit(groups(), list("ab"), cov_type="HC2")
    assert_allclose(results.conf_int(simultaneous=True), results.conf_int())


def test_welch_sets_survive_saving_without_rows():
    results, file = fit(groups(), list("bcd")), io.BytesIO()
    results.save(file, remove_data=True)
    loaded = sp.load(io.BytesIO(file.getvalue()))
    assert loaded.cov_type == "HC2"
    assert_allclose(loaded.conf_int(simultaneous=True), results.conf_int(simultaneous=True))


def test_errors_name_the_cause():
    results, data = fit(groups(), list("bc")), groups()
    for call, message in [
        (lambda: results.conf_int(alternative="greater"), "alternative must be one of"),
        (lambda: results.conf_set(simultaneous="holm"), "simultaneous must be"),
        (lambda: results.conf_int(0.6, alternative="larger"), "alpha below 0.5"),
        (lambda: results.conf_int(method="delta", simultaneous=True), "need method='fieller'"),
        (lambda: results.t_test([1, -1], simultaneous=True), "one ratio in each"),
        (lambda: sp.fieller(results.regression, np.eye(4)[:2], np.eye(4)[:3]), "2 numerators"),
        (lambda: sp.fieller(smf.glm("y ~ g", data).fit(), *np.eye(4)[:2], welch=True), "OLS or"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
