"""The screen for selective missingness never hides what the full comparison would find."""

import numpy as np
import pytest

from samplepower.inference.diagnostics import balance as assumptions


@pytest.mark.parametrize("seed", range(20))
def test_an_imbalance_is_found_only_where_the_bound_allows_it(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(60, 600))
    values = np.array(
        [rng.normal(1e6, 1, n), rng.lognormal(0, 2, n), rng.random(n) < 0.1, rng.normal(size=n)]
    )
    values[1, rng.random(n) < 0.3] = np.nan
    values[3, values[0] - 1e6 + rng.normal(0, 3, n) > 0] = np.nan
    bounds = assumptions.imbalance_bounds(list(values))
    for j, i in [(1, 0), (1, 2), (1, 3), (3, 0), (3, 1), (3, 2)]:
        found = assumptions._compare(values[i], ~np.isnan(values[j]), None)[0].max()
        assert found <= bounds[j, i] + 1e-9
        # Only the half row that the comparison forgives lies between them.
        assert bounds[j, i] < found + 1.5
