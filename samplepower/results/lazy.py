"""Predictions for a Dask frame, which are made when they are asked for."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from samplepower.inputs.frames.rows import is_dask


def predict_lazily(results: Any, frame: Any, transform: bool, **options: Any) -> Any:
    """``results.predict`` on each partition, as a Dask Series."""
    for name, value in options.items():
        if not (value is None or np.isscalar(value)):
            kind = "a Dask Series" if is_dask(value) else type(value).__name__
            raise ValueError(
                f"With a Dask frame, {name}= must be a number or the name of a column; got {kind}."
            )
    # Unlike a pickled result, these parts keep a formula's local functions.
    kinds, inputs = (type(results), type(results.model)), results.model._without_data()._inputs
    fit = results._fit.without_rows()
    if inputs.spec is not None and transform:
        inputs.spec.check_transferable()
        named = [*options.values(), *getattr(inputs, "offset_sources", {}).values()]
        used = [c for c in frame.columns if c in (*inputs.spec.variables, *named)]
        # Some readers give no rows for no columns.
        frame = frame[used or list(frame.columns[:1])]

    def predict(part: pd.DataFrame) -> pd.Series:
        if not len(part):
            return pd.Series(index=part.index, dtype=float)
        return kinds[0](kinds[1]._from_state(inputs), fit).predict(part, transform, **options)

    return frame.map_partitions(predict, meta=(None, "float64"))
