import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from samplepower.inference.diagnostics import balance as assumptions
from samplepower.inference.satterthwaite import Satterthwaite
from samplepower.numerics.largest_t import LargestT


@given(st.integers(0, 999), st.sampled_from([1, 3, 25]))
def test_degrees_of_freedom_follow_their_definition(seed, k):
    rng = np.random.default_rng(seed)
    rows, noise = rng.normal(size=(60, k)) * np.logspace(0, 9, k), rng.uniform(1, 2, 60)
    steady, contrasts = rows[:2] / 2, rng.normal(size=(4, k)) / np.logspace(0, 9, k)
    shares = (rows @ contrasts.T) ** 2
    shares /= shares.sum(axis=0) + ((steady @ contrasts.T) ** 2).sum(axis=0)
    found = Satterthwaite.of(rows, noise, np.inf, steady)
    assert_allclose(found.of_contrasts(contrasts), 1 / (noise @ shares**2))
    for each in (found, found.without_rows()):
        assert_allclose(each.johansen(3.0, contrasts[:1]), [3, each.of_contrasts(contrasts)[0]])
    assert found.without_rows().rows is None


@pytest.mark.parametrize("two_sided", [True, False])
@pytest.mark.parametrize("pvalue", [0.001, 0.02, 0.7])
def test_largest_t(two_sided, pvalue):
    independent = LargestT.of(np.eye(5), two_sided=two_sided)
    # The average over directions is good to about 1%.
    assert independent.adjusted(pvalue, np.inf) == pytest.approx(1 - (1 - pvalue) ** 5, rel=0.015)
    same = LargestT.of(np.ones((3, 2)), two_sided=two_sided)
    assert same.adjusted(pvalue, 7) == pytest.approx(pvalue)
    root = np.array([[1, 1, 0, 0], [1, 0, 2, 0], [-1, 0, 0, 1]]) / np.sqrt([[2], [5], [2]])
    critical = np.full(3, stats.t.isf(pvalue / (1 + two_sided), 8))
    inside = stats.multivariate_t(shape=root @ root.T, df=8).cdf(
        critical, lower_limit=-critical if two_sided else None, maxpts=50_000, random_state=0
    )
    found = LargestT.of(root, two_sided=two_sided)
    assert found.adjusted(pvalue, 8) == pytest.approx(1 - inside, rel=0.015)
    assert found.adjusted(found.level(pvalue, 8), 8) == pytest.approx(pvalue)


def test_a_random_subset_seldom_looks_chosen():
    rng = np.random.default_rng(0)
    columns = [np.exp(2 * rng.normal(size=2000)), 1.0 * (rng.random(2000) < 0.003), np.ones(2000)]
    alarms = [assumptions.imbalance(rng.permutation(2000) < 30, columns, 0.002) for _ in range(400)]
    assert sum(alarm is not None for alarm in alarms) <= 8


def test_chosen_subsets_are_seen():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 50_000))
    x[::3] = np.nan
    for chance, measure in [(z > 0, "mean"), (abs(z) > 1.5, "standard deviation")]:
        found = assumptions.imbalance(rng.random(50_000) < 0.002 + 0.01 * chance, [x, z], 0.002)
        assert (found.column, found.measure) == (1, measure)
    assert assumptions.imbalance(np.arange(50_000) < 9000, [np.arange(50_000) % 2], 0.002) is None


def test_whole_clusters_are_a_random_subset():
    groups = np.arange(6000) // 200
    column = np.random.default_rng(0).normal(size=30)[groups]
    assert assumptions.imbalance(groups < 5, [column], 0.002)
    assert not assumptions.imbalance(groups < 5, [column], 0.002, groups)
