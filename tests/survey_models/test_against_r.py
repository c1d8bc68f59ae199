"""Every estimate, error and p-value against frozen output of R survey."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import samplepower as sp
from tests.reference import frozen
from tests.survey_models.designs import build

R = frozen("survey_stats")
every_design = pytest.mark.parametrize("name", [name for name in R if name != "version"])
pytestmark = pytest.mark.filterwarnings("ignore:.*(may cover too seldom|total falls short)")


def assert_matches(results, expected, order=slice(None)):
    params, cov = results.params.to_numpy()[order], results.cov_params().to_numpy()[order][:, order]
    assert_allclose(params, expected["estimate"], rtol=1e-7)
    if "cov" in expected:
        # What calibration fixes has a variance of zero, up to rounding.
        scale = np.sqrt(np.diag(expected["cov"])) + 1e-4 * np.abs(params)
        assert_allclose(*(x / np.outer(scale, scale) for x in (cov, expected["cov"])), atol=2e-7)
    else:
        assert_allclose(np.sqrt(np.diag(cov)), expected["se"], rtol=1e-7)


@every_design
def test_means_totals_and_ratios(name):
    (data, design), expected = build(name), R[name]
    stats = sp.SurveyStats(data, design)
    assert_matches(stats.mean("y"), expected["mean"])
    assert_allclose(stats.mean("y").deff, expected["deff"], rtol=1e-7)
    assert_matches(stats.mean("b + x + g"), expected["several"])
    assert_matches(stats.total("b + x + g"), expected["totals"])
    assert_matches(stats.mean("y", by="h"), expected["by"])
    assert_matches(stats.total("y", by="h"), expected["totals_by"])
    assert_matches(stats.mean("g", by="h"), expected["shares_by"], [0, 3, 1, 4, 2, 5])
    assert_matches(stats.mean("x", subset=data.b == 1), expected["subset"])
    assert_matches(stats.ratio("y", "x"), expected["ratio"])
    assert_matches(stats.ratio("b", "x", by="h"), expected["ratio_by"])
    if "inear" in name or "aking" in name:
        assert_allclose(design.weights[:20], expected["weights"], rtol=1e-8)


@every_design
def test_quantiles(name):
    (data, design), expected = build(name), R[name]
    stats = sp.SurveyStats(data, design)

    def figures(results):
        return np.column_stack([results.params, results.conf_int(), results.bse])

    assert_allclose(figures(stats.quantile("y", [0.25, 0.5])), expected["quantiles"], rtol=1e-7)
    alone = figures(stats.quantile("y", subset=data.h == "no"))
    assert_allclose(alone, expected["median_of_subset"], rtol=1e-7)
    assert_allclose(figures(stats.quantile("y", by="h"))[:1], alone)


@every_design
def test_tables(name):
    results = sp.SurveyStats(*build(name)).crosstab("g", "h")
    assert_matches(results, R[name]["cells"])
    assert_allclose([results.statistic, *results.df, results.pvalue], R[name]["test"], rtol=1e-6)


@every_design
@pytest.mark.parametrize(
    ("family", "formula"),
    [("gaussian", "y ~ x + h"), ("binomial", "b ~ x + h"), ("poisson", "y ~ b + h")],
)
def test_regressions(name, family, formula):
    (data, design), expected = build(name), R[name][family]
    results = sp.SurveyGLM.from_formula(formula, data, design=design, family=family).fit()
    assert_matches(results, expected, [0, 2, 1])
    assert_allclose(results.pvalues.iloc[[0, 2, 1]], expected["p"], rtol=1e-5, atol=1e-9)
