"""Fits on a cluster of two worker processes, which listens on loopback only."""

import os

import pytest
from distributed import Client, LocalCluster

import samplepower as sp
from tests.partitioned.frames import assert_same, compare, cut, fitted, simulate

FRAME = simulate(24_000)


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=50,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.DoubleSamplingOLS, {"fit": {"cov_type": "cluster", "groups": "site"}}),
        (sp.DoubleSamplingGLM, {"family": "binomial", "subsample_strata": "k"}),
        (sp.MatrixSampledFIML, {}),
    ],
)
def test_equals_pandas(client, model, options):
    def count(dask_worker):
        return dask_worker.state.executed_count

    before, names = sum(client.run(count).values()), {"half": lambda x: x / 2}
    compare(model, "event ~ center(half(x)) + g", FRAME, auxiliary="z", eval_env=names, **options)
    assert sum(client.run(count).values()) > before + 12


def test_a_population(client):
    model, sample = sp.PermutationRegressionEstimator, FRAME[FRAME.seen]
    assert_same(*(fitted(model, "y ~ x + g", sample, population=p)[0] for p in (cut(FRAME), FRAME)))


def test_an_error_comes_back(client):
    with pytest.raises(ValueError, match="'np.log\\(x\\)' is undefined"):
        sp.DoubleSamplingOLS.from_formula("y ~ np.log(x)", cut(FRAME), auxiliary="z")


def test_a_worker_is_lost_in_the_middle_of_a_pass(client, tmp_path):
    fuse, last, own = tmp_path / "fuse", FRAME.index[-1], os.getpid()

    def read(part):
        if last in part.index and fuse.exists() and os.getpid() != own:
            fuse.unlink()
            os._exit(1)
        return part

    parts, workers = cut(FRAME).map_partitions(read), set(client.run(os.getpid).values())
    options = {"auxiliary": "z", "family": "binomial"}
    model = sp.DoubleSamplingGLM.from_formula("event ~ x + g", parts, **options)
    fuse.touch()
    assert_same(model.fit(), fitted(sp.DoubleSamplingGLM, "event ~ x + g", FRAME, **options)[0])
    assert not fuse.exists()
    assert len(workers & set(client.run(os.getpid).values())) == 1
