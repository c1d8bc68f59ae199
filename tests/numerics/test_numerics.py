import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from samplepower.estimators.linear import LeastSquares, independent_columns
from samplepower.inference.covariance import of_least_squares
from samplepower.inference.diagnostics.variances import trends
from samplepower.inference.errors import Errors
from samplepower.numerics.distributions import f_critical, f_power, f_sf, t_power
from samplepower.numerics.linalg import (
    by_column,
    check_full_rank,
    cross_products,
    triangular_factor,
    upper_factor,
)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "HC3", "cluster"])
def test_least_squares_matches_statsmodels(cov_type):
    rng = np.random.default_rng(0)
    exog, endog = sm.add_constant(rng.normal(size=(50, 2))), rng.normal(size=50)
    weights, groups = rng.uniform(1, 3, 50), np.arange(50) % 7 if cov_type == "cluster" else None
    options = {} if groups is None else {"cov_kwds": {"groups": groups}}
    expected = sm.WLS(endog, exog, weights).fit(cov_type=cov_type, **options)
    fit = LeastSquares.of(exog, endog, weights)
    assert_allclose(fit.params, expected.params)
    assert_allclose(
        of_least_squares(fit, Errors(cov_type).among(groups)).cov, expected.cov_params()
    )


@pytest.mark.parametrize("shape", [(10, 3), (4096, 1), (4096, 2), (9001, 15), (9001, 16)])
@pytest.mark.parametrize("small_kernels", [False, True])
def test_blocked_passes_equal_plain_ones(shape, small_kernels, monkeypatch):
    monkeypatch.setattr("samplepower.numerics.linalg._has_small_kernels", lambda: small_kernels)
    matrix = np.random.default_rng(0).integers(-9, 10, shape)
    copy = by_column(matrix)
    assert copy.flags.f_contiguous
    assert (copy == matrix).all()
    assert (cross_products(copy) == matrix.T @ matrix).all()


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("n_rows", [30, 9001])
def test_trends_are_correlations_whatever_the_offsets_and_gaps(n_rows, absolute):
    rng = np.random.default_rng(0)
    values, columns = 1 + rng.normal(size=n_rows), rng.normal(size=(n_rows, 5))
    columns[:, 1] += 1e8
    columns[rng.random(n_rows) < 0.3, 2] = np.nan
    columns[: n_rows // 2, 3] = np.nan
    columns[:, 4] = 0.1
    centred = np.abs(columns[:, :4]) if absolute else columns[:, :4]
    centred = np.nan_to_num(centred - np.nanmean(centred, axis=0))
    expected = (values - values.mean()) @ centred / np.linalg.norm(centred, axis=0)
    assert_allclose(trends(values, columns, absolute=absolute), expected, atol=1e-6)


def test_least_squares_is_accurate_with_offsets_and_bad_scaling():
    rng = np.random.default_rng(1)
    year = rng.uniform(1990, 2020, 40)
    exog = np.column_stack([np.ones(40), year, year**2, 1e9 + rng.normal(size=40)])
    endog = rng.normal(size=40)
    with mpmath.workdps(60):
        exact = mpmath.qr_solve(mpmath.matrix(exog.tolist()), mpmath.matrix(endog.tolist()))[0]
    assert_allclose(LeastSquares.of(exog, endog).params, [float(b) for b in exact], rtol=1e-9)


def test_collinear_columns_are_named():
    a, b = np.random.default_rng(2).normal(size=(2, 30))
    matrix = np.column_stack([np.ones(30), a, b, 2 * a, a * b, np.full(30, 0.1)])
    with pytest.raises(ValueError, match="'twice' is collinear with 'a' in the data"):
        check_full_rank(triangular_factor([matrix]), ["const", "a", "b", "twice"], "the data")
    assert independent_columns(matrix) == [0, 1, 2, 4]


def test_distributions_where_scipy_fails():
    assert f_power(0, 3, 50, 0.05) == pytest.approx(0.05)
    assert t_power(0.5 * np.sqrt(650), 2598, 0.05, "two-sided") == pytest.approx(1)
    assert f_sf(2.0, 3, np.inf) == pytest.approx(stats.chi2.sf(6, 3))
    assert f_critical(0.05, 3, np.inf) == pytest.approx(stats.chi2.isf(0.05, 3) / 3)
    assert f_sf(f_critical(1e-25, 2, 7), 2, 7) == pytest.approx(1e-25, rel=1e-8, abs=0)
    shifts, dfs = np.meshgrid(np.linspace(-60, 60, 121), [1, 3, 40, 1e4, np.inf])
    for alternative in ("two-sided", "larger", "smaller"):
        assert np.isfinite(t_power(shifts, dfs, 0.05, alternative)).all()
    assert t_power(2.0, np.inf, 0.05, "larger") == pytest.approx(stats.norm.sf(1.6448536 - 2))


@pytest.mark.parametrize("shape", [(1, 1), (2, 5), (5, 5), (40, 3), (3000, 3), (4, 6, 2)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_upper_factor_is_numpys_and_leaves_its_input(shape, order):
    matrix = np.asarray(np.random.default_rng(0).normal(size=shape), order=order)
    expected, before = np.linalg.qr(matrix, mode="r"), matrix.copy()
    assert_allclose(upper_factor(matrix), expected, atol=1e-12)
    assert (matrix == before).all()
