import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.power import NormalIndPower, TTestPower

import samplepower as sp
from tests.cases import simulated_frame

Z = stats.norm.isf(0.025)


def paper_power(theta, variance, null, test_variance):
    centre, half = (theta - null) / np.sqrt(variance), Z * np.sqrt(test_variance / variance)
    return 1 - stats.norm.cdf(centre + half) + stats.norm.cdf(centre - half)


def test_equations_6_and_9():
    nulls, curve = np.linspace(-5, 9, 15), sp.PowerCurve(2, 1.5, 0.6, df=7)
    assert_allclose(curve.power(nulls), paper_power(2, 1.5, nulls, 0.6))
    assert_allclose([curve.size, curve.width], [paper_power(0, 1.5, 0, 0.6), 2 * Z * 0.6**0.5])
    assert sp.PowerCurve(2, 1 / 8, df=7).power(1, use_t=True) == pytest.approx(
        TTestPower().power(1, 8, 0.05)
    )
    assert sp.PowerCurve(2, 1.5).coverage == pytest.approx(0.95)


@settings(max_examples=12)
@given(st.sampled_from([3, 8, 40]), st.floats(0.2, 4), st.floats(-0.8, 0.8))
@pytest.mark.parametrize("method", ["known-variance", "independent", "bonferroni", "scheffe"])
def test_bounds_against_a_dense_grid(method, df, test_variance, correlation):
    nulls, omega = np.array([0, 0.7, 2, 3.3, 5, -4]), 0.1
    joint = np.array([[1, correlation * (2 / df) ** 0.5], [correlation * (2 / df) ** 0.5, 2 / df]])
    bounds = sp.PowerCurve(0, 1, test_variance, df, joint_cov=joint).conf_int(nulls, omega, method)
    if method == "scheffe":
        radius = np.sqrt(2 * df / (df - 1) * stats.f.isf(omega, 2, df - 1))
        variance = 1 + radius * joint[1, 1] ** 0.5 * np.cos(np.linspace(0, np.pi, 3001))
        variance = np.append(variance, np.geomspace(1e-14, 1, 3000))
        variance = variance[(variance > 0) & (abs(variance - 1) <= radius * joint[1, 1] ** 0.5)][
            :, None
        ]
        a, b, c = np.linalg.inv(joint).ravel()[[0, 1, 3]]
        root = np.sqrt(
            np.maximum((b * (variance - 1)) ** 2 - a * (c * (variance - 1) ** 2 - radius**2), 0)
        )
        low, high = (-b * (variance - 1) - root) / a, (-b * (variance - 1) + root) / a
    else:
        each = {"independent": 1 - (1 - omega) ** 0.5, "bonferroni": omega / 2}.get(method, omega)
        ends = (
            [1, 1]
            if method == "known-variance"
            else df / stats.chi2.isf([each / 2, 1 - each / 2], df)
        )
        variance, high = np.geomspace(*ends, 2001)[:, None], stats.norm.isf(each / 2)
        low = -high
    for null, found in zip(nulls, bounds.to_numpy(), strict=True):
        theta = np.hstack(
            np.broadcast_arrays(
                *(
                    np.atleast_2d(x)
                    for x in (
                        *[low + t * (high - low) for t in np.linspace(0, 1, 5)],
                        np.clip(null, low, high),
                    )
                )
            )
        )
        powers = paper_power(theta, variance, null, test_variance)
        assert_allclose(found, [powers.min(), powers.max()], atol=1e-4)


def test_an_extreme_can_lie_inside_the_set():
    lower = sp.PowerCurve(0, 1, 1, df=3).conf_int([5], method="bonferroni")["lower"].item()
    nearest = stats.norm.isf(0.0125)
    corners = paper_power(nearest, 3 / stats.chi2.isf([0.0125, 0.9875], 3), 5, 1)
    assert lower < corners.min() - 0.01


def test_joint_covariance_from_replicates():
    pairs = np.random.default_rng(0).multivariate_normal([0, 4], [[4, 1], [1, 1]], 50)
    joint, curve = np.cov(pairs.T), sp.PowerCurve(0, pairs[:, 0].var(ddof=1), df=49)
    expected = curve.conf_int([1, 5], method="scheffe", joint_cov=joint)
    assert_allclose(curve.conf_int([1, 5], method="scheffe", replicates=pairs / 7), expected)
    with pytest.raises(ValueError, match="needs either joint_cov or replicates"):
        curve.conf_int([1], method="scheffe")
    with pytest.raises(ValueError, match="needs df"):
        sp.PowerCurve(0, 1).conf_int([1], method="bonferroni")


def test_from_results_compare_and_plot():
    data = simulated_frame()
    naive = smf.ols("y ~ x", data).fit()
    trusted = smf.ols("y ~ x", data).fit(
        cov_type="cluster", cov_kwds={"groups": data.cluster}, use_t=True
    )
    right, wrong = (sp.PowerCurve.from_results(trusted, "x", test) for test in (None, naive))
    assert (wrong.df, wrong.test_variance) == (19, pytest.approx(naive.bse["x"] ** 2))
    assert wrong.size == pytest.approx(2 * stats.norm.sf(Z * naive.bse["x"] / trusted.bse["x"]))
    assert right.compare(wrong).vertical_shift == pytest.approx(wrong.size - 0.05)
    shifted = sp.PowerCurve(1, 1).compare(sp.PowerCurve(1.5, 4))
    assert (shifted.horizontal_shift, shifted.slope_ratio) == (0.5, 0.5)
    axes = right.plot(levels=[0.95, 0.9, 0.5], overlay={"naive": wrong}).axes[0]
    assert len(axes.collections) == 6
    assert sp.PowerCurve.from_results(
        sm.OLS(data.y.to_numpy(), np.ones(240)).fit()
    ).variance == pytest.approx(data.y.sem() ** 2)


def test_survey_power():
    planner = sp.SurveyPower()
    assert planner.power(0.2, 300, 0.05, deff=2) == pytest.approx(
        NormalIndPower().power(0.2, 150, 0.05, ratio=0)
    )
    flawed = {"bias": -0.05, "variance_ratio": 0.5, "deff": 2}
    assert planner.power(0.2, 300, **flawed) == pytest.approx(
        sp.PowerCurve(0.15, 2 / 300, 1 / 300).power(0)
    )
    simulated = planner.simulate_power(0.2, 300, df=5, **flawed, n_reps=20_000, rng=0)
    assert planner.power(0.2, 300, df=5, **flawed) == pytest.approx(simulated.power, abs=0.01)
    for effect in (0.2, -0.2):
        bias = planner.solve_power(effect, 300, 0.05, None, power=0.8)
        assert 0 < -bias / effect < 1
        assert planner.power(effect, 300, bias=bias) == pytest.approx(0.8)
    assert planner.power(
        0, 300, bias=planner.solve_power(0, 300, 0.05, None, power=0.1)
    ) == pytest.approx(0.1)
    assert planner.solve_power(0, 300, 0.05, 0, None, power=0.2) == pytest.approx(
        (stats.norm.isf(0.1) / Z) ** 2
    )


def test_cluster_sizes_against_exhaustive_search():
    planner, (count, size) = sp.SurveyPower(), np.mgrid[2:60, 1:40]
    power = planner.power(0.35, count * size, deff=1 + (size - 1) * 0.1, df=count - 1)
    cost = count * (15 + size)
    assert planner.optimal_design(0.35, 0.1, cost_cluster=15).cost == cost[power >= 0.8].min()
    assert planner.optimal_design(0.35, 0.1, cost_cluster=15, budget=300).power == pytest.approx(
        power[cost <= 300].max()
    )
