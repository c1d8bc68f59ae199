import operator
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from samplepower.numerics import order_statistics
from samplepower.numerics.merging import FewValues, Spread, Triangular, added

CUTS = st.lists(st.integers(0, 500), max_size=6).map(sorted)
VALUES = np.random.default_rng(0).normal(size=(500, 3))


@given(CUTS)
def test_spreads_and_factors_merge(cuts):
    spread = reduce(operator.add, map(Spread.of, np.split(VALUES + 1e8, cuts)))
    assert_allclose(np.array(spread.squares / 500, float), (VALUES + 1e8).var(axis=0), rtol=1e-8)
    assert_allclose([spread.low, spread.high], [VALUES.min(0) + 1e8, VALUES.max(0) + 1e8], rtol=0)
    factor = reduce(operator.add, map(Triangular, np.split(VALUES, cuts))).factor
    assert_allclose(factor.T @ factor, VALUES.T @ VALUES, rtol=1e-10)


@given(st.lists(st.lists(st.sampled_from([0.0, 1.0, 0.5, np.nan]), min_size=1), min_size=1))
def test_few_values_know_two_values(parts):
    found = reduce(operator.add, (FewValues.of(np.array(part)) for part in parts))
    assert (len(found.values) == 2) == (
        len(set(np.concatenate(parts)[~np.isnan(np.concatenate(parts))])) == 2
    )


@pytest.mark.parametrize("values", [VALUES.ravel(), np.exp(9 * VALUES.ravel()), VALUES[:, 0] // 1])
@pytest.mark.parametrize("few", [1, 40, 10_000])
def test_quantiles_are_exact(values, few, monkeypatch):
    monkeypatch.setattr(order_statistics, "_FEW", few)
    shares, parts = np.array([0, 0.01, 1 / 3, 0.5, 1]), np.split(values, [0, 7, 300])
    found = order_statistics.quantiles(lambda f: added(map(f, parts)), Spread.of(values), shares)
    assert_allclose(found, np.quantile(values, shares), rtol=1e-12)
