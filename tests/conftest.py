import matplotlib
import pytest
import statsmodels.formula
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--formula-engine", help="the engine for statsmodels 0.15 to use")


def pytest_configure(config):
    if engine := config.getoption("--formula-engine"):
        statsmodels.formula.options.formula_engine = engine


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def with_patsy(monkeypatch):
    """For tests that take statsmodels' formulas as the reference. Ours follow patsy's rules."""
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", "patsy")
