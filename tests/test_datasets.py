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


def test_judgements_keep_their_credit_and_licence():
    dataset = sp.datasets.judgements
    data = dataset.load_pandas().data
    assert data.shape == (999, 6)
    assert data["task"].nunique() == 170
    assert "PandaLM" in dataset.SOURCE
    assert "Apache License 2.0" in dataset.COPYRIGHT
    notice = (sp.datasets._folder() / "judgements.LICENSE.txt").read_text()
    assert "PandaLM" in notice
    assert "END OF TERMS AND CONDITIONS" in notice


def test_sentiment_keeps_its_credit_and_licence():
    dataset = sp.datasets.sentiment
    data = dataset.load_pandas().data
    assert (data.shape, data["document"].nunique()) == ((8898, 7), 798)
    assert "Hutto and Gilbert" in dataset.SOURCE
    assert "model-labelled" in dataset.NOTE
    notice = (sp.datasets._folder() / "sentiment.LICENSE.txt").read_text()
    assert "Copyright (c) 2016 C.J. Hutto" in notice


def test_emissions_are_the_papers():
    data = sp.datasets.emissions.load_pandas().data
    assert data.shape == (11, 2)
    assert round(data.corr().iloc[0, 1] ** 2, 3) == 0.644


@pytest.mark.parametrize("normal", [True, False])
def test_big_five_generator_has_the_papers_moments(normal):
    data = sp.datasets.big_five.simulate(200_000, normal=normal, rng=0)
    cov = sp.datasets.big_five.load_pandas().data
    assert abs(data.cov().iloc[:5, :5] - cov).max().max() < 0.02
    assert data["y"].var() == pytest.approx(1.248602 + 0.216, abs=0.02)
    assert (data["x1"].skew() > 0.3) != normal
