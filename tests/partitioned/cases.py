"""Fits to a Dask frame, whose saved files are frozen. They hold no rows."""

import dask.dataframe as dd

import samplepower as sp
from tests.partitioned.frames import simulate


def saved_fits():
    parts = dd.from_pandas(simulate(), npartitions=3)
    formula = "y ~ center(x) + standardize(w) + g"
    models = {
        "dask-double": sp.DoubleSamplingOLS,
        "dask-glm": sp.DoubleSamplingGLM,
        "dask-fiml": sp.MatrixSampledFIML,
    }
    return {name: m.from_formula(formula, parts, auxiliary="z").fit() for name, m in models.items()}
