import pytest

import samplepower as sp


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("midwest", (437, 9)),
        ("nhanes2", (10337, 9)),
        ("nhanes2_brr", (1347, 35)),
        ("nhanes_selfreport", (4962, 9)),
    ],
)
def test_loads_with_its_source_and_terms(name, shape):
    dataset = getattr(sp.datasets, name)
    assert dataset.load_pandas().data.shape == shape
    assert "US government" in dataset.COPYRIGHT
    assert ("identify anyone" in " ".join(dataset.COPYRIGHT.split())) == ("nhanes" in name)
    assert dataset.load_pandas().source == dataset.SOURCE != ""
