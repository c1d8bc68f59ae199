"""Functions that every formula can call."""

from __future__ import annotations

import numpy as np

from samplepower.base.types import Numbers


def hinge(x: Numbers, knot: float) -> Numbers:
    """``max(x - knot, 0)``: beside ``x`` in a formula, it lets a line change slope at ``knot``.

    Examples
    --------
    >>> import samplepower as sp
    >>> sp.hinge([10, 30, 45], 30).tolist()
    [0.0, 0.0, 15.0]
    """
    return np.maximum(np.subtract(x, knot, dtype=float), 0)
