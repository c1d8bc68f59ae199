import pandas as pd
import pytest

from samplepower.base import storage


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 8, 2, name="row"),
        pd.Index(["a", "a", "b"]),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["g", None]),
        pd.date_range("2020", periods=3),
        pd.date_range("2020", periods=3, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=3, freq="M"),
        pd.interval_range(0, 3),
    ],
)
def test_an_index_survives_saving(index):
    loaded = storage.decode(storage.encode(index))
    assert list(loaded) == list(index)
    assert loaded.names == index.names


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match="Upgrade"):
        storage.restore({"format": storage.FORMAT + 1, "content": None})
