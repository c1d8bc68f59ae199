import numpy as np
import pytest

from samplepower.planning.solver import Domain, solve


@pytest.mark.parametrize("root", [1e-7, 0.3, 540.0, 1e9])
@pytest.mark.parametrize("increasing", [True, False])
def test_solver_finds_distant_roots_whatever_the_hint(root, increasing):
    found = solve(lambda x: x / (x + root), 0.5, "N", Domain(0, np.inf, 10, increasing))
    assert found == pytest.approx(root)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: 0.7 * x / (1 + x), "attainable is 0.7000, however large N is"),
        (lambda x: 0.9 + 0.1 * x / (1 + x), "already 0.9000 at N=0"),
        (lambda x: float(x > 3), "jumps past it at N=3"),
        (lambda x: np.nan, "cannot be computed"),
    ],
)
def test_solver_says_why_there_is_no_root(function, message):
    with pytest.raises(ValueError, match=message):
        solve(function, 0.8, "N", Domain(0, np.inf, 10))
