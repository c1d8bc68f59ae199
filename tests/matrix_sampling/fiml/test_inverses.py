import numpy as np
import pytest
from numpy.testing import assert_allclose

from samplepower.matrix_sampling.normal.likelihood import Normal


@pytest.mark.parametrize("count", [3, 20, 100])
def test_each_request_gets_the_inverses_of_its_own_patterns(count):
    rng = np.random.default_rng(0)
    point = Normal(np.zeros(8), np.cov(rng.normal(size=(8, 40))))
    first, second = rng.random((2, count, 8)) < 0.85
    for masks in (first, first, second, first):
        for mask, inverse, log_det in zip(masks, *point.inverses(masks), strict=True):
            expected, seen = np.zeros((8, 8)), np.ix_(mask, mask)
            expected[seen] = np.linalg.inv(point.cov[seen])
            assert_allclose(inverse, expected, atol=1e-10)
            assert_allclose(log_det, np.linalg.slogdet(point.cov[seen])[1], atol=1e-10)
